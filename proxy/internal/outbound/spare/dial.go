// Package spare saves round trips to a distant proxy.
//
// Only the request needs a destination. TCP, TLS, the greeting and the login are done beforehand, on
// spare connections that are opened after a flow has succeeded and are closed if no flow takes them.
// A flow that finds no spare sends its whole handshake in one write, if the proxy is known to take that.
// A near proxy gets no spares, but once it is busy it gets that handshake, which saves system calls.
//
// Neither may cost a flow that would have worked. A spare can be stale, and at a proxy that limits
// connections it can hold the place that a flow needs. So a dial that fails while there are spares
// closes them and is repeated in the ordinary way. That is safe, because no byte of the application's
// is sent before the proxy has confirmed.
package spare

import (
	"context"
	"errors"
	"time"

	"tun2proxy/internal/budget"
	"tun2proxy/proxy/internal/outbound"
	"tun2proxy/proxy/internal/sockswire"
)

// A Protocol has a handshake that ends with the proxy's confirmation, and can pause before the request.
type Protocol interface {
	// Prepare connects, and does the part of the handshake that needs no destination.
	Prepare(ctx context.Context) (outbound.Stream, error)
	// Request asks for dst on a prepared connection, which it closes if it fails.
	Request(ctx context.Context, prepared outbound.Stream, dst outbound.Addr) (outbound.Stream, error)
}

// A Pipeliner is a [Protocol] whose handshake has several messages, which some servers take in one write.
type Pipeliner interface {
	// ProbePipelining succeeds if this server does. It names no destination.
	ProbePipelining(ctx context.Context) error
	DialPipelined(ctx context.Context, dst outbound.Addr) (outbound.Stream, error)
}

// A Checker is a [Protocol] that cannot name every destination, and says so before a connection is spent.
type Checker interface {
	Check(dst outbound.Addr) error
}

var errUnacknowledged = errors.New("the request on a spare connection was not acknowledged")

// DialTCP connects to dst in as few round trips as it can.
func (p *Pool) DialTCP(ctx context.Context, dst outbound.Addr) (outbound.Stream, error) {
	if checker, ok := p.protocol.(Checker); ok {
		if err := checker.Check(dst); err != nil {
			return nil, err
		}
	}
	ordinary := func() (outbound.Stream, error) { return p.dialStepwise(ctx, dst) }
	var stream outbound.Stream
	var err error
	involved := true // a spare or pipelining had a part in the outcome
	if prepared := p.take(); prepared != nil {
		stream, err = p.request(ctx, prepared, dst)
	} else if p.pipelining.Load() {
		stream, err = p.dialPipelined(ctx, dst)
	} else {
		stream, involved, err = watchSpares(p, ordinary)
	}
	port := uint32(dst.Port)
	if involved && worthRepeating(ctx, err) && (!offersPlainHTTP(err) || p.plainPort.Load() != port) {
		stream, err = repeatWithoutSpares(p, ordinary)
	}
	if err == nil {
		p.plainPort.CompareAndSwap(port, 0)
		p.refill()
	} else if offersPlainHTTP(err) {
		p.plainPort.Store(port)
	}
	return stream, err
}

// Beside runs a dial that opens a connection of its own to the pool's proxy. The spares are closed if
// it is slow or fails, and a failure that they may have caused is repeated. The pool may be nil.
func Beside[C any](ctx context.Context, p *Pool, dial func() (C, error)) (C, error) {
	if p == nil {
		return dial()
	}
	conn, hadSpares, err := watchSpares(p, dial)
	if hadSpares && worthRepeating(ctx, err) {
		return repeatWithoutSpares(p, dial)
	}
	return conn, err
}

// watchSpares closes the spares if dial is slow, and reports whether there were any while it ran.
func watchSpares[C any](p *Pool, dial func() (C, error)) (conn C, hadSpares bool, err error) {
	if p.distant() {
		defer p.afterPatience(p.closeSpares)()
	}
	ended := p.ended.Load()
	conn, err = dial()
	return conn, p.size() > 0 || p.ended.Load() != ended, err
}

// worthRepeating reports whether a dial has failed in a way that a proxy with no room could have caused.
func worthRepeating(ctx context.Context, err error) bool {
	if err == nil || ctx.Err() != nil || errors.Is(err, sockswire.ConnectionRefused) || errors.Is(err, sockswire.CommandNotSupported) {
		return false
	}
	cause := outbound.CauseOf(err)
	if errors.Is(err, outbound.ErrNoUDP) {
		return cause == outbound.Refused // else the proxy was not asked
	}
	return cause != outbound.HostUnreachable && cause != outbound.NetUnreachable
}

func offersPlainHTTP(err error) bool {
	_, offered := outbound.AsPlainHTTP(err)
	return offered
}

func repeatWithoutSpares[C any](p *Pool, dial func() (C, error)) (C, error) {
	p.repeating.Add(1)
	defer p.repeating.Add(-1)
	p.shared.repeated.Add(1)
	p.closeSpares()
	conn, err := dial()
	if err == nil {
		p.backOff()
	}
	return conn, err
}

func (p *Pool) dialStepwise(ctx context.Context, dst outbound.Addr) (outbound.Stream, error) {
	prepared, err := p.prepare(ctx)
	if err != nil {
		return nil, err
	}
	return p.protocol.Request(ctx, prepared, dst)
}

// request uses a spare. One that a NAT has forgotten, or that belongs to a network that the host has
// left, stays as silent as a slow destination. Only TCP's acknowledgement tells them apart.
func (p *Pool) request(ctx context.Context, prepared outbound.Stream, dst outbound.Addr) (outbound.Stream, error) {
	if socket := outbound.Carrier(prepared); socket != nil {
		socket.Budget.Reclassify(budget.ClassOf(ctx))
	}
	asking, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	start := time.Now()
	stop := p.afterPatience(func() {
		if path, ok := p.shared.pathOf(prepared); ok && path.unacknowledged {
			cancel(errUnacknowledged)
		}
	})
	stream, err := p.protocol.Request(asking, prepared, dst)
	stop()
	switch {
	case err == nil:
		p.shared.used.Add(1)
	case errors.Is(context.Cause(asking), errUnacknowledged):
		err = errUnacknowledged
	case ctx.Err() != nil && time.Since(start) > p.patience():
		p.closeSpares() // the proxy may have hung, which only a new connection can show
	}
	return stream, err
}

// prepare also measures the distance. The clock alone would take a busy machine for a distant proxy.
func (p *Pool) prepare(ctx context.Context) (outbound.Stream, error) {
	start := time.Now()
	prepared, err := p.protocol.Prepare(ctx)
	if err != nil {
		return nil, err
	}
	roundTrip := time.Since(start)
	if roundTrip >= minDistance {
		if path, ok := p.shared.pathOf(prepared); ok {
			roundTrip = path.roundTrip
		}
	}
	p.roundTrip.Store(int64(roundTrip))
	return prepared, nil
}

func (p *Pool) distant() bool { return time.Duration(p.roundTrip.Load()) >= minDistance }

// patience is longer than any handshake with a proxy that has room for it.
func (p *Pool) patience() time.Duration {
	return max(minPatience, patienceRoundTrips*time.Duration(p.roundTrip.Load()))
}

// afterPatience calls f unless stop is called in time. Stop waits for a call that has begun.
func (p *Pool) afterPatience(f func()) (stop func()) {
	done := make(chan struct{})
	timer := time.AfterFunc(p.patience(), func() {
		defer close(done)
		f()
	})
	return func() {
		if !timer.Stop() {
			<-done
		}
	}
}
