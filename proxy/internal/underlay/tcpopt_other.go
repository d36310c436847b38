//go:build !linux

package underlay

import (
	"net"
	"time"
)

func setUserTimeout(*net.TCPConn, time.Duration) {}

func deferHandshakeACK(uintptr) {}
