package stack

import (
	"errors"
	"net/netip"

	"tun2proxy/internal/parallel"
	"tun2proxy/stack/internal/stats"
	"tun2proxy/stack/internal/tcp"
	"tun2proxy/stack/internal/wire"
)

// A reader is the state of the goroutine that reads the link.
type reader struct {
	*Stack
	now     tcp.Time
	ip      wire.IP
	segment wire.Segment
	// What the batch has gathered, to be finished with at its end.
	touched   []*Conn
	datagrams []Datagram
}

func (r *reader) batch(packets []Packet) {
	r.now = r.Stack.now()
	size := 0
	for i := range packets {
		size += len(packets[i].Bytes)
		r.packet(&packets[i])
	}
	r.stats.Add(stats.PacketsReceived, len(packets))
	r.stats.Add(stats.BytesReceived, size)
	r.flushDatagrams()
	r.endBatch()
}

// endBatch finishes the connections that have little to pass on, and then the others side by side.
func (r *reader) endBatch() {
	bulk := r.touched[:0]
	for _, c := range r.touched {
		if len(r.touched) > 1 && c.hasBulkUpload() {
			bulk = append(bulk, c)
		} else {
			c.endBatch()
		}
	}
	if len(bulk) > 0 {
		parallel.Each(bulk, parallel.Threads(), (*Conn).endBatch)
	}
	clear(r.touched)
	r.touched = r.touched[:0]
}

func (r *reader) packet(p *Packet) {
	if !r.parse(p.Bytes) {
		return
	}
	if r.ip.Fragmented {
		whole := r.fragments.add(r.now, &r.ip)
		if whole == nil || !r.parse(whole) {
			return
		}
		if r.ip.Fragmented {
			r.stats.Inc(stats.IPFragmentsMalformed) // a fragment inside fragments
			return
		}
		p = &Packet{Bytes: whole}
	}
	switch r.ip.Protocol {
	case wire.ProtoTCP:
		r.takeTCP(p)
	case wire.ProtoUDP:
		r.takeUDP(p)
	case wire.ICMPFor(r.ip.Src):
		r.takeICMP()
	case wire.ProtoNone:
	default:
		r.stats.Inc(stats.IPUnknownProtocol)
		r.sendICMPError(&r.ip, r.ip.UnknownProtocol())
	}
}

// parse reads b into r.ip, and reports whether it is a packet for us.
func (r *reader) parse(b []byte) bool {
	err := r.ip.Parse(b)
	addressed := unicast(r.ip.Src) && unicast(r.ip.Dst)
	switch {
	case err != nil:
		r.stats.Inc(stats.IPMalformed)
		if problem, ok := errors.AsType[*wire.Problem](err); ok && addressed {
			r.sendICMPError(&r.ip, problem.Message)
		}
	case !addressed:
		r.stats.Inc(stats.IPBadAddress)
	}
	return err == nil && addressed
}

// unicast reports whether addr can be one host's on a link (RFC 1122 §3.2.1.3, RFC 4291 §2.5).
func unicast(addr netip.Addr) bool {
	return (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast()) && !addr.Is4In6()
}

// countFault counts a transport header that did not parse.
func (r *reader) countFault(err error, badChecksum, malformed stats.Counter) {
	if errors.Is(err, wire.ErrChecksum) {
		r.stats.Inc(badChecksum)
	} else {
		r.stats.Inc(malformed)
	}
}
