package outbound

import "golang.org/x/sys/unix"

// Control calls f with the descriptor, unless s is nil or closed.
func (s *Socket) Control(f func(fd int)) {
	if s == nil {
		return
	}
	if raw, err := s.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

// TCPInfo returns the kernel's view of the connection. It is zero unless s is an open TCP socket.
func (s *Socket) TCPInfo() (info unix.TCPInfo) {
	s.Control(func(fd int) {
		if got, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			info = *got
		}
	})
	return info
}
