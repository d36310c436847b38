package tunnel

import (
	"errors"

	"tun2proxy/internal/monitor"
	"tun2proxy/proxy/internal/outbound"
	"tun2proxy/proxy/internal/router"
	"tun2proxy/stack"
)

// handleRequest is [stack.Options.TCP]. At the limit, a client that never completed its handshake
// gives up its place.
func (t *tunnel) handleRequest(r *stack.Request) {
	if t.TakeProbe != nil && t.TakeProbe(r.Dst()) {
		r.Refuse(stack.Refused)
		return
	}
	if !t.Router.Admit(t.stack.Shed) {
		r.Refuse(stack.Refused)
		return
	}
	t.work.Add(1)
	go t.connect(r)
}

// finish ends what handleRequest began.
func (t *tunnel) finish() {
	t.Router.Release()
	t.work.Done()
}

// connect serves one request.
func (t *tunnel) connect(r *stack.Request) {
	src, dst := r.Src(), r.Dst()
	if t.dns.hijacks(dst) && !t.Underlay.Owns(src, dst) {
		t.dns.serveStream(r)
		t.finish()
		return
	}
	if t.LoopGuard.Enter("tcp", src, dst) != nil {
		r.Refuse(stack.Refused)
		t.finish()
		return
	}
	growStack(0)
	route := t.Router.Route("tcp", src, outbound.AddrFrom(dst))
	client, upstream, slow := t.open(r, &route)
	label := route.Label()
	done := func(err error) {
		slow.settle(err != nil)
		t.Router.LogEnd(outbound.AddrFrom(dst), label, err)
		t.LoopGuard.Leave("tcp", dst)
		t.finish()
	}
	if client == nil {
		done(nil)
		return
	}
	t.Router.LogEstablished(&route)
	if info := route.Info(upstream.LocalAddr()); !t.relay.Start(client, upstream, info, done) {
		// A new goroutine leaves behind the large stack that dialling has grown.
		go t.copy(client, upstream, info, done)
	}
}

func (t *tunnel) copy(client *stack.Conn, upstream outbound.Stream, info monitor.FlowInfo, done func(error)) {
	done(t.relay.Copy(t.ctx, client, upstream, info))
}

// open dials first and answers the SYN second, so that the client's connect tells the truth. After a
// failure the client has been told, and is nil.
func (t *tunnel) open(r *stack.Request, route *router.Route) (client *stack.Conn, upstream outbound.Stream, slow *attempt) {
	if t.Underlay.Owns(r.Src(), r.Dst()) {
		t.Router.LogDialFailure(route, errLoop)
		r.Refuse(stack.Refused)
		return nil, nil, nil
	}
	if route.Identify(); route.WantsName() {
		return t.openSniffed(r, route)
	}
	upstream, slow, err := t.attempts.dial(r.Context(), route, t.Router.DialTCP)
	if err != nil {
		r.Refuse(refusalFor(outbound.CauseOf(err)))
	} else if client = t.accept(r); client == nil {
		upstream.Abort()
	}
	return client, upstream, slow
}

// openSniffed answers before it dials, so a failure can reach the client only as a reset.
func (t *tunnel) openSniffed(r *stack.Request, route *router.Route) (client *stack.Conn, upstream outbound.Stream, slow *attempt) {
	if client = t.accept(r); client == nil {
		return nil, nil, nil
	}
	err := route.Sniff(client)
	if err == nil {
		upstream, slow, err = t.attempts.dial(t.ctx, route, t.Router.DialTCP)
	}
	if err != nil {
		client.Abort()
		return nil, nil, slow
	}
	return client, upstream, slow
}

// accept returns nil if the client has given up.
func (t *tunnel) accept(r *stack.Request) *stack.Conn {
	client, err := r.Accept()
	if err != nil {
		return nil
	}
	// Nagle's algorithm is off, since the sender has already coalesced.
	client.Configure(stack.Settings{NoDelay: true, KeepAlive: t.Router.Config().KeepAlive})
	return client
}

var errLoop = errors.New("routing loop: our own connection came back through the device; " +
	"keep it outside with --interface, --fwmark or a route for that address")

func refusalFor(cause outbound.Cause) stack.Refusal {
	switch cause {
	case outbound.HostUnreachable:
		return stack.HostUnreachable
	case outbound.NetUnreachable:
		return stack.NetUnreachable
	default:
		return stack.Refused
	}
}

// growStack gives the goroutine, in one step, the stack that a dial needs. Doubling it again and again
// from deep within the dial costs a twentieth of a connection. The index keeps the frame from being optimised away.
//
//go:noinline
func growStack(i int) byte {
	var frame [8 << 10]byte
	return frame[i]
}
