package eventloop

import (
	"time"

	"tun2proxy/internal/parallel"
)

const (
	// bulkWork is the number of bytes in one call from which a watch counts as bulk.
	bulkWork = 32 << 10
	// quantaPerThread in a round make up for the time that threads take to start and to join.
	quantaPerThread = 2
	// interactiveFor outlasts the pause between the packets of a call or a game.
	interactiveFor = 50 * time.Millisecond
)

// A bulkRound is the polling goroutine's plan for the bulk watches.
type bulkRound struct {
	processors int
	watches    []*Watch
	// sawInteractive says that a watch which has never been bulk has moved data. It is guarded by the loop's lock.
	sawInteractive   bool
	interactiveUntil time.Time
}

// size returns the threads and the quanta of a round. Beside interactive flows it lasts one quantum, and
// leaves half of the processors to the programs at their ends, which would otherwise wait for a time slice.
func (r *bulkRound) size(now time.Time) (threads, quanta int) {
	if r.sawInteractive {
		r.sawInteractive, r.interactiveUntil = false, now.Add(interactiveFor)
	}
	if r.processors == 1 || now.Before(r.interactiveUntil) {
		threads = max(r.processors/2, 1)
		return threads, threads
	}
	return r.processors, r.processors * quantaPerThread
}

// serveBulk serves the bulk watches that are next, and returns when they are all done.
func (l *Loop) serveBulk() {
	if l.bulk.len == 0 {
		return
	}
	r := &l.round
	threads, quanta := r.size(time.Now())
	for range min(quanta, l.bulk.len) {
		r.watches = append(r.watches, l.bulk.pop())
	}
	l.mu.Unlock()
	parallel.Each(r.watches, threads, (*Watch).serve)
	l.mu.Lock()
	clear(r.watches)
	r.watches = r.watches[:0]
}

func (w *Watch) serve() {
	w.loop.mu.Lock()
	defer w.loop.mu.Unlock()
	w.loop.serve(w)
}

// serve calls w's handler with the lock released.
func (l *Loop) serve(w *Watch) {
	events := w.events
	w.events, w.queued = 0, false
	if w.stopped {
		return
	}
	l.mu.Unlock()
	work, again := w.handler.Ready(events)
	l.mu.Lock()
	w.bulk = work >= bulkWork
	w.everBulk = w.everBulk || w.bulk
	l.round.sawInteractive = l.round.sawInteractive || work > 0 && !w.everBulk
	if again {
		l.schedule(w)
	}
}

func (l *Loop) schedule(w *Watch) {
	switch {
	case w.queued:
	case w.bulk:
		l.bulk.push(w)
	default:
		l.sparse.push(w)
	}
	w.queued = true
}
