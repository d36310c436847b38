package eventloop

import (
	"errors"
	"net"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"tun2proxy/internal/parallel"
)

// Events are hints of what a descriptor is ready for. Only a system call on it can confirm them.
type Events uint32

// The events. Each is reported once, when it begins to hold.
const (
	Readable Events = unix.EPOLLIN
	Writable Events = unix.EPOLLOUT
	Urgent   Events = unix.EPOLLPRI
	Hangup   Events = unix.EPOLLRDHUP | unix.EPOLLHUP
	Failed   Events = unix.EPOLLERR
)

// A Handler does one quantum of work without blocking. It returns the bytes that it moved, and
// whether it wants another call. The handlers of different watches may be called at the same time.
type Handler interface {
	Ready(Events) (work int, again bool)
}

// A Loop is polled by one goroutine. Its other methods are safe for concurrent use.
type Loop struct {
	epoll, wakeFD int
	events        [128]unix.EpollEvent
	busyPoll      busyPoller
	round         bulkRound
	// nested is the epoll descriptor as a member of Go's own poller. With one processor, a thread
	// asleep in epoll_wait would keep every other goroutine waiting until the runtime noticed.
	nested     *os.File
	nestedConn syscall.RawConn

	mu           sync.Mutex
	watches      []*Watch // by descriptor
	sparse, bulk queue
	asleep       bool
	interrupted  bool
	closed       bool
}

// New returns an empty loop.
func New() (*Loop, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	l := &Loop{epoll: epoll, round: bulkRound{processors: parallel.Threads()}}
	if l.wakeFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return nil, errors.Join(os.NewSyscallError("eventfd", err), unix.Close(epoll))
	}
	err = l.register(l.wakeFD, Readable)
	if err == nil && runtime.GOMAXPROCS(0) == 1 {
		err = l.nest()
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Loop) nest() (err error) {
	if err := unix.SetNonblock(l.epoll, true); err != nil {
		return os.NewSyscallError("fcntl", err)
	}
	l.nested = os.NewFile(uintptr(l.epoll), "epoll")
	l.nestedConn, err = l.nested.SyscallConn()
	return err
}

func (l *Loop) register(fd int, events Events) error {
	event := unix.EpollEvent{Events: uint32(events) | unix.EPOLLET, Fd: int32(fd)}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(l.epoll, unix.EPOLL_CTL_ADD, fd, &event))
}

// Poll collects events and calls handlers. If wait is set and nothing is ready, it sleeps first.
func (l *Loop) Poll(wait bool) error {
	l.mu.Lock()
	wait = wait && !l.interrupted && l.sparse.len+l.bulk.len == 0
	l.asleep, l.interrupted = wait, false
	l.mu.Unlock()

	n, err := l.collect(wait)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.asleep = false
	for _, event := range l.events[:n] {
		if fd := int(event.Fd); fd < len(l.watches) && l.watches[fd] != nil {
			l.watches[fd].events |= Events(event.Events)
			l.schedule(l.watches[fd])
		}
	}
	for range l.sparse.len {
		l.serve(l.sparse.pop())
	}
	l.serveBulk()
	return err
}

func (l *Loop) collect(wait bool) (int, error) {
	switch {
	case !wait:
		return l.peek(), nil
	case l.nested != nil:
		var n int
		err := l.nestedConn.Read(func(uintptr) bool {
			n = l.peek()
			return n > 0
		})
		return n, err
	}
	began := time.Now()
	if l.busyPoll.worthwhile(began) {
		if n := l.spin(began); n > 0 {
			return n, nil
		}
	}
	n, err := unix.EpollWait(l.epoll, l.events[:], -1)
	l.busyPoll.note(began, time.Now(), true)
	if errors.Is(err, unix.EINTR) {
		err = nil
	}
	return max(n, 0), os.NewSyscallError("epoll_wait", err)
}

func (l *Loop) peek() int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(l.epoll),
		uintptr(unsafe.Pointer(&l.events[0])), uintptr(len(l.events)), 0, 0, 0)
	if errno != 0 {
		return 0 // the next wait reports a lasting fault
	}
	return int(n)
}

// Interrupt makes the current or the next poll return without sleeping.
func (l *Loop) Interrupt() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.interrupted = true
	l.wake()
}

// wake wakes the loop if it sleeps. The eventfd is never read: each write is a new edge, and its
// 64-bit counter outlasts the process.
func (l *Loop) wake() {
	if l.asleep {
		l.asleep = false
		one := uint64(1)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(l.wakeFD), uintptr(unsafe.Pointer(&one)), 8)
	}
}

// Close frees the loop, which nobody may be polling. The watched descriptors stay open.
func (l *Loop) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	l.closed = true
	if l.nested != nil {
		return errors.Join(unix.Close(l.wakeFD), l.nested.Close())
	}
	return errors.Join(unix.Close(l.wakeFD), unix.Close(l.epoll))
}
