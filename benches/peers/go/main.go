// Back end: goroutines. This file mirrors src/lib.rs and src/blocking/mod.rs.
package main

import (
	"fmt"
	"math"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"
)

const (
	firstN       = 8000
	minPass      = 300 * time.Millisecond
	hogTime      = 800 * time.Millisecond
	leaves       = 100_000
	computeSteps = 25_000_000
	computeSum   = 29_442_802_089
	writeEvery   = 100
	naps         = 5
	wakes        = 1_000_000
)

func main() {
	check(len(os.Args) > 1, "usage: WORKLOAD [THREADS]")
	passes := map[string]func(int) time.Duration{
		"yield": yields, "spawn": spawns, "pingpong": pingpong, "mutex-free": mutexFree, "mutex-hot": mutexHot,
		"condvar": condvar, "semaphore": semaphore, "channel": channel, "echo": echo, "rwlock": rwlock,
	}
	switch name := os.Args[1]; name {
	case "skynet":
		report(name, perOp(1, skynet)/1e6)
	case "parked":
		report(name, parked(threadCount()))
	case "hog-latency":
		report(name, hogLatency())
	case "compute":
		report(name, compute())
	case "timers":
		timers(threadCount())
	case "growth":
		growth(threadCount())
	case "http":
		serve()
	default:
		if load := loads[name]; load != nil {
			report(name, load(threadCount()))
			return
		}
		check(passes[name] != nil, "unknown workload")
		report(name, perOp(firstN, passes[name]))
	}
}

func report(metric string, value float64) { fmt.Printf("%s %.2f\n", metric, value) }

func threadCount() int {
	check(len(os.Args) > 2, "this workload needs a count of threads")
	return must(strconv.Atoi(os.Args[2]))
}

func check(ok bool, what string) {
	if !ok {
		panic(what)
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sumBelow(n int) int { return n * (n - 1) / 2 }

//go:noinline
func spin(seed, steps int) int {
	x := uint64(seed + 1)
	for range steps {
		x ^= x << 13
		x ^= x >> 7
		x ^= x << 17
	}
	return int(x >> 32)
}

func hog(end time.Time) (rounds int) {
	for ; time.Now().Before(end); rounds++ {
		spin(rounds, 50_000)
	}
	return
}

func memory() (used float64) {
	for _, line := range strings.Split(string(must(os.ReadFile("/proc/self/status"))), "\n") {
		if strings.HasPrefix(line, "VmRSS:") || strings.HasPrefix(line, "VmPTE:") {
			used += must(strconv.ParseFloat(strings.Fields(line)[1], 64)) * 1024
		}
	}
	return
}

func perOp(n int, pass func(int) time.Duration) float64 {
	for {
		took := pass(n)
		if took >= minPass {
			return float64(took) / float64(n)
		}
		n *= int(min(math.Ceil(float64(minPass)/float64(took)*1.1), 16))
	}
}

// serve answers as examples/http_server.rs does, through net/http.
func serve() {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Printf("http://%s/\n", listener.Addr())
	body := []byte("Hello from a green thread.\n")
	hello := func(response http.ResponseWriter, _ *http.Request) {
		response.Header().Set("Content-Type", "text/plain")
		response.Write(body)
	}
	server := http.Server{Handler: http.HandlerFunc(hello), ReadTimeout: 30 * time.Second, WriteTimeout: 30 * time.Second}
	panic(server.Serve(listener))
}
