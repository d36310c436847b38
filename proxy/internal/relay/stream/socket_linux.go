package stream

import (
	"os"
	"time"

	"golang.org/x/sys/unix"

	"tun2proxy/internal/fastpath"
	"tun2proxy/proxy/internal/outbound"
)

// The functions of this file ask the kernel about a socket. Of one that is nil or closed, they know nothing.

// disconnected reports whether s is a TCP socket that the kernel has closed in both directions.
func disconnected(s *outbound.Socket) bool { return s.TCPInfo().State == unix.BPF_TCP_CLOSE }

// pendingError takes the report of a failure, so that no read or write will return it.
func pendingError(s *outbound.Socket) (err error) {
	s.Control(func(fd int) {
		if errno := takeError(fd); errno != 0 {
			err = os.NewSyscallError("connection", errno)
		}
	})
	return err
}

func takeError(fd int) unix.Errno {
	errno, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR) // it cannot fail on an open socket
	return unix.Errno(errno)
}

func socketBacklog(s *outbound.Socket) (backlog fastpath.Backlog) {
	if info := s.TCPInfo(); info.State != unix.BPF_TCP_CLOSE {
		backlog.InFlight = info.Unacked > 0 && info.Snd_wnd > 0
		s.Control(func(fd int) { backlog.Bytes = unacknowledged(fd) })
	}
	return backlog
}

func unacknowledged(fd int) int {
	n, _ := unix.IoctlGetInt(fd, unix.SIOCOUTQ) // it cannot fail on a connected socket
	return n
}

func socketPath(s *outbound.Socket) (time.Duration, uint64) {
	info := s.TCPInfo()
	return time.Duration(info.Rtt) * time.Microsecond, uint64(info.Total_retrans)
}
