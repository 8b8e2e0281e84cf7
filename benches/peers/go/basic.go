// src/blocking/basic.rs, function for function.

package main

import (
	"bytes"
	"io"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

type group struct {
	wg      sync.WaitGroup
	results []int
}

func team(k int, f func(int) int) *group {
	g := &group{results: make([]int, k)}
	g.wg.Add(k)
	for i := range k {
		go func() {
			g.results[i] = f(i)
			g.wg.Done()
		}()
	}
	return g
}

func total(g *group) (sum int) {
	g.wg.Wait()
	for _, r := range g.results {
		sum += r
	}
	return
}

func yields(n int) time.Duration {
	// One worker, so last can be plain: Go's atomic store is a full fence, unlike Rust's relaxed one.
	t, last := time.Now(), 0
	switches := total(team(2, func(me int) (seen int) {
		for range n / 2 {
			last = me
			runtime.Gosched()
			if last != me {
				seen++
			}
		}
		return
	}))
	check(switches > n/4, "too few switches")
	return time.Duration(float64(time.Since(t)) * float64(n) / float64(switches))
}

func spawns(n int) time.Duration {
	t := time.Now()
	for range n / 1000 {
		check(total(team(1000, func(i int) int { return i })) == sumBelow(1000), "wrong sum")
	}
	return time.Since(t)
}

func pingpong(n int) time.Duration {
	t, ping, pong := time.Now(), make(chan int, 1), make(chan int, 1)
	other := team(1, func(int) int {
		for v := range ping {
			pong <- v + 1
		}
		return 0
	})
	for i := range n {
		ping <- i
		check(<-pong == i+1, "wrong reply")
	}
	close(ping)
	total(other)
	return time.Since(t)
}

type counter struct {
	sync.Mutex
	value int
}

func (c *counter) count(n int) int {
	for range n {
		c.Lock()
		c.value++
		c.Unlock()
	}
	return 0
}

func mutexFree(n int) time.Duration {
	t, c := time.Now(), new(counter)
	c.count(n)
	check(c.value == n, "wrong count")
	return time.Since(t)
}

func mutexHot(n int) time.Duration {
	t, c := time.Now(), new(counter)
	total(team(64, func(int) int { return c.count(n / 64) }))
	check(c.value == n, "wrong count")
	return time.Since(t)
}

func condvar(n int) time.Duration {
	t, mu := time.Now(), new(sync.Mutex)
	notFull, notEmpty := sync.NewCond(mu), sync.NewCond(mu)
	var ring [16]int
	var head, tail uint
	sum := total(team(8, func(me int) (sum int) {
		for i := range n / 4 {
			mu.Lock()
			if me < 4 {
				for tail-head == 16 {
					notFull.Wait()
				}
				ring[tail%16] = i
				tail++
				mu.Unlock()
				notEmpty.Signal()
			} else {
				for tail == head {
					notEmpty.Wait()
				}
				sum += ring[head%16]
				head++
				mu.Unlock()
				notFull.Signal()
			}
		}
		return
	}))
	check(sum == 4*sumBelow(n/4), "wrong sum")
	return time.Since(t)
}

func semaphore(n int) time.Duration {
	t, permits, inside := time.Now(), make(chan struct{}, 4), new(atomic.Int64)
	withinLimit := total(team(64, func(int) (ok int) {
		for range n / 64 {
			permits <- struct{}{}
			if inside.Add(1) <= 4 {
				ok++
			}
			runtime.Gosched()
			inside.Add(-1)
			<-permits
		}
		return
	}))
	check(withinLimit == n, "too many inside")
	return time.Since(t)
}

func rwlock(n int) time.Duration {
	t, mu, cells := time.Now(), new(sync.RWMutex), new([8]int)
	writes := total(team(64, func(int) int {
		for i := range n / 64 {
			if i%writeEvery == 0 {
				mu.Lock()
				for j := range cells {
					cells[j]++
				}
				mu.Unlock()
			} else {
				mu.RLock()
				check(cells[0] == cells[7], "torn read")
				mu.RUnlock()
			}
		}
		return (n/64 + writeEvery - 1) / writeEvery
	}))
	check(cells[0] == writes, "wrong count")
	return time.Since(t)
}

func channel(n int) time.Duration {
	t, ch, sum := time.Now(), make(chan int, 128), 0
	producers := team(4, func(int) int {
		for i := range n / 4 {
			ch <- i
		}
		return 0
	})
	for range n {
		sum += <-ch
	}
	check(sum == 4*sumBelow(n/4), "wrong sum")
	total(producers)
	return time.Since(t)
}

func node(first, size int) int {
	if size == 1 {
		return first
	}
	return total(team(10, func(i int) int { return node(first+i*(size/10), size/10) }))
}

func skynet(trees int) time.Duration {
	t := time.Now()
	for range trees {
		check(node(0, leaves) == sumBelow(leaves), "wrong sum")
	}
	return time.Since(t)
}

func parked(n int) float64 {
	before, started, release := memory(), new(atomic.Int64), make(chan struct{})
	g := team(n, func(i int) int {
		started.Add(1)
		<-release
		return i
	})
	for started.Load() < int64(n) {
		time.Sleep(time.Millisecond)
	}
	time.Sleep(100 * time.Millisecond)
	used := memory() - before
	close(release)
	check(total(g) == sumBelow(n), "wrong sum")
	return used / float64(n)
}

func hogLatency() float64 {
	end := time.Now().Add(hogTime)
	hogs := team(4*runtime.GOMAXPROCS(0), func(int) int { return hog(end) })
	late := make([]time.Duration, 0, 1000)
	for len(late) == 0 || time.Now().Before(end) {
		t := time.Now()
		time.Sleep(time.Millisecond)
		late = append(late, time.Since(t)-time.Millisecond)
	}
	slices.Sort(late)
	check(total(hogs) > 0 && late[0] >= 0, "no work done, or woke early")
	return float64(late[(len(late)*99+99)/100-1]) / 1e3
}

func compute() float64 {
	t := time.Now()
	check(total(team(16, func(i int) int { return spin(i, computeSteps) })) == computeSum, "wrong sum")
	return float64(time.Since(t)) / 1e6
}

func echo(n int) time.Duration {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	var conns []net.Conn // client, server, client, ...; Go sets TCP_NODELAY by default
	for range 100 {
		conns = append(conns, must(net.Dial("tcp", listener.Addr().String())), must(listener.Accept()))
	}
	t := time.Now()
	echoed := total(team(200, func(me int) (echoed int) {
		conn, buf, message := conns[me], make([]byte, 64), make([]byte, 64)
		defer conn.Close()
		if me%2 == 1 {
			for ; ; echoed++ {
				if _, err := io.ReadFull(conn, buf); err != nil {
					return
				}
				must(conn.Write(buf))
			}
		}
		for i := range n / 100 {
			for j := range message {
				message[j] = byte(i)
			}
			must(conn.Write(message))
			must(io.ReadFull(conn, buf))
			check(bytes.Equal(buf, message), "wrong echo")
		}
		return
	}))
	check(echoed == n, "wrong count")
	return time.Since(t)
}
