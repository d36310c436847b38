package stack

import (
	"cmp"
	"context"
	"sync"
	"time"

	"tun2proxy/stack/internal/tcp"
)

// A Conn is a TCP connection. It is a [net.Conn], and its methods are safe for concurrent use.
type Conn struct {
	stack *Stack
	id    fourTuple
	// handshake is guarded by the table's lock.
	handshake handshake

	mu  sync.Mutex
	tcb tcp.TCB
	// now is the time of the event in hand.
	now tcp.Time
	// tableState is the state that the table knows of.
	tableState tcp.State
	// touched says that the reader will call endBatch.
	touched bool

	// The timer fires at wakeAt. It is left alone when the deadline moves later.
	timer  *time.Timer
	wakeAt tcp.Time

	// Who is told of the end of the handshake.
	listener      *Listener
	cancelRequest context.CancelFunc

	// waiters is nil until the user reads, writes or sets a deadline, which a splice never does.
	waiters *waiters
	// writing keeps the bytes of one Write together, and closed says that the user has closed the connection.
	writing, closed bool
	hopLimit, dscp  uint8
	alerts          chan struct{}
	alerted         uint32
	spliced         *spliced
}

// waiters are the user's calls in each direction.
type waiters struct{ readers, writers waitQueue }

type waitQueue struct {
	sync.Cond
	deadline time.Time
}

func (c *Conn) waiting() *waiters {
	if c.waiters == nil {
		c.waiters = new(waiters)
		c.waiters.readers.L, c.waiters.writers.L = &c.mu, &c.mu
	}
	return c.waiters
}

// lock begins an event, and unlock ends it.
func (c *Conn) lock() {
	c.mu.Lock()
	c.readClock()
}

// lockAt is lock for a caller that has read the clock, perhaps before another event's caller did.
func (c *Conn) lockAt(now tcp.Time) {
	c.mu.Lock()
	c.now = max(c.now, now)
}

func (c *Conn) readClock() { c.now = c.stack.now() }

func (c *Conn) unlock() {
	c.sync()
	c.mu.Unlock()
}

// endBatch hands on or copies the data that is borrowed, and acknowledges it all at once.
func (c *Conn) endBatch() {
	c.mu.Lock() // the batch's segments have set the clock
	defer c.unlock()
	c.touched = false
	if c.spliced != nil {
		c.spliced.upload()
	}
	c.tcb.CopyBorrowed()
}

// sync flushes output, wakes waiters and re-arms the timer.
func (c *Conn) sync() {
	c.flush()
	if c.spliced != nil {
		c.spliced.finishOrWake()
	}
	c.onStateChange()
	c.wake()
	c.rearm()
}

func (c *Conn) flush() {
	out := c.stack.txBuffer()
	defer c.stack.release(out)
	for c.tcb.Next(c.now, &out.segment) {
		e := c.id.header()
		e.HopLimit, e.DSCP = cmp.Or(c.hopLimit, e.HopLimit), c.dscp
		c.stack.sendTCP(out, e)
	}
}

// onStateChange follows a change of state.
func (c *Conn) onStateChange() {
	state := c.tcb.State()
	if state == c.tableState {
		return
	}
	if c.cancelRequest != nil {
		c.cancelRequest()
		c.cancelRequest = nil
	}
	if l := c.listener; l != nil && !state.Opening() {
		if c.listener = nil; !state.Over() && !l.deliver(c) {
			c.tcb.Abort()
			c.flush()
		}
	}
	if state == tcp.TimeWait {
		c.stack.timeWait.add(c.now, c.id, c.tcb.TimeWaitState())
	} else if c.tableState == tcp.SynReceived && !state.Over() {
		c.stack.timeWait.remove(c.id) // an earlier connection between these ends, if there was one
	}
	c.stack.table.update(c)
}

func (c *Conn) wake() {
	if c.waiters != nil && c.canRead() {
		c.waiters.readers.Broadcast()
	}
	if c.waiters != nil && c.canWrite() {
		c.waiters.writers.Broadcast()
	}
	if n := c.tcb.Alerts(); n != c.alerted && c.alerts != nil {
		c.alerted = n
		select {
		case c.alerts <- struct{}{}:
		default: // the last one has not been taken yet
		}
	}
}

// wakeAll has every waiter look at its deadline or context.
func (c *Conn) wakeAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting().readers.Broadcast()
	c.waiting().writers.Broadcast()
}

func (c *Conn) rearm() {
	due := c.tcb.Deadline()
	switch {
	case c.timer != nil && c.tcb.State().Over():
		c.timer.Stop()
	case due >= c.wakeAt:
	case c.timer == nil:
		c.wakeAt, c.timer = due, time.AfterFunc(due.Sub(c.now), c.tick)
	default:
		c.wakeAt = due
		c.timer.Reset(due.Sub(c.now))
	}
}

func (c *Conn) tick() {
	c.lock()
	defer c.unlock()
	c.wakeAt = tcp.Never
	c.tcb.Tick(c.now)
}
