package underlay

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

func setUserTimeout(tcp *net.TCPConn, limit time.Duration) {
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // these fail only on a connection that has ended
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
		})
	}
}

// deferHandshakeACK lets the last ACK of the handshake ride on the first data, which saves a packet and
// the server a wake-up. That is what the option means on a socket that connects. If no data follows,
// the ACK leaves after 200 ms.
func deferHandshakeACK(fd uintptr) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT, 1) // the connection works without
}
