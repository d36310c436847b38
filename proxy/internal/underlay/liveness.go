package underlay

import (
	"net"
	"time"

	"tun2proxy/proxy/internal/outbound"
)

const (
	// The system's own keep-alive settings.
	usualInterval, usualProbes = 75 * time.Second, 9
	// giveUpAfter is how long a peer that datagrams depend on may stay silent.
	giveUpAfter = 5 * time.Second
)

// keepAlive leaves to the system what it can, since each field that is set costs a system call.
func (n *Dialer) keepAlive() net.KeepAliveConfig {
	probes := net.KeepAliveConfig{Enable: n.KeepAlive > 0, Idle: n.KeepAlive, Interval: -1, Count: -1}
	if n.KeepAlive < usualInterval {
		probes.Interval = n.KeepAlive
	}
	return probes
}

// ProbeOften turns keep-alive probes every second on, or back to the usual ones. A peer that has
// restarted answers the first with a reset, and one that has gone is given up within seconds.
func (n *Dialer) ProbeOften(s outbound.Stream, on bool) {
	probes := net.KeepAliveConfig{Enable: n.KeepAlive > 0, Idle: n.KeepAlive, Interval: min(n.KeepAlive, usualInterval), Count: usualProbes}
	if on {
		probes = net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second, Count: int(giveUpAfter / time.Second)}
	}
	if tcp := tcpBeneath(s); tcp != nil {
		_ = tcp.SetKeepAliveConfig(probes) // it fails only on a connection that has ended
	}
}

// GiveUpEarly makes a connection fail within seconds if its data goes unacknowledged, where the
// system allows. Retransmissions would otherwise back off to minutes.
func GiveUpEarly(s outbound.Stream) { setUserTimeout(outbound.Carrier(s), giveUpAfter) }

func tcpBeneath(s outbound.Stream) (tcp *net.TCPConn) {
	if socket := outbound.Carrier(s); socket != nil {
		tcp, _ = socket.Conn.(*net.TCPConn)
	}
	return tcp
}
