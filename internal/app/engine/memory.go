package engine

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"tun2proxy/internal/monitor"
)

const (
	memoryInterval = 2 * time.Second
	// runtimeAllowance is room for the runtime, the rules and garbage, beyond the budget for buffers.
	runtimeAllowance = 16 << 20
	// garbagePercent is half of Go's usual. The data path allocates next to nothing, so the collections
	// cost little, and the heap of many idle connections grows to 1.5 times their state in place of twice.
	garbagePercent = 50
	// quietBytes is the traffic in one interval below which a burst is over.
	quietBytes = 256 << 10
	// worthTrimming is the growth that justifies a collection.
	worthTrimming = 4 << 20
	// manyFlows is the fewest flows whose end frees enough to notice.
	manyFlows = 128
)

// A memoryManager holds the process near its budget under load, and shrinks it afterwards. Left alone,
// Go lets the heap grow to twice what is live, and an idle program collects only every two minutes.
type memoryManager struct {
	budget int64
	flows  *monitor.Flows
	// setLimit is nil if the user has set GOMEMLIMIT.
	setLimit func(int64) int64
	usage    func() memoryUsage
	trim     func()

	// bytes and opened are the totals at the last look.
	bytes  int64
	opened uint64
	// floor is the memory held after the last trim, and peak the most flows since.
	floor int64
	peak  int
}

type memoryUsage struct {
	// held is what the runtime has from the system, and needed the part that no collection would free.
	held, needed int64
	// released has gone back to the system, but is still mapped.
	released int64
}

func newMemoryManager(budget int64, flows *monitor.Flows) *memoryManager {
	k := &memoryManager{budget: budget, flows: flows, usage: readMemoryUsage, trim: trimMemory}
	if os.Getenv("GOMEMLIMIT") == "" {
		k.setLimit = debug.SetMemoryLimit
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(garbagePercent)
	}
	usage := k.usage()
	k.floor = usage.held
	k.limit(usage)
	return k
}

// limit stays clear of what is needed, such as the state of many idle flows, which no budget for
// buffers covers. A limit below that would only keep the collector running.
func (k *memoryManager) limit(usage memoryUsage) {
	if k.setLimit != nil {
		k.setLimit(max(k.budget, usage.needed+usage.needed/4) + runtimeAllowance)
	}
}

// update is called once every memoryInterval.
func (k *memoryManager) update() {
	usage := k.usage()
	k.limit(usage)
	up, down := k.flows.Bytes()
	live, opened := k.flows.Count()
	quiet := up+down-k.bytes < quietBytes && opened-k.opened < manyFlows
	k.bytes, k.opened, k.peak = up+down, opened, max(k.peak, live)
	if quiet && usage.held > k.floor+worthTrimming || k.peak >= manyFlows && live <= k.peak/2 {
		k.trim()
		k.floor, k.peak = k.usage().held, live
	} else {
		k.floor = min(k.floor, usage.held)
	}
}

// trimMemory collects twice, since a sync.Pool keeps its contents through one cycle.
func trimMemory() {
	runtime.GC()
	debug.FreeOSMemory()
}

func readMemoryUsage() memoryUsage {
	samples := []metrics.Sample{
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/stacks:bytes"},
	}
	metrics.Read(samples)
	value := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	return memoryUsage{held: value(0) - value(1), needed: value(2) + value(3), released: value(1)}
}
