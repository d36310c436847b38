package underlay

import (
	"time"

	"golang.org/x/sys/unix"

	"tun2proxy/proxy/internal/outbound"
)

func setUserTimeout(socket *outbound.Socket, limit time.Duration) {
	socket.Control(func(fd int) { // it fails only on a Unix socket, which needs none
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
	})
}

// deferHandshakeACK lets the last ACK of the handshake ride on the first data, which saves a packet and
// the server a wake-up. That is what the option means on a socket that connects. If no data follows,
// the ACK leaves after 200 ms.
func deferHandshakeACK(fd uintptr) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT, 1) // the connection works without
}
