//go:build !linux

package underlay

import (
	"time"

	"tun2proxy/proxy/internal/outbound"
)

func setUserTimeout(*outbound.Socket, time.Duration) {}

func deferHandshakeACK(uintptr) {}
