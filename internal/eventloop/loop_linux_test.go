package eventloop

import (
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

type handlerFunc func(Events) (int, bool)

func (f handlerFunc) Ready(events Events) (int, bool) { return f(events) }

func newLoop(t *testing.T) *Loop {
	l, err := New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// watchPipe returns the watch on a new pipe, and its writing end.
func watchPipe(t *testing.T, l *Loop, handler handlerFunc) (*Watch, int) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_NONBLOCK|unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = unix.Close(fds[0]), unix.Close(fds[1]) })
	w := new(Watch)
	if err := l.Add(w, fds[0], Readable, handler); err != nil {
		t.Fatal(err)
	}
	return w, fds[1]
}

func turn(t *testing.T, l *Loop, wait bool) {
	if err := l.Poll(wait); err != nil {
		t.Fatal(err)
	}
}

func TestSparseWatchOvertakesBulkOnes(t *testing.T) {
	l := newLoop(t)
	l.round.processors = 2
	var order strings.Builder
	for _, name := range "ABC" {
		w, _ := watchPipe(t, l, func(Events) (int, bool) { order.WriteRune(name); return bulkWork, true })
		w.Wake()
	}
	sparse, _ := watchPipe(t, l, func(Events) (int, bool) { order.WriteByte('s'); return 1, false })
	sparse.Wake()
	turn(t, l, false) // after which the three are known to be bulk
	order.Reset()
	for range 4 {
		sparse.Wake()
		turn(t, l, true)
	}
	if order.String() != "sBsCsAsB" {
		t.Errorf("served in the order %s", order.String())
	}
}

func TestBulkWatchesAreServedSideBySide(t *testing.T) {
	l := newLoop(t)
	l.round.processors = 2
	meet := make(chan struct{})
	for range 2 {
		calls := 0
		w, _ := watchPipe(t, l, func(Events) (int, bool) {
			if calls++; calls > 1 { // the first call shows that it is bulk
				select {
				case meet <- struct{}{}:
				case <-meet:
				case <-time.After(10 * time.Second):
					t.Error("the other watch is not being served")
				}
			}
			return bulkWork, true
		})
		w.Wake()
	}
	turn(t, l, false)
	turn(t, l, false)
}

func TestRoundShrinksWhileAnInteractiveFlowIsActive(t *testing.T) {
	type size struct{ threads, quanta int }
	for processors, want := range map[int]struct{ alone, beside size }{
		1: {size{1, 1}, size{1, 1}},
		2: {size{2, 4}, size{1, 1}},
		8: {size{8, 16}, size{4, 4}},
	} {
		r, now := bulkRound{processors: processors, sawInteractive: true}, time.Now()
		for _, step := range []struct {
			after time.Duration
			want  size
		}{{0, want.beside}, {interactiveFor - 1, want.beside}, {interactiveFor, want.alone}} {
			if threads, quanta := r.size(now.Add(step.after)); (size{threads, quanta}) != step.want {
				t.Errorf("%d processors, after %v: %d threads and %d quanta, want %v", processors, step.after, threads, quanta, step.want)
			}
		}
	}
}

func TestAShortReadDoesNotMakeABulkFlowInteractive(t *testing.T) {
	l := newLoop(t)
	for _, c := range []struct {
		work        []int
		interactive bool
	}{{[]int{bulkWork, 1}, false}, {[]int{0}, false}, {[]int{1}, true}} {
		var work int
		w, _ := watchPipe(t, l, func(Events) (int, bool) { return work, false })
		for _, work = range c.work {
			w.Wake()
			turn(t, l, false)
		}
		if l.round.sawInteractive != c.interactive {
			t.Errorf("calls that moved %v: interactive is %v", c.work, !c.interactive)
		}
	}
}

func TestSleepEndsForAnEventAWakeAndAnInterrupt(t *testing.T) {
	for _, processors := range []int{1, 2} {
		before := runtime.GOMAXPROCS(processors)
		l := newLoop(t)
		var got []Events
		w, pipe := watchPipe(t, l, func(events Events) (int, bool) { got = append(got, events); return 0, false })
		for _, rouse := range []func(){func() { _, _ = unix.Write(pipe, []byte{0}) }, w.Wake, w.Wake, l.Interrupt} {
			turned := make(chan error)
			go func() { turned <- l.Poll(true) }()
			for asleep := false; !asleep; runtime.Gosched() {
				l.mu.Lock()
				asleep = l.asleep
				l.mu.Unlock()
			}
			rouse()
			if err := <-turned; err != nil {
				t.Fatal(err)
			}
			turn(t, l, false) // in case a signal ended the sleep first
		}
		if len(got) != 3 || got[0] != Readable || got[1]|got[2] != 0 {
			t.Errorf("with %d processors, the handler saw %v", processors, got)
		}
		runtime.GOMAXPROCS(before)
	}
}

func TestStoppedWatchIsNotCalled(t *testing.T) {
	l := newLoop(t)
	w, pipe := watchPipe(t, l, func(Events) (int, bool) { t.Error("called"); return 0, false })
	w.Wake()
	w.Stop()
	_, _ = unix.Write(pipe, []byte{0})
	turn(t, l, false)
}
