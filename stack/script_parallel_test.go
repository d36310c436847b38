package stack

import (
	"bytes"
	"runtime"
	"testing"
	"testing/synctest"
)

// A gatedSocket holds each write until its gate opens.
type gatedSocket struct {
	failedSocket
	gate    chan struct{}
	writing chan struct{}
	got     []byte
}

func (s *gatedSocket) Send(bufs [][]byte) (int, error) {
	s.writing <- struct{}{}
	<-s.gate
	all := bytes.Join(bufs, nil)
	s.got = append(s.got, all...)
	return len(all), nil
}

func TestBulkUploadsOfABatchAreWrittenSideBySideAndAfterSmallOnes(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	play(t, func(first *peer) {
		sizes := []int{40_000, 40_000, 1000}
		sockets := make([]gatedSocket, len(sizes))
		var batch []Packet
		for i, p := range []*peer{first, first.newPeer(first.port + 1), first.newPeer(first.port + 2)} {
			p.open(seg{})
			sockets[i] = gatedSocket{gate: make(chan struct{}), writing: make(chan struct{}, 1)}
			p.conn.Splice(&sockets[i], nil)
			for seq := 1; seq < sizes[i]; seq += 1000 {
				batch = append(batch, Packet{Bytes: p.encode(seg{flags: ACK | PSH, seq: seq, len: 1000})})
			}
		}
		writing := func() [3]int {
			synctest.Wait()
			return [3]int{len(sockets[0].writing), len(sockets[1].writing), len(sockets[2].writing)}
		}
		first.link.in <- batch // inject would take the buffers back while the batch is held up
		atFirst := writing()
		close(sockets[2].gate)
		afterTheSmall := writing()
		close(sockets[0].gate)
		close(sockets[1].gate)
		first.ignore()

		wantEqual(t, "the writes begun at first", atFirst, [3]int{0, 0, 1})
		wantEqual(t, "the writes begun after the small one", afterTheSmall, [3]int{1, 1, 1})
		for i, size := range sizes {
			first.check(bytes.Equal(sockets[i].got, streamBytes(1, size)), "a socket has got the wrong bytes")
		}
	})
}
