package stack

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"syscall"
)

// The ephemeral ports of RFC 6335.
const (
	firstEphemeral = 49152
	ephemerals     = 1<<16 - firstEphemeral
)

// Dial opens a connection from local, which may be any address that the link's other side routes
// to us. If its port is zero, a free one is chosen.
func (s *Stack) Dial(ctx context.Context, local, remote netip.AddrPort) (*Conn, error) {
	id := fourTuple{plain(local), plain(remote)}
	if !compatible(id.local.Addr(), id.remote.Addr()) || remote.Port() == 0 {
		return nil, id.opError("dial", errAddresses)
	}
	c, err := s.bind(id)
	if err != nil {
		return nil, id.opError("dial", err)
	}
	defer context.AfterFunc(ctx, c.wakeAll)()
	c.lock()
	defer c.unlock()
	for c.sync(); c.tcb.State().Opening() && ctx.Err() == nil; c.readClock() {
		c.waiting().writers.Wait()
	}
	switch {
	case c.tcb.State().Opening():
		c.tcb.Abort()
		return nil, c.opError("dial", ctx.Err())
	case c.tcb.Err() != nil && c.tcb.Readable() == 0:
		return nil, c.opError("dial", c.tcb.Err())
	}
	return c, nil
}

// bind enters a connection in SYN-SENT. For a zero port it searches from a random one (RFC 6056 §3.3.1).
func (s *Stack) bind(id fourTuple) (*Conn, error) {
	if id.local.Port() != 0 {
		return s.bindExactly(id)
	}
	start := rand.IntN(ephemerals)
	for i := range ephemerals {
		id.local = netip.AddrPortFrom(id.local.Addr(), uint16(firstEphemeral+(start+i)%ephemerals))
		if c, err := s.bindExactly(id); !errors.Is(err, syscall.EADDRINUSE) {
			return c, err
		}
	}
	return nil, syscall.EADDRNOTAVAIL
}

func (s *Stack) bindExactly(id fourTuple) (*Conn, error) {
	if s.table.find(id) != nil || s.timeWait.holds(id) {
		return nil, syscall.EADDRINUSE
	}
	now := s.now()
	c := s.newConn(id, now, nil)
	c.tcb.Connect(now)
	return c, s.table.add(c, now)
}
