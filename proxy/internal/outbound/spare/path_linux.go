package spare

import (
	"time"

	"tun2proxy/proxy/internal/outbound"
)

// kernelPath finds no distance for a Unix socket.
func kernelPath(stream outbound.Stream) (p path, ok bool) {
	socket := outbound.Carrier(stream)
	info := socket.TCPInfo()
	return path{time.Duration(info.Min_rtt) * time.Microsecond, info.Unacked > 0}, socket != nil
}
