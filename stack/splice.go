package stack

import (
	"cmp"
	"errors"
	"io"

	"tun2proxy/internal/fastpath"
	"tun2proxy/stack/internal/wire"
)

const (
	// quantum is the most that one connection takes from its socket before others have their turn.
	// A link without offload needs about as long for plainQuantum.
	quantum      = 512 << 10
	plainQuantum = 64 << 10
	// bulkUpload takes longer to write than another thread does to wake.
	bulkUpload = 32 << 10
)

// Splice joins the connection to a socket in place of Read and Write, after sending early.
// It is tun2proxy's own fast path, and its types are not available to other modules.
func (c *Conn) Splice(socket fastpath.Socket, early []byte) fastpath.Pump {
	c.lock()
	defer c.unlock()
	p := &spliced{Conn: c, socket: socket, writable: true}
	if c.spliced = p; !c.tcb.WriteClosed() {
		c.tcb.Write(early)
	}
	p.upload()
	return p
}

func (c *Conn) hasBulkUpload() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spliced != nil && c.spliced.canUpload() && c.tcb.Readable() >= bulkUpload
}

// spliced moves bytes between a connection and its socket. Upload goes from the link's buffer
// straight to the socket, and only what the socket refuses is kept, which closes our window.
// Download reads no more than can be sent at once, into what is then the retransmission queue.
type spliced struct {
	*Conn
	socket fastpath.Socket

	// What is known of the socket.
	readable, writable, marked bool
	// drained says that it has nothing more to give, and shut that it has been given our last.
	drained, shut bool
	failure       error
	// pumping says that the caller will learn by itself whether there is more to do.
	pumping bool
}

func (p *spliced) Pump(events fastpath.Events) (moved int, again bool) {
	p.lock()
	defer p.mu.Unlock()
	if p.Conn.spliced != p {
		return 0, false
	}
	p.marked = p.marked || events&(fastpath.Marked|fastpath.Failed) != 0
	p.readable = p.readable || events&(fastpath.Readable|fastpath.Marked|fastpath.Failed) != 0
	p.writable = p.writable || events&fastpath.Writable != 0
	if events&fastpath.Failed != 0 {
		p.fail(p.socket.Err())
	}
	moved = p.upload() + p.download()
	p.pumping = true
	p.sync()
	p.pumping = false
	return moved, p.hasWork()
}

// upload writes once, and passes the end of the stream on when it gets there.
func (p *spliced) upload() (n int) {
	if p.canUpload() {
		out := p.stack.txBuffer()
		pieces := p.tcb.Peek(out.pieces[:0], p.tcb.Readable())
		var err error
		n, err = p.socket.Send(pieces)
		p.writable = n == wire.Size(pieces)
		p.stack.release(out)
		p.tcb.Consume(p.now, n)
		p.fail(err)
	}
	if p.tcb.AtEOF() && !p.shut && p.failure == nil {
		if err := p.socket.CloseWrite(); !errors.Is(err, fastpath.ErrNotYet) {
			p.shut = true
			p.fail(err)
		}
	}
	return n
}

// download reads once.
func (p *spliced) download() int {
	if !p.canDownload() {
		return 0
	}
	out := p.stack.txBuffer()
	defer p.stack.release(out)
	asked := min(p.tcb.SendRoom(), quantum)
	if !p.stack.info.TCPOffload {
		asked = min(asked, plainQuantum)
	}
	n, err := p.socket.Receive(out.room.Reserve(p.stack.host.Pool, asked))
	p.tcb.Commit(&out.room, n)
	p.readable = n == asked || p.marked && n > 0
	p.marked = p.marked && p.readable
	switch p.drained = err != nil; {
	case errors.Is(err, io.EOF):
		// A socket reports a reset only once, and seems to end in order afterwards.
		if p.failure == nil || errors.Is(p.failure, fastpath.ErrClosedFirst) {
			p.tcb.CloseWrite()
		}
	case err != nil:
		p.fail(err)
	}
	return n
}

func (p *spliced) canUpload() bool   { return p.writable && p.failure == nil && p.tcb.Readable() > 0 }
func (p *spliced) canDownload() bool { return p.readable && !p.drained && p.tcb.SendRoom() > 0 }
func (p *spliced) hasWork() bool     { return p.canUpload() || p.canDownload() }

func (p *spliced) fail(err error) {
	if err == nil || p.failure != nil {
		return
	}
	p.failure, p.readable, p.marked = err, true, true
	p.tcb.LimitStall(p.now, fastpath.DrainTimeout(errors.Is(err, fastpath.ErrClosedFirst)))
}

// finishOrWake ends the splice once the connection is over, or wakes the loop if there is work.
func (p *spliced) finishOrWake() {
	switch {
	case p.failure == nil && p.drained && p.shut:
		p.tcb.Close(p.now) // which limits the wait for a closed window
	case p.failure != nil && p.drained && p.tcb.Flushed():
		p.tcb.Abort()
		p.flush()
	}
	switch err := cmp.Or(p.failure, p.tcb.Err()); {
	case p.tcb.State().Over() && (p.shut || err != nil):
		p.upload() // what the client sent before its reset, if the socket takes it
		if p.Conn.spliced = nil; !p.handOver() {
			p.tcb.Abort()
			p.closed = true
			p.socket.Done(err)
		}
	case !p.pumping && p.hasWork():
		p.socket.Wake()
	}
}

// handOver offers a connection whose peer has failed to a socket that can deliver the rest by itself.
func (p *spliced) handOver() bool {
	drainer, ok := p.socket.(fastpath.Drainer)
	return ok && p.tcb.Err() != nil && p.failure == nil && !p.closed && drainer.PeerFailed(p.tcb.Err(), p.tcb.Readable())
}
