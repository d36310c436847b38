package tcp

import (
	"time"

	"tun2proxy/stack/internal/buffer"
	"tun2proxy/stack/internal/stats"
	"tun2proxy/stack/internal/wire"
)

// ackDelay is far below the 500 ms that RFC 9293 §3.8.6.3 allows, because a client whose next write
// waits on Nagle's algorithm stalls for this long.
const ackDelay = 10 * time.Millisecond

// takeECN is the receiver's part of RFC 3168 §6.1.3.
func (c *TCB) takeECN(s *wire.Segment) {
	if !c.ecn {
		return
	}
	if s.Flags.Has(wire.CWR) {
		c.pending.ece, c.pending.ack = false, true // the peer's window may be a single segment
	}
	if s.ECN == wire.CE {
		c.pending.ece, c.pending.ack = true, true
	}
}

// takeUrgent moves the urgent mark. The data stays in line (RFC 6093).
func (c *TCB) takeUrgent(s *wire.Segment) {
	if !s.Flags.Has(wire.URG) || c.rcv.ended {
		return
	}
	if up := s.Seq.Plus(int(s.Urgent)); up.Since(c.rcv.unread()) > c.Urgent() {
		c.rcv.urgent, c.rcv.up = true, up
		c.alert()
	}
}

// unread returns the sequence number of the byte that the user reads next.
func (r *receiver) unread() Seq {
	if r.ended {
		return r.fin.Plus(-r.queue.Len())
	}
	return r.nxt.Plus(-r.queue.Len())
}

// takeText files the part of s that is new and within the window.
func (c *TCB) takeText(now Time, s *wire.Segment) {
	if s.Len() == 0 {
		return
	}
	if c.rcv.ended {
		c.pending.ack = true
		return
	}
	seq, text := c.trim(s)
	if s.Flags.Has(wire.FIN) {
		c.noteFIN(s.Seq.Plus(len(s.Payload)))
	}
	switch {
	case len(text) > 0 && c.abandoned:
		c.Abort() // nobody will read it, and the peer should know (RFC 9293 §3.6.1)
	case seq != c.rcv.nxt:
		c.pending.bareACK = true // a duplicate ACK (RFC 5681 §4.2)
		c.takeOutOfOrder(seq, text, s.Flags.Has(wire.FIN))
	case len(text) > 0:
		c.takeInOrder(now, s, text)
	}
}

// trim cuts off what has come before and what lies beyond the window or the FIN.
func (c *TCB) trim(s *wire.Segment) (Seq, []byte) {
	seq, text := s.Seq, s.Payload
	if old := c.rcv.nxt.Since(seq); old > 0 {
		old = min(old, len(text)) // the data of a SYN may have overtaken all of it
		c.rcv.outOfOrder.duplicate = wire.Range{Start: seq, End: seq.Plus(old)}
		seq, text, c.pending.ack = c.rcv.nxt, text[old:], true
	}
	limit := c.rcv.edge
	if c.rcv.finSeen {
		limit = c.rcv.fin
	}
	if room := max(0, limit.Since(seq)); len(text) > room {
		text, c.pending.ack = text[:room], true
	}
	return seq, text
}

// noteFIN remembers a FIN that is within the window, unless data is known to lie beyond it.
func (c *TCB) noteFIN(at Seq) {
	if !c.rcv.finSeen && at.Within(c.rcv.nxt, c.rcv.edge) && !c.rcv.outOfOrder.reachesPast(at) {
		c.rcv.finSeen, c.rcv.fin = true, at
	}
}

func (c *TCB) takeOutOfOrder(seq Seq, text []byte, fin bool) {
	span, held := wire.Range{Start: seq, End: seq.Plus(len(text))}, &c.rcv.outOfOrder
	if fin && c.rcv.finSeen && span.End == c.rcv.fin {
		span.End = span.End.Plus(1)
	}
	switch {
	case span.Len() == 0:
	case c.host.Pool.Exhausted():
		c.count(stats.TCPMemoryDrops)
	case held.ranges.count >= max(leastHoles, c.rcv.edge.Since(c.rcv.nxt)/bytesPerHole) && held.touching(span) == nil:
		c.count(stats.TCPHoleDrops)
	default:
		c.count(stats.TCPOutOfOrder)
		held.insert(c.host.Pool, span, text)
	}
}

func (c *TCB) takeInOrder(now Time, s *wire.Segment, text []byte) {
	if room := max(0, buffer.Floor-c.rcv.queue.Len()); len(text) > room && c.host.Pool.Exhausted() {
		// Windows promise more than the budget holds, since most are never used. What does not fit
		// goes unacknowledged, and closing the window makes the peer wait instead of retransmit.
		c.count(stats.TCPMemoryDrops)
		text, c.rcv.offer, c.pending.ack = text[:room], c.rcv.nxt.Plus(room), true
		if room == 0 {
			return
		}
	}
	c.rcv.queue.Borrow(text)
	c.rcv.nxt = c.rcv.nxt.Plus(len(text))
	c.rcv.lastAt = now
	if len(text) >= c.mss() {
		c.host.bulk.join(now, &c.rcv.counted)
	}
	if rtt, ok := c.ts.roundTrip(now, s); ok {
		c.rcv.rtt = min(c.rcv.rtt, rtt)
	}
	if !c.rcv.outOfOrder.empty() {
		c.deliverOutOfOrder(len(text))
		c.pending.bareACK = true // it fills a gap (RFC 5681 §4.2)
		return
	}
	c.scheduleACK(now, s)
}

// deliverOutOfOrder moves the data that the latest n bytes have brought into sequence to the user's
// queue, and reports whether there was any.
func (c *TCB) deliverOutOfOrder(n int) bool {
	before := c.rcv.nxt
	c.rcv.nxt = c.rcv.outOfOrder.deliver(wire.Range{Start: before.Plus(-n), End: before}, &c.rcv.queue)
	return c.rcv.nxt != before
}

// scheduleACK delays the ACK only when something is likely to carry it soon: the user's answer, or
// the ACK of a second segment, which is on its way if this one is full and not pushed.
func (c *TCB) scheduleACK(now Time, s *wire.Segment) {
	unacked, full := c.rcv.nxt.Since(c.rcv.acked), c.mss()
	expectMore := len(s.Payload) >= full && !s.Flags.Has(wire.PSH)
	c.acknowledge(now, unacked <= full && (c.rcv.interactive || expectMore))
}

func (c *TCB) acknowledge(now Time, delayed bool) {
	if !delayed {
		c.pending.ack = true
	} else if c.timers.ack == Never {
		c.timers.ack = now.Add(ackDelay)
	}
}

// takeFIN acts on the peer's FIN once nothing is missing before it.
func (c *TCB) takeFIN(now Time) {
	if !c.rcv.finSeen || c.rcv.nxt != c.rcv.fin || c.state.Over() {
		return
	}
	c.rcv.nxt, c.rcv.ended = c.rcv.nxt.Plus(1), true
	c.rcv.edge = c.rcv.edge.Max(c.rcv.nxt)
	c.acknowledge(now, c.state == Established && c.rcv.interactive) // the answer may be our own FIN
	switch c.state {
	case Established:
		c.state = CloseWait
	case FinWait1:
		c.state = Closing
	default:
		c.finish(now, TimeWait)
	}
}

// finish ends a connection in which both FINs have been acknowledged.
func (c *TCB) finish(now Time, state State) {
	c.count(stats.TCPClosed)
	c.end(state, nil)
	c.timers.lastReceivedAt = now
}
