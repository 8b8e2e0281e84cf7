// A shared library that gives Go's runtime every reason to use signals: it allocates, grows stacks, faults and waits.
package main

import "C"

type node struct {
	next  *node
	value int64
	_     [100]byte
}

// sum recurses, so that the goroutine's stack is often nearly full.
func sum(list *node) int64 {
	if list == nil {
		return 0
	}
	return list.value + sum(list.next)
}

func faults(list *node) (faulted bool) {
	defer func() { faulted = recover() != nil }()
	return list.value < 0
}

// Work adds up the numbers below count twice: on the caller's goroutine, and on another.
//
//export Work
func Work(count int64) int64 {
	var list *node
	for value := range count {
		list = &node{next: list, value: value}
	}
	if !faults(nil) {
		return -1
	}
	other := make(chan int64)
	go func() { other <- sum(list) }()
	return sum(list) + <-other
}

func main() {}
