package underlay

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"tun2proxy/internal/dev/lab"
	"tun2proxy/proxy/internal/outbound"
)

func TestMain(m *testing.M) { lab.Main(m) }

func dialFrom(ctx context.Context, h *lab.Host, n *Dialer, address string) (socket *outbound.Socket, err error) {
	err = h.Do(func() error {
		socket, err = n.DialTCP(ctx, outbound.AddrFrom(netip.MustParseAddrPort(address)))
		return err
	})
	return socket, err
}

type options struct {
	device          string
	mark, keepAlive int
}

func optionsOf(t *testing.T, conn syscall.Conn) (o options) {
	raw, err := conn.SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	_ = raw.Control(func(fd uintptr) {
		o.device, _ = unix.GetsockoptString(int(fd), unix.SOL_SOCKET, unix.SO_BINDTODEVICE)
		o.mark, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK)
		if on, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_KEEPALIVE); on != 0 {
			o.keepAlive, _ = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_KEEPIDLE)
		}
	})
	return o
}

func TestSocketOptionsApplyToAllButLoopbackPeers(t *testing.T) {
	l := lab.New(t)
	n := &Dialer{Interface: "eth0", FwMark: 0x22b, KeepAlive: 10 * time.Minute}
	for address, want := range map[string]options{
		l.Dest.ServeTCP(lab.Dest4+":7", lab.Echo):      {"eth0", 0x22b, 600},
		l.Dest.ServeTCP("["+lab.Dest6+"]:7", lab.Echo): {"eth0", 0x22b, 600},
		l.Client.ServeTCP("127.0.0.1:1080", lab.Echo):  {},
		l.Client.ServeTCP("127.0.0.53:53", lab.Echo):   {mark: 0x22b},
	} {
		socket, err := dialFrom(t.Context(), l.Client, n, address)
		if err != nil {
			t.Fatal(err)
		}
		if got := optionsOf(t, socket); got != want {
			t.Errorf("the socket to %s has %+v, want %+v", address, got, want)
		}
		_ = socket.Close()
	}
	for peer, want := range map[netip.Addr]options{{}: {"eth0", 0x22b, 0}, netip.IPv6Loopback(): {}} {
		err := l.Client.Do(func() error {
			share, _ := n.Budget.NewSocket(t.Context()) // it has no limit
			conn, err := n.listenUDP(t.Context(), peer, share)
			if err != nil {
				return err
			}
			if got := optionsOf(t, conn); got != want {
				t.Errorf("the UDP socket for %v has %+v, want %+v", peer, got, want)
			}
			return conn.Close()
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestDirectFailuresHaveTheirCause(t *testing.T) {
	l := lab.New(t)
	for _, c := range []struct {
		from    *lab.Host
		address string
		want    outbound.Cause
	}{
		{l.Client, lab.Dest4 + ":81", outbound.Refused},
		{l.Client, lab.Unreachable4 + ":80", outbound.HostUnreachable},
		{lab.NewHost(t, "island"), lab.Dest4 + ":80", outbound.NetUnreachable},
	} {
		if _, err := dialFrom(t.Context(), c.from, new(Dialer), c.address); err == nil || outbound.SystemCause(err) != c.want {
			t.Errorf("%s from %s: %v, want cause %d", c.address, c.from.Name, err, c.want)
		}
	}
}

func TestOnePortServesManyPeers(t *testing.T) {
	l := lab.New(t)
	l.Client.Sysctl("net.ipv4.ip_local_port_range", "40000 40001")
	for _, port := range []string{":1", ":2", ":3", ":4"} {
		socket, err := dialFrom(t.Context(), l.Client, new(Dialer), l.Dest.ServeTCP(lab.Dest4+port, lab.Echo))
		if err != nil {
			t.Fatal(err)
		}
		defer socket.Close()
	}
}

func TestConnectingSocketIsKnownByBothEnds(t *testing.T) {
	l := lab.New(t)
	n, watch := new(Dialer), l.Gateway.Watch("cli")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = dialFrom(ctx, l.Client, n, lab.Silent4+":80")
	}()
	lab.Eventually(t, "a SYN", func() bool { return len(watch.Packets()) > 0 })
	syn := watch.Packets()[0]
	neighbour := func(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr(), a.Port()^1) }
	if !n.Owns(syn.From, syn.To) || n.Owns(neighbour(syn.From), syn.To) || n.Owns(syn.From, neighbour(syn.To)) {
		t.Errorf("Owns does not single out %v", syn)
	}
	cancel()
	if <-done; len(n.connecting.byPeer) > 0 {
		t.Error("the attempt outlived its dial")
	}
}

func TestEveryAddressOfANameIsTried(t *testing.T) {
	// Staggered attempts run on goroutines of their own, so these peers are on the test's own loopback.
	resolver := serveDNS(t, "127.0.0.3", "127.0.0.2")
	listener, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	n := asking(resolver)
	socket, err := n.DialTCP(t.Context(), outbound.Addr{Name: "proxy.test.", Port: uint16(listener.Addr().(*net.TCPAddr).Port)})
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	if ips, _ := n.Resolve(t.Context(), "proxy.test."); len(ips) != 2 || ips[0].String() != "127.0.0.2" {
		t.Errorf("the addresses are now %v, want the live one first", ips)
	}
}

func TestMissingInterfaceFailsTheCheck(t *testing.T) {
	if err := (&Dialer{Interface: "nosuch0"}).Check(); err == nil || !strings.Contains(err.Error(), "nosuch0") {
		t.Errorf("got %v", err)
	}
}

// A destination that speaks first would wait for the ACK.
func TestOnlyAProxysHandshakeACKWaitsForData(t *testing.T) {
	l, n := lab.New(t), new(Dialer)
	address := l.Dest.ServeTCP(lab.Dest4+":7", lab.Echo)
	direct, err := dialFrom(t.Context(), l.Client, n, address)
	if err != nil {
		t.Fatal(err)
	}
	defer direct.Close()
	var proxy *outbound.Socket
	if err := l.Client.Do(func() (err error) {
		proxy, err = Server{Underlay: n, Addr: outbound.AddrFrom(netip.MustParseAddrPort(address))}.connect(t.Context())
		return err
	}); err != nil {
		t.Fatal(err)
	}
	defer proxy.Close()
	for socket, want := range map[*outbound.Socket]bool{direct: false, proxy: true} {
		socket.Control(func(fd int) {
			if seconds, err := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT); err != nil || seconds > 0 != want {
				t.Errorf("TCP_DEFER_ACCEPT is %d (%v), want it set: %v", seconds, err, want)
			}
		})
		lab.CheckEcho(t, socket, 100)
	}
}
