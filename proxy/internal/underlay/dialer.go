// Package underlay makes the real sockets that outbounds use, and keeps them out of the tunnel. It also
// resolves the names that no proxy resolves for us, and tries their addresses as RFC 8305 describes.
package underlay

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"tun2proxy/internal/budget"
	"tun2proxy/proxy/internal/outbound"
)

// A Dialer reaches the network outside the tunnel. It makes every outgoing socket and resolves the names
// that no proxy resolves for us. The zero value uses the host's ordinary routes and resolvers.
// Set the fields before the first use; after that it is safe for concurrent use.
type Dialer struct {
	// Interface is the device that sockets are bound to, and FwMark the mark that they carry.
	// Neither applies to a loopback peer, which no other device reaches.
	Interface string
	FwMark    uint32
	// KeepAlive is the silence after which a TCP peer is probed. Zero means never.
	KeepAlive time.Duration
	// Resolvers, if it is set and returns any, names the servers to ask in place of the host's,
	// which may point into the tunnel. Earlier ones get a head start.
	Resolvers func() []netip.AddrPort
	// FakePools hold the addresses that our own DNS makes up. They are never taken for an answer.
	FakePools []netip.Prefix

	// Budget has a share for every socket, by the [budget.Class] of the context that opens it.
	Budget budget.Budget
	// Discarded counts the datagrams that were malformed or did not come from the proxy.
	Discarded atomic.Uint64

	names      nameCache
	connecting attempts
}

// Check reports settings that would make every connection fail.
func (n *Dialer) Check() error {
	if n.Interface != "" {
		if _, err := net.InterfaceByName(n.Interface); err != nil {
			return fmt.Errorf("interface %q: %w (name the one that leads to the proxy)", n.Interface, err)
		}
	}
	return nil
}

// Control returns the hook, for a [net.Dialer] or [net.ListenConfig], that keeps a socket for peer
// out of the tunnel. The zero peer stands for any.
func (n *Dialer) Control(peer netip.Addr) func(network, address string, c syscall.RawConn) error {
	return func(network, address string, c syscall.RawConn) error { return n.bind(c, network, address, peer) }
}

func (n *Dialer) bind(c syscall.RawConn, network, address string, peer netip.Addr) error {
	switch {
	case isLocal(peer):
		// Capture redirects queries for loopback resolvers too, and knows ours by the mark.
		if strings.HasSuffix(address, ":53") {
			_ = setOptions(c, network, "", n.FwMark) // without the privilege there is no such capture
		}
		return nil
	case peer.IsLinkLocalUnicast(), peer.IsMulticast():
		return setOptions(c, network, "", n.FwMark) // these belong to a link of their own
	}
	return setOptions(c, network, n.Interface, n.FwMark)
}

// isLocal reports whether packets for ip never leave the host.
func isLocal(ip netip.Addr) bool { return ip.IsLoopback() || ip.IsUnspecified() }

func setOptions(c syscall.RawConn, network, device string, mark uint32) error {
	if device == "" && mark == 0 {
		return nil
	}
	var failure error
	err := c.Control(func(fd uintptr) {
		if device != "" {
			family, _, _ := strings.Cut(network, ":") // as in "ip6:58"
			if err := bindToDevice(fd, strings.HasSuffix(family, "6"), device); err != nil {
				failure = fmt.Errorf("bind to interface %s: %w", device, err)
				return
			}
		}
		if mark != 0 {
			if err := setMark(fd, mark); err != nil {
				failure = fmt.Errorf("set fwmark %#x: %w", mark, err)
			}
		}
	})
	if err != nil {
		return err
	}
	return failure
}

// DialTCP connects to dst. The addresses of a name are all tried, with staggered starts.
// Its errors are the system's; callers add the step and the cause.
func (n *Dialer) DialTCP(ctx context.Context, dst outbound.Addr) (*outbound.Socket, error) {
	return n.dial(ctx, dst, eitherSpeaksFirst)
}

// An opening says which side of a connection sends the first data.
type opening bool

const eitherSpeaksFirst, weSpeakFirst opening = false, true

func (n *Dialer) dial(ctx context.Context, dst outbound.Addr, first opening) (*outbound.Socket, error) {
	if dst.Name == "" {
		return n.connect(ctx, dst.AddrPort(), first)
	}
	ips, err := n.Resolve(ctx, dst.Name)
	if err != nil {
		return nil, err
	}
	socket, winner, err := race(ctx, ips, func(ctx context.Context, ip netip.Addr) (*outbound.Socket, error) {
		return n.connect(ctx, netip.AddrPortFrom(ip, dst.Port), first)
	}, (*outbound.Socket).Abort)
	switch {
	case err != nil:
		n.names.invalidate(dst.Name)
	case winner > 0:
		n.names.prefer(dst.Name, ips[winner])
	}
	return socket, err
}

func (n *Dialer) connect(ctx context.Context, peer netip.AddrPort, first opening) (*outbound.Socket, error) {
	if err := permit(ctx, peer); err != nil {
		return nil, err
	}
	share, err := n.Budget.NewSocket(ctx)
	if err != nil {
		return nil, err
	}
	dialer, own := net.Dialer{KeepAlive: -1}, &attempt{peer: peer}
	remote := !isLocal(peer.Addr()) // a local peer can neither loop into the tunnel nor vanish silently
	if remote {
		dialer.KeepAliveConfig = n.keepAlive()
		defer n.connecting.remove(own)
	}
	dialer.Control = func(network, address string, c syscall.RawConn) error {
		if remote {
			n.connecting.add(own, c)
		}
		if first == weSpeakFirst {
			_ = c.Control(deferHandshakeACK) // it fails only on a closed socket, which the next call reports
		}
		return cmp.Or(c.Control(share.PrepareTCP), n.bind(c, network, address, peer.Addr()))
	}
	// Dialer.DialTCP would bind first. A bound port serves one connection, whatever its peer, and
	// stays taken through TIME-WAIT.
	conn, err := dialer.DialContext(ctx, "tcp", peer.String())
	if err != nil {
		share.Release()
		return nil, n.Budget.Explain(err, func() bool { return n.HasRoute(ctx, peer) })
	}
	return outbound.NewSocket(conn.(*net.TCPConn), share), nil
}
