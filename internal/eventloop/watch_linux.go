package eventloop

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Watch ties a descriptor to its handler. The zero value is ready for [Loop.Add].
type Watch struct {
	loop    *Loop
	handler Handler
	fd      int

	// Guarded by loop.mu.
	next                            *Watch
	events                          Events
	queued, bulk, everBulk, stopped bool
}

// Add starts to report events on fd to handler, beginning with those that hold now.
func (l *Loop) Add(w *Watch, fd int, events Events, handler Handler) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	*w = Watch{loop: l, handler: handler, fd: fd}
	if l.closed {
		return net.ErrClosed
	}
	if err := l.register(fd, events); err != nil {
		return err
	}
	if fd >= len(l.watches) {
		l.watches = append(l.watches, make([]*Watch, fd+1-len(l.watches))...)
	}
	l.watches[fd] = w
	return nil
}

// Wake asks for a call of the handler although the descriptor has nothing new.
func (w *Watch) Wake() {
	w.loop.mu.Lock()
	defer w.loop.mu.Unlock()
	w.loop.schedule(w)
	w.loop.wake()
}

// Stop ends the reports, though a call that has begun goes on. The caller closes the descriptor
// next, which takes it out of the kernel's set.
func (w *Watch) Stop() {
	w.loop.mu.Lock()
	defer w.loop.mu.Unlock()
	w.stopped = true
	if w.fd < len(w.loop.watches) && w.loop.watches[w.fd] == w {
		w.loop.watches[w.fd] = nil
	}
}

// queue is first in, first out. A watch is in at most one, so the watches bound it.
type queue struct {
	head, tail *Watch
	len        int
}

func (q *queue) push(w *Watch) {
	if q.len++; q.len == 1 {
		q.head = w
	} else {
		q.tail.next = w
	}
	q.tail = w
}

func (q *queue) pop() *Watch {
	w := q.head
	q.head, w.next = w.next, nil
	if q.len--; q.len == 0 {
		q.tail = nil
	}
	return w
}

// Duplicate returns a second descriptor for a socket of package net, or -1. Go's poller lets go of
// a socket only when it is closed, and would otherwise wake a thread for every event on it. So a
// socket moves into a loop as a duplicate, and the original is then closed.
func Duplicate(socket syscall.RawConn) int {
	dup := -1
	_ = socket.Control(func(fd uintptr) {
		if got, _, errno := unix.RawSyscall(unix.SYS_FCNTL, fd, unix.F_DUPFD_CLOEXEC, 0); errno == 0 {
			dup = int(got)
		}
	})
	return dup
}
