// src/blocking/crowd.rs, function for function.

package main

import (
	"slices"
	"sync"
	"syscall"
	"time"
)

func cpuTime() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage) == nil, "getrusage failed")
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func scattered(seed, least, spread int) time.Duration {
	return time.Duration(least+int(uint64(seed)*0x9e3779b97f4a7c15>>32)%spread) * time.Microsecond
}

type crowd struct {
	bells []chan struct{}
	left  sync.WaitGroup
}

func gather(n int, step func(me, round int)) *crowd {
	c := &crowd{bells: make([]chan struct{}, n)}
	c.left.Add(n)
	for me := range n {
		bell := make(chan struct{}, 1)
		c.bells[me] = bell
		go func() {
			for round := 1; ; round++ {
				c.left.Done()
				<-bell
				step(me, round)
			}
		}()
	}
	c.left.Wait()
	return c
}

func (c *crowd) round() {
	c.left.Add(len(c.bells))
	for _, bell := range c.bells {
		bell <- struct{}{}
	}
	c.left.Wait()
}

func timers(n int) {
	late := make([]time.Duration, n*naps)
	for i := range late {
		late[i] = -1
	}
	c := gather(n, func(me, _ int) {
		for sleep := me * naps; sleep < (me+1)*naps; sleep++ {
			nap := scattered(sleep, 100_000, 200_000)
			due := time.Now().Add(nap)
			time.Sleep(nap)
			late[sleep] = time.Since(due)
		}
	})
	before := cpuTime()
	c.round()
	report("timers", float64(cpuTime()-before)/float64(len(late)))
	slices.Sort(late)
	check(late[0] >= 0, "a sleep ended early, or never")
	report("timers-p99", float64(late[(len(late)*99+99)/100-1])/1e3)
}

func growth(n int) {
	rounds, t := (wakes+n-1)/n, time.Now()
	c := gather(n, func(me, round int) {
		if round > rounds {
			time.Sleep(scattered(me, 2*n, n))
		}
	})
	report("growth-spawn", float64(time.Since(t))/float64(n))
	t = time.Now()
	for range rounds {
		c.round()
	}
	report("growth-wake", float64(time.Since(t))/float64(n*rounds))
	before := cpuTime()
	c.round()
	report("growth-timer", float64(cpuTime()-before)/float64(n))
}
