// Package parallel spreads the bulk work of one turn of the data path over the processors.
//
// The caller forks and joins, so whatever it has lent to the work, such as the device's read buffer,
// is free again when it goes on, and no flow has two threads at once.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// maxThreads is more than the one thread that reads the device can keep busy.
const maxThreads = 8

// Threads returns how many goroutines are worth running at once.
func Threads() int { return min(runtime.GOMAXPROCS(0), maxThreads) }

// Each calls f for every item, on at most that many goroutines, and waits for them. The caller's is one.
// Each takes the next item when it is free, so one that starts late delays nothing.
func Each[T any](items []T, threads int, f func(T)) {
	if threads = min(threads, len(items)); threads <= 1 {
		for _, item := range items {
			f(item)
		}
		return
	}
	var taken atomic.Int64
	work := func() {
		for n := taken.Add(1); n <= int64(len(items)); n = taken.Add(1) {
			f(items[n-1])
		}
	}
	var helpers sync.WaitGroup
	for range threads - 1 {
		helpers.Go(work)
	}
	work()
	helpers.Wait()
}
