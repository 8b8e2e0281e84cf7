// src/blocking/loads.rs, function for function. Go has no priorities and no parking_lot, and its connect does not
// wait at a full backlog.

package main

import (
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"
)

const (
	loadTime   = time.Second
	settleTime = 100 * time.Millisecond
)

var loads = map[string]func(int) float64{
	"blocking-calls": blockingCalls, "libc-loops": libcLoops, "sleeper": sleeper, "rwlock-crowd": rwlockCrowd,
	"high-message": highMessage, "mixed-waiters": mixedWaiters, "lock-chain": lockChain, "accept-herd": acceptHerd,
}

func microsEach(took time.Duration, count int) float64 {
	check(count > 0, "no work was done")
	return float64(took) / float64(count) / 1e3
}

func millis(took time.Duration) float64 { return float64(took) / 1e6 }

func awaitCount(count *atomic.Int64, n int) {
	for count.Load() < int64(n) {
		time.Sleep(time.Millisecond)
	}
}

func settle(count *atomic.Int64, n int) {
	awaitCount(count, n)
	time.Sleep(settleTime)
}

func blockingCalls(n int) float64 {
	t := time.Now()
	jobs := total(team(n, func(int) (jobs int) {
		for time.Since(t) < loadTime {
			runtime.Gosched()
			wait := syscall.Timespec{Nsec: 1e6}
			if _, _, errno := syscall.Syscall6(syscall.SYS_PPOLL, 0, 0, uintptr(unsafe.Pointer(&wait)), 0, 0, 0); errno == 0 {
				jobs++
			}
		}
		return
	}))
	return microsEach(time.Since(t), jobs)
}

// libcLoops clears memory in the runtime's own assembly, which is Go's memset.
func libcLoops(n int) float64 {
	var started atomic.Int64
	var left sync.WaitGroup
	end, waits := time.Now().Add(2*loadTime), make([]time.Duration, n)
	left.Add(n)
	for me := range n {
		spawned := time.Now()
		go func() {
			waits[me] = time.Since(spawned)
			started.Add(1)
			buffer := make([]byte, 1<<20)
			for started.Load() < int64(n) && time.Now().Before(end) {
				clear(buffer)
			}
			runtime.KeepAlive(buffer)
			left.Done()
		}()
	}
	left.Wait()
	return millis(slices.Max(waits))
}

func sleeper(n int) float64 {
	start := time.Now()
	warm, end := start.Add(loadTime), start.Add(2*loadTime)
	sleepers := team(9, func(int) (longest int) {
		for last := time.Now(); last.Before(end); {
			spin(0, 8000)
			time.Sleep(time.Millisecond)
			now := time.Now()
			if now.After(warm) {
				longest = max(longest, int(now.Sub(last)))
			}
			last = now
		}
		return
	})
	hogs := team(n, func(int) int {
		time.Sleep(settleTime)
		return hog(end)
	})
	check(total(hogs) > 0, "no work was done")
	total(sleepers)
	slices.Sort(sleepers.results)
	return millis(time.Duration(sleepers.results[4]))
}

func rwlockCrowd(n int) float64 {
	var writes, arrived atomic.Int64
	var ended atomic.Bool
	var opened time.Time
	endIfDue := func() {
		if took := time.Since(opened); took >= loadTime && !ended.Swap(true) {
			report("rwlock-crowd", microsEach(took, int(writes.Load())))
			os.Exit(0)
		}
	}
	var lock sync.RWMutex
	var cells [2]int
	lock.Lock()
	team(n, func(me int) int {
		arrived.Add(1)
		for step := me; ; step++ {
			if step%1000 == 999 {
				lock.Lock()
				cells[0]++
				cells[1]++
				lock.Unlock()
				writes.Add(1)
				endIfDue()
			} else {
				lock.RLock()
				check(cells[0] == cells[1], "half a write was seen")
				lock.RUnlock()
			}
		}
	})
	settle(&arrived, n)
	opened = time.Now()
	lock.Unlock()
	for {
		time.Sleep(loadTime)
		endIfDue()
	}
}

func highMessage(int) float64 {
	messages := make(chan int)
	receiving := team(1, func(int) (sum int) {
		for message := range messages {
			sum += message
		}
		return
	})
	t, sent := time.Now(), 0
	for ; time.Since(t) < loadTime; sent++ {
		messages <- sent
	}
	close(messages)
	check(total(receiving) == sumBelow(sent), "wrong sum")
	return microsEach(time.Since(t), sent)
}

// mixedWaiters has a WaitGroup for its barrier.
func mixedWaiters(n int) float64 {
	var arrived atomic.Int64
	var barrier sync.WaitGroup
	barrier.Add(n)
	pass := func(int) int {
		arrived.Add(1)
		barrier.Done()
		barrier.Wait()
		return 1
	}
	t := time.Now()
	first := team(n/2, pass)
	awaitCount(&arrived, n/2)
	second := team(n-n/2, pass)
	check(total(first)+total(second) == n, "wrong count")
	return millis(time.Since(t))
}

func lockChain(n int) float64 {
	var holding atomic.Int64
	locks, turns := make([]sync.Mutex, n+1), make([]chan struct{}, n+1)
	for i := range turns {
		turns[i] = make(chan struct{})
	}
	locks[0].Lock()
	chain := team(n, func(me int) int {
		locks[me+1].Lock()
		defer locks[me+1].Unlock()
		holding.Add(1)
		<-turns[me]
		close(turns[me+1])
		locks[me].Lock()
		defer locks[me].Unlock()
		return 1
	})
	settle(&holding, n)
	t := time.Now()
	close(turns[0])
	<-turns[n]
	took := time.Since(t)
	locks[0].Unlock()
	return microsEach(took, total(chain))
}

func acceptHerd(n int) float64 {
	const connections = 100
	var arrived atomic.Int64
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	team(n, func(int) int {
		arrived.Add(1)
		for {
			conn := must(listener.Accept())
			must(conn.Write([]byte("!")))
			conn.Close()
		}
	})
	settle(&arrived, n)
	before := cpuTime()
	for range connections {
		conn, answer := must(net.Dial("tcp", listener.Addr().String())), make([]byte, 1)
		must(io.ReadFull(conn, answer))
		check(answer[0] == '!', "wrong answer")
		conn.Close()
		time.Sleep(10 * time.Millisecond)
	}
	return microsEach(cpuTime()-before, connections)
}
