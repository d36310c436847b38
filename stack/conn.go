package stack

import (
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"tun2proxy/stack/internal/buffer"
)

// Read returns what has arrived, as soon as there is any. It returns io.EOF only after the peer's
// FIN; a connection that was reset or has timed out gives the system's error for that.
func (c *Conn) Read(b []byte) (int, error) {
	c.lock()
	defer c.unlock()
	if err := c.awaitData(len(b) > 0); err != nil {
		return 0, err
	}
	return c.take(b), nil
}

// WriteTo copies the stream to w until its end. It holds no buffer while it waits for data.
func (c *Conn) WriteTo(w io.Writer) (total int64, _ error) {
	var room buffer.Reservation
	for {
		buf, err := c.takeInto(&room)
		if err == io.EOF { //nolint:errorlint // never wrapped
			return total, nil
		} else if err != nil {
			return total, err
		}
		n, err := w.Write(buf)
		room.Release(c.stack.host.Pool)
		if total += int64(n); err != nil {
			return total, err
		}
	}
}

func (c *Conn) takeInto(room *buffer.Reservation) ([]byte, error) {
	c.lock()
	defer c.unlock()
	if err := c.awaitData(true); err != nil {
		return nil, err
	}
	pool := c.stack.host.Pool
	buf := room.Reserve(pool, pool.Share(min(c.tcb.Readable(), buffer.LargeChunk)))[0]
	return buf[:c.take(buf)], nil
}

func (c *Conn) canRead() bool {
	return c.tcb.Readable() > 0 || c.tcb.AtEOF() || c.tcb.State().Over() || c.closed
}

func (c *Conn) awaitData(wait bool) error {
	err := c.await(&c.waiting().readers, func() bool { return !wait || c.canRead() })
	switch {
	case err != nil:
		return c.opError("read", err)
	case !wait || c.tcb.Readable() > 0:
		return nil
	case c.tcb.AtEOF():
		return io.EOF
	}
	return c.opError("read", c.tcb.Err())
}

func (c *Conn) take(b []byte) (n int) {
	out := c.stack.txBuffer()
	defer c.stack.release(out)
	for _, piece := range c.tcb.Peek(out.pieces[:0], len(b)) {
		n += copy(b[n:], piece)
	}
	c.tcb.Consume(c.now, n)
	return n
}

// Write returns once all of b is in the send buffer.
func (c *Conn) Write(b []byte) (int, error) { return c.write(b, false) }

// WriteUrgent is Write, and tells the peer that the stream is urgent up to the end of b. The data
// stays in line. RFC 9293 keeps this for old protocols, and advises new ones against it.
func (c *Conn) WriteUrgent(b []byte) (int, error) { return c.write(b, true) }

func (c *Conn) write(b []byte, urgent bool) (n int, _ error) {
	c.lock()
	defer c.unlock()
	if err := c.await(&c.waiting().writers, func() bool { return !c.writing }); err != nil {
		return 0, c.opError("write", err)
	}
	c.writing = true
	defer func() { c.writing = false }()
	for more := true; more; more = n < len(b) {
		if err := c.awaitRoom(c.canWrite); err != nil {
			return n, c.opError("write", err)
		}
		if urgent {
			c.tcb.MarkUrgent(len(b) - n)
		}
		part := b[n:][:min(len(b)-n, c.tcb.WriteRoom())]
		c.tcb.Write(part)
		n += len(part)
		c.sync()
	}
	return n, nil
}

func (c *Conn) canWrite() bool {
	return c.tcb.WriteClosed() || !c.tcb.State().Opening() && c.tcb.WriteRoom() > 0
}

func (c *Conn) awaitRoom(ready func() bool) error {
	switch err := c.await(&c.waiting().writers, ready); {
	case err != nil:
		return err
	case c.tcb.Err() != nil:
		return c.tcb.Err()
	case c.tcb.WriteClosed():
		return syscall.EPIPE
	}
	return nil
}

// await waits until ready, unless the connection is closed or the deadline, which may move, passes.
func (c *Conn) await(q *waitQueue, ready func() bool) error {
	for ; ; c.readClock() {
		switch {
		case c.closed:
			return net.ErrClosed
		case !q.deadline.IsZero() && time.Until(q.deadline) <= 0:
			return os.ErrDeadlineExceeded
		case ready():
			return nil
		case q.deadline.IsZero():
			q.Wait()
		default:
			timer := time.AfterFunc(time.Until(q.deadline), c.wakeAll)
			q.Wait()
			timer.Stop()
		}
	}
}

// CloseWrite sends a FIN after the data that has been written. Reading goes on.
func (c *Conn) CloseWrite() error {
	c.lock()
	defer c.unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.tcb.CloseWrite()
	return c.opError("close", c.tcb.Err())
}

// Close returns at once, and the stack goes on to deliver what has been written. If data from the
// peer is unread, or more arrives, the peer gets a reset, which tells it of the loss.
func (c *Conn) Close() error {
	c.lock()
	defer c.unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.closed = true
	c.tcb.Close(c.now)
	return nil
}

// Abort closes the connection with a reset, and discards the data of both directions.
func (c *Conn) Abort() {
	c.lock()
	defer c.unlock()
	c.closed = true
	c.tcb.Abort()
}

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error {
	return c.setDeadlines(func(w *waiters) { w.readers.deadline, w.writers.deadline = t, t })
}

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	return c.setDeadlines(func(w *waiters) { w.readers.deadline = t })
}

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	return c.setDeadlines(func(w *waiters) { w.writers.deadline = t })
}

func (c *Conn) setDeadlines(set func(*waiters)) error {
	defer c.wakeAll()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError("set", net.ErrClosed)
	}
	set(c.waiting())
	return nil
}

// LocalAddr returns our end, a [*net.TCPAddr]. For an accepted connection it is what the client dialled.
func (c *Conn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.id.local) }

// RemoteAddr returns the peer's end, a [*net.TCPAddr].
func (c *Conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.id.remote) }

func (c *Conn) opError(op string, err error) error { return c.id.opError(op, err) }

func (e fourTuple) opError(op string, err error) error {
	if err == nil {
		return nil
	}
	return &net.OpError{Op: op, Net: "tcp", Source: net.TCPAddrFromAddrPort(e.local), Addr: net.TCPAddrFromAddrPort(e.remote), Err: err}
}
