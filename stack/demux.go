package stack

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"time"

	"tun2proxy/stack/internal/stats"
	"tun2proxy/stack/internal/tcp"
	"tun2proxy/stack/internal/wire"
)

// fourTuple identifies a connection. The local end is ours: the one that a client dials.
type fourTuple struct{ local, remote netip.AddrPort }

func (r *reader) takeTCP(p *Packet) {
	s := &r.segment
	if err := s.Parse(&r.ip, p.Summed); err != nil {
		r.countFault(err, stats.TCPChecksumErrors, stats.TCPMalformed)
		return
	}
	r.stats.Inc(stats.TCPReceived)
	id := fourTuple{netip.AddrPortFrom(r.ip.Dst, s.DstPort), netip.AddrPortFrom(r.ip.Src, s.SrcPort)}
	// Segments come in bursts, so the table is asked only when the connection changes.
	if n := len(r.touched); n > 0 && r.touched[n-1].id == id && r.offer(r.touched[n-1]) {
		return
	}
	if c := r.table.find(id); c != nil && r.offer(c) {
		return
	}
	old, taken := r.timeWait.arrive(r.now, id, s)
	switch {
	case taken:
	case s.Flags&(wire.SYN|wire.ACK|wire.RST|wire.FIN) == wire.SYN:
		r.open(id, old)
	case s.Flags.Has(wire.ACK) || !r.listening(id.local):
		r.reset(id)
	}
}

// offer gives the segment to c, and reports whether that is the end of it. It is not if c is over,
// or if it is a SYN that has ended a handshake to begin another.
func (r *reader) offer(c *Conn) bool {
	c.lockAt(r.now)
	defer c.mu.Unlock()
	if c.tcb.State().Over() {
		return false
	}
	if !c.touched {
		c.touched = true
		r.touched = append(r.touched, c)
	}
	if c.tcb.Arrive(c.now, &r.segment) {
		c.flush()
	}
	c.onStateChange()
	return c.tcb.State() != tcp.Closed || r.segment.Flags&(wire.SYN|wire.ACK|wire.RST) != wire.SYN
}

func (r *reader) listening(local netip.AddrPort) bool {
	return r.opts.TCP != nil || r.table.listener(local) != nil
}

// open takes a SYN. old is the connection in TIME-WAIT that it replaces, if there was one.
func (r *reader) open(id fourTuple, old *tcp.TimeWaitState) {
	l := r.table.listener(id.local)
	switch {
	case l == nil && r.opts.TCP == nil, id.local.Port() == 0, id.remote.Port() == 0:
		r.reset(id)
		return
	case l != nil && l.full(), l == nil && r.table.backlogFull():
		r.stats.Inc(stats.TCPBacklogDrops) // the user will catch up, and the peer will try again
		return
	}
	r.table.evictionCandidate(r.now, false).evict()
	c := r.newConn(id, r.now, old)
	c.listener = l
	// A kernel that forwards such packets has to cut them up itself, which costs more than they
	// save. The hop limit tells whether the client is on the link's own host.
	if r.info.TCPOffload && r.info.BigTCP && r.ip.Src.Is4() && r.ip.HopLimit == defaultHopLimit {
		c.tcb.AllowBigBursts()
	}
	c.tcb.Hold(r.now, &r.segment)
	var request *Request
	if l == nil {
		request = newRequest(c, &r.ip)
	}
	if r.table.add(c, r.now) != nil {
		r.stats.Inc(stats.TCPLimitRefusals)
		c.tcb.Drop()
		r.reset(id)
		return
	}
	if l != nil {
		_ = c.accept() // it fails only if the stack is stopping
		return
	}
	r.table.unanswered.Add(1)
	r.opts.TCP(request)
}

// reset answers a segment that no connection wants.
func (r *reader) reset(id fourTuple) {
	out := r.txBuffer()
	defer r.release(out)
	if tcp.ResetFor(&r.segment, &out.segment) {
		r.sendTCP(out, id.header())
	}
}

func (s *Stack) newConn(id fourTuple, now tcp.Time, old *tcp.TimeWaitState) *Conn {
	iss, clockOffset := s.initialNumbers(id, now)
	if old != nil {
		iss = old.NextISS(iss)
	}
	c := &Conn{stack: s, id: id, now: now, wakeAt: tcp.Never}
	c.tcb.Init(&s.host, id.local.Addr(), iss, clockOffset)
	return c
}

// issTick is the period of the clock in initial sequence numbers.
const issTick = 4 * time.Microsecond

// initialNumbers chooses the initial sequence number and the timestamp offset as RFC 6528 has it:
// both rise with time for one pair of ends, and tell nothing of another pair's.
func (s *Stack) initialNumbers(id fourTuple, now tcp.Time) (iss tcp.Seq, clockOffset uint32) {
	input := append(make([]byte, 0, 96), s.secret[:]...)
	input, _ = id.local.AppendBinary(input) // these never fail
	input, _ = id.remote.AppendBinary(input)
	hash := sha256.Sum256(input)
	return wire.SeqOf(binary.BigEndian.Uint32(hash[:]) + uint32(now/tcp.Time(issTick))), binary.BigEndian.Uint32(hash[4:])
}
