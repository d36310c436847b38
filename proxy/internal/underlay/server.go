package underlay

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"

	"tun2proxy/proxy/internal/outbound"
)

// A Server is where a proxy listens.
type Server struct {
	Underlay *Dialer
	Addr     outbound.Addr
	// Path, if it is not empty, names a Unix socket that takes the place of Addr.
	Path string
	// Via, if it is set, is the previous proxy of a chain. It connects to Addr, and resolves its name.
	Via outbound.Dialer
}

func (s Server) String() string {
	if s.Path != "" {
		return s.Path
	}
	return s.Addr.String()
}

// Connect opens a connection to the proxy. Outside a chain it is an [outbound.Socket].
func (s Server) Connect(ctx context.Context) (outbound.Stream, error) {
	if s.Via != nil {
		return s.connectVia(ctx)
	}
	socket, err := s.connect(ctx)
	if err == nil {
		return socket, nil
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return nil, s.unresolved(err)
	}
	failure := &outbound.Error{Step: "connect to proxy " + s.String(), Err: outbound.WithoutOp(err)}
	switch cause := outbound.SystemCause(err); {
	case cause == outbound.Shortage:
	case cause == outbound.Refused, errors.Is(err, os.ErrNotExist):
		failure.Hint = "is the proxy running, and listening there?"
	case cause != outbound.ProxyFailed && s.Path == "":
		failure.Hint = "check the address, and that the route to it stays outside the tunnel"
	}
	return nil, failure
}

// connectVia counts a destination that the previous proxy cannot reach as a failure of this one.
func (s Server) connectVia(ctx context.Context) (outbound.Stream, error) {
	stream, err := s.Via.DialTCP(outbound.WithoutGuard(ctx), s.Addr)
	if err == nil {
		return stream, nil
	}
	failure := &outbound.Error{Step: "connect to proxy " + s.String() + " through the previous hop", Err: err}
	switch cause := outbound.CauseOf(err); cause {
	case outbound.Refused, outbound.Forbidden, outbound.HostUnreachable, outbound.NetUnreachable:
		failure.Hint = "check that the previous hop can reach that address, and may"
	default:
		failure.Cause = cause
	}
	return nil, failure
}

func (s Server) connect(ctx context.Context) (*outbound.Socket, error) {
	if s.Path == "" {
		return s.Underlay.dial(ctx, s.Addr, weSpeakFirst)
	}
	share, err := s.Underlay.Budget.NewSocket(ctx)
	if err != nil {
		return nil, err
	}
	conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: s.Path})
	if err != nil {
		share.Release()
		return nil, s.Underlay.Budget.Explain(err, nil)
	}
	return outbound.NewSocket(conn, share), nil
}

// Resolve returns the proxy's most promising address.
func (s Server) Resolve(ctx context.Context) (netip.AddrPort, error) {
	if s.Addr.Name == "" {
		return s.Addr.AddrPort(), nil
	}
	ips, err := s.Underlay.Resolve(ctx, s.Addr.Name)
	if err != nil {
		return netip.AddrPort{}, s.unresolved(err)
	}
	return netip.AddrPortFrom(ips[0], s.Addr.Port), nil
}

func (s Server) unresolved(err error) error {
	return &outbound.Error{Step: "resolve proxy " + s.Addr.Name, Err: err, Hint: "check the name, or give the proxy's address"}
}

// Probe reports whether the proxy accepts a connection. It serves the protocols that have nothing
// to say before they name a destination.
func (s Server) Probe(ctx context.Context) error {
	socket, err := s.Connect(ctx)
	if err != nil {
		return err
	}
	return socket.Close()
}
