package parallel

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachItemIsDoneOnceByThatManyThreads(t *testing.T) {
	for _, c := range []struct{ items, threads, turns int }{{0, 4, 0}, {1, 4, 1}, {5, 1, 5}, {5, 2, 3}, {8, 4, 2}, {3, 8, 1}} {
		synctest.Test(t, func(t *testing.T) {
			items := make([]*atomic.Int32, c.items)
			for i := range items {
				items[i] = new(atomic.Int32)
			}
			start := time.Now()
			Each(items, c.threads, func(calls *atomic.Int32) {
				time.Sleep(time.Second)
				calls.Add(1)
			})
			if took := time.Since(start); took != time.Duration(c.turns)*time.Second {
				t.Errorf("%+v: took %v", c, took)
			}
			for i, calls := range items {
				if calls.Load() != 1 {
					t.Errorf("%+v: %d calls for item %d", c, calls.Load(), i)
				}
			}
		})
	}
}

func TestALoneItemCostsNoAllocation(t *testing.T) {
	items, sum := []int{1}, 0
	add := func(n int) { sum += n }
	if n := testing.AllocsPerRun(10, func() { Each(items, 4, add) }); n != 0 || sum == 0 {
		t.Errorf("%v allocations, for a sum of %d", n, sum)
	}
}
