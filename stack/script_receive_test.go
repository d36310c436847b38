package stack

import (
	"io"
	"slices"
	"syscall"
	"testing"
	"time"
)

func smallBuffer() scene { return scene{Options: Options{ReceiveBuffer: 8000}} }

// fillWindow sends segments of a size until the window is shut, and checks that its edge stays put.
func (p *peer) fillWindow(size int) {
	p.Helper()
	for edge := 1 + p.open(seg{}).win; p.seq < edge; {
		p.data(p.seq, min(p.seq+size, edge))
		wantEqual(p, "the window's edge", p.seq+max(0, p.wantACK(p.seq).win), edge)
	}
}

func TestOneACKServesAWholeBatch(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		var batch []seg
		for i := range 20 {
			batch = append(batch, seg{flags: ACK | PSH, seq: 1 + 1000*i, len: 1000})
		}
		p.send(batch...)
		p.wantACK(20001)
		p.read(20000)
	})
}

func TestEverySecondFullSegmentIsAcknowledged(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		for seq := 1; seq < 6000; seq += 2000 {
			p.send(seg{flags: ACK, seq: seq, len: 1000})
			p.send(seg{flags: ACK, seq: seq + 1000, len: 1000})
			p.wantACK(seq + 2000)
		}
		p.send(seg{flags: ACK, seq: 6001, len: 1000})
		p.read(7000) // without waiting for a push
		p.awaitBetween(ms, 200*ms)
		p.wantACK(7001)
		p.wait(day)
	})
}

func TestACKRidesOnAQuickAnswer(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		p.data(1, 11)
		p.wantACK(11)
		for n := 1; n < 40; n += 10 {
			p.write(10)
			p.want(seg{flags: ACK, seq: n, len: 10, ack: n + 10})
			p.acked = n + 10
			p.data(n+10, n+20)
		}
		p.awaitBetween(ms, 200*ms) // no answer comes this time
		p.wantACK(51)
	})
}

func TestACKOfAFINRidesOnOursIfAnswersHaveBeenQuick(t *testing.T) {
	playEach(t, scene{}, map[string]bool{"the user closes": true, "the user stays silent": false}, func(p *peer, closes bool) {
		p.open(seg{})
		p.data(1, 11)
		p.wantACK(11)
		p.write(10)
		p.want(seg{flags: ACK, seq: 1, len: 10, ack: 11})
		p.acked = 11
		p.fin()
		p.wantNothing()
		if closes {
			p.must(p.conn.CloseWrite())
			p.want(seg{flags: FIN | ACK, seq: 11, ack: 12})
			return
		}
		p.awaitBetween(ms, 200*ms)
		p.wantACK(12)
	})
}

func TestGapsAreAcknowledgedAtOnce(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		p.send(seg{flags: ACK, seq: 1001, len: 1000}, seg{flags: ACK, seq: 2001, len: 1000}, seg{flags: ACK, seq: 4001, len: 1000})
		window := p.wantACK(1).win
		for range 2 {
			p.want(seg{flags: ACK, seq: 1, ack: 1, win: window}) // or the peer would not count it
		}
		p.wantNothingToRead()
		p.send(seg{flags: ACK, seq: 1, len: 1000})
		p.wantACK(3001)
		p.send(seg{flags: ACK, seq: 3001, len: 1000})
		p.wantACK(5001)
		p.read(5000)
	})
}

func TestOverlappingDataIsDeliveredOnce(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		for _, step := range [][3]int{{101, 201, 1}, {301, 401, 1}, {151, 351, 1}, {1, 51, 51}, {21, 121, 401}, {1, 501, 501}, {1, 501, 501}} {
			p.data(step[0], step[1])
			p.wantACK(step[2])
		}
		p.read(500)
		p.wantNothingToRead()
	})
}

func TestFINWaitsForMissingData(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		p.send(seg{flags: ACK | FIN, seq: 101, len: 100})
		p.wantACK(1)
		p.wantState("ESTABLISHED")
		p.wantNothingToRead()
		p.data(1, 101)
		p.wantACK(202)
		p.read(200)
		p.wantReadError(io.EOF)
	})
}

func TestSACKBlocksCoverTheFIN(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{sackOK: true})
		p.send(seg{flags: ACK | FIN, seq: 301})
		p.wantACK(1, 301, 302)
		p.send(seg{flags: ACK | FIN, seq: 201, len: 100})
		p.wantACK(1, 301, 302, 201, 302)
		p.send(seg{flags: ACK | FIN, seq: 51, len: 50}) // a second FIN is none
		p.wantACK(1, 51, 101, 201, 302)
		p.data(1, 51)
		p.wantACK(101, 201, 302)
		p.data(101, 201)
		p.wantACK(302)
		p.read(300)
		p.wantReadError(io.EOF)
	})
}

func TestWhatLiesBeyondTheWindowIsCutOff(t *testing.T) {
	smallBuffer().play(t, func(p *peer) {
		p.open(seg{})
		p.send(seg{flags: ACK | FIN, seq: 1, len: 8010})
		p.want(seg{flags: ACK, seq: 1, ack: 8001, win: zero})
		p.wantState("ESTABLISHED")
	})
}

func TestWindowClosesWhenTheUserStopsReading(t *testing.T) {
	playEach(t, smallBuffer(), map[string]int{"small": 77, "full": 1000, "large": 3000}, func(p *peer, size int) {
		p.fillWindow(size)
		for _, probe := range []seg{{flags: ACK, seq: 8000}, {flags: ACK, seq: 8001, len: 1}} {
			p.wait(time.Hour)
			p.send(probe)
			p.want(seg{flags: ACK, seq: 1, ack: 8001, win: zero})
		}
	})
}

func TestWindowReopensOnlyByAFullSegment(t *testing.T) {
	smallBuffer().play(t, func(p *peer) {
		p.fillWindow(1000)
		p.read(999)
		p.send(seg{flags: ACK, seq: 8000})
		p.want(seg{flags: ACK, seq: 1, win: zero})
		p.read(1)
		p.want(seg{flags: ACK, seq: 1, ack: 8001, win: 1000})
	})
}

func TestWindowStaysOpenWhileTheUserKeepsUp(t *testing.T) {
	smallBuffer().play(t, func(p *peer) {
		p.open(seg{})
		for range 50 {
			p.data(p.seq, p.seq+700)
			wantBetween(p, "the window", p.wantACK(p.seq).win, 6000, 8000)
			p.read(700)
		}
	})
}

func TestClosedWindowStillAdmitsACKsUrgencyAndResets(t *testing.T) {
	smallBuffer().play(t, func(p *peer) {
		p.fillWindow(1000)
		p.write(10)
		p.wantData(1, 11)
		p.send(seg{flags: ACK | URG, seq: 8001, ack: 11, urgent: 5})
		status := p.conn.Status()
		wantEqual(p, "the unacknowledged data", status.Unacknowledged, 0)
		wantEqual(p, "the urgent data", status.Urgent, 8005)
		p.send(seg{flags: RST, seq: 8001, len: 10})
		p.read(8000)
		p.wantReadError(syscall.ECONNRESET)
	})
}

func TestWindowGrowsWithTheFlowAndNotWithoutAReader(t *testing.T) {
	scene{family: 4}.play(t, func(p *peer) {
		p.open(seg{shift: zero})
		p.data(1, 2)
		first := p.wantACK(2).win << p.shift
		round := func() (window int) {
			p.wait(roundTrip)
			for end := p.seq + first*3/4; p.seq < end; {
				p.data(p.seq, min(p.seq+60000, end))
				window = p.wantACK(p.seq).win << p.shift
			}
			return window
		}
		wantBetween(p, "the window without a reader", round(), 0, first/4+8<<p.shift) // each ACK rounds up
		p.read(p.seq - 1)
		p.wantACK(p.seq)
		wantBetween(p, "the buffer with one", round()+p.conn.Status().Unread, first*3/2, 32<<20)
	})
}

func TestSuperPacketIsOneSegmentAndNeedsNoChecksum(t *testing.T) {
	scene{LinkInfo: LinkInfo{TCPOffload: true}}.play(t, func(p *peer) {
		p.open(seg{})
		ip := p.segment(seg{flags: ACK, seq: 1, len: 60000})
		ip.payload[16]++
		p.injectBatch(Packet{Bytes: p.encodeIP(ip), SegmentSize: 1000})
		p.wantCount("tcp_checksum_errors", 1)
		p.injectBatch(Packet{Bytes: p.encodeIP(ip), SegmentSize: 1000, Summed: true})
		p.wantACK(60001)
		p.read(60000)
	})
}

// The examples of RFC 2018 §7 and RFC 2883 §4 have this form.
func TestSACKAndDSACKBlocks(t *testing.T) {
	type step struct {
		from, to, ack int
		sack          []int
	}
	playEach(t, scene{}, map[string][]step{
		"one block grows": {
			{101, 201, 1, []int{101, 201}}, {201, 301, 1, []int{101, 301}}, {1, 101, 301, nil},
		},
		"the latest block leads": {
			{101, 201, 1, []int{101, 201}},
			{501, 601, 1, []int{501, 601, 101, 201}},
			{301, 401, 1, []int{301, 401, 501, 601, 101, 201}},
			{201, 301, 1, []int{101, 401, 501, 601}},
			{1, 101, 401, []int{501, 601}},
		},
		"a duplicate is reported once": {
			{1, 101, 101, nil}, {101, 201, 201, nil}, {1, 101, 201, []int{1, 101}}, {201, 301, 301, nil},
		},
		"a duplicate below the gap": {
			{1, 101, 101, nil}, {201, 301, 101, []int{201, 301}}, {1, 101, 101, []int{1, 101, 201, 301}},
		},
		"a duplicate above the gap": {
			{101, 301, 1, []int{101, 301}},
			{401, 501, 1, []int{401, 501, 101, 301}},
			{201, 301, 1, []int{201, 301, 101, 301, 401, 501}},
		},
		"a partial duplicate": {
			{1, 101, 101, nil}, {51, 201, 201, []int{51, 101}},
		},
		"only the first duplicate part": {
			{101, 201, 1, []int{101, 201}}, {301, 401, 1, []int{301, 401, 101, 201}}, {1, 401, 401, []int{101, 201}},
		},
	}, func(p *peer, steps []step) {
		p.open(seg{sackOK: true})
		for _, s := range steps {
			p.data(s.from, s.to)
			p.wantACK(s.ack, s.sack...)
		}
	})
}

func TestAsManySACKBlocksAsFit(t *testing.T) {
	type room struct{ ts, blocks int }
	playEach(t, scene{}, map[string]room{"alone": {0, 4}, "beside timestamps": {1, 3}}, func(p *peer, c room) {
		p.open(seg{sackOK: true, ts: c.ts})
		var edges []int
		for from := 101; from < 700; from += 100 {
			p.data(from, from+10)
			edges = slices.Insert(edges, 0, from, from+10)
			p.wantACK(1, edges[:min(len(edges), 2*c.blocks)]...)
		}
	})
}

func TestFINIsBelievedOnlyAtTheEndOfTheData(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		p.data(201, 301)
		p.wantACK(1)
		p.send(seg{flags: ACK | FIN, seq: 1, len: 100}) // data is known to follow
		p.wantACK(101)
		p.send(seg{flags: ACK | FIN, seq: 401})
		p.wantACK(101)
		p.send(seg{flags: ACK | FIN, seq: 451}) // the first one stands
		p.wantACK(101)
		p.data(101, 501)
		p.wantACK(402)
		p.read(400)
		p.wantReadError(io.EOF)
	})
}

func TestWindowUpdateWaitsUntilItWouldDoubleTheWindow(t *testing.T) {
	smallBuffer().play(t, func(p *peer) {
		p.open(seg{})
		p.data(1, 6001)
		p.want(seg{flags: ACK, seq: 1, win: 2000})
		p.read(1999)
		p.wantNothing()
		p.read(1)
		p.want(seg{flags: ACK, seq: 1, win: 4000})
		p.fin()
		p.wantACK(6002)
		p.read(4000) // a peer that has finished needs none
	})
}

func TestACKDelayCountsFromTheFirstSegmentAndEndsTheInteractiveMode(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		p.data(1, 11)
		p.wantACK(11)
		p.write(10)
		p.wantData(1, 11)
		p.data(11, 21)
		p.wait(4 * ms)
		p.data(21, 31)
		p.wait(6 * ms)
		p.wantACK(31)
		p.ack(11)
		p.wait(20 * ms)
		p.write(10) // too late to be an answer
		p.wantData(11, 21)
		p.data(31, 41)
		p.wantACK(41)
	})
}

func TestRepeatedPartIsAcknowledgedAtOnce(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{})
		p.send(seg{flags: ACK, seq: 1, len: 500})
		p.wantACK(501)
		p.send(seg{flags: ACK, seq: 401, len: 1000})
		p.wantACK(1401)
	})
}

func TestReceiveWindowFollowsTheShortestRoundTripSeen(t *testing.T) {
	scene{family: 4}.play(t, func(p *peer) {
		p.open(seg{shift: zero, ts: 1})
		for range 10 { // this rate would need 900 kB at the handshake's round trip
			p.data(p.seq, p.seq+60000)
			p.read(60000)
			for len(p.pending()) > 0 {
				p.next()
			}
			p.wait(20 * ms)
		}
		wantBetween(p, "the window", p.conn.Status().ReceiveWindow, 180_000, 360_000)
	})
}

func TestWindowGrowsByWhatIsSACKed(t *testing.T) {
	playEach(t, scene{}, map[string]int{"with SACK": 5120, "without": 0}, func(p *peer, growth int) {
		p.open(seg{shift: zero, sackOK: growth > 0})
		p.send(seg{flags: ACK, seq: 0})
		before := p.wantACK(1).win
		p.data(1001, 6121)
		wantEqual(p, "the growth of the window", (p.next().win-before)<<p.shift, growth)
	})
}

func TestTinyWindowReopensByHalfTheBuffer(t *testing.T) {
	scene{Options: Options{ReceiveBuffer: 600}}.play(t, func(p *peer) {
		p.open(seg{})
		p.data(1, 601)
		p.want(seg{flags: ACK, seq: 1, win: zero})
		p.read(299)
		p.wantNothing()
		p.read(1)
		p.want(seg{flags: ACK, seq: 1, win: 300})
	})
}

func TestDataThatEndsAtTheFINIsNoSecondFIN(t *testing.T) {
	play(t, func(p *peer) {
		p.open(seg{sackOK: true})
		p.send(seg{flags: ACK | FIN, seq: 201})
		p.wantACK(1, 201, 202)
		p.data(101, 201)
		p.wantACK(1, 101, 202)
	})
}

func TestReorderedDataThatWaitsForTheUserHoldsAtMostTwiceItsSize(t *testing.T) {
	playEach(t, scene{family: 4}, map[string]int{"small": 100, "most of a chunk": 1000, "full": 1448}, func(p *peer, size int) {
		p.open(seg{sackOK: true, shift: 7})
		for p.seq < 128_000 {
			gap := p.seq
			p.data(gap+size, gap+2*size)
			p.wantACK(gap, gap+size, gap+2*size)
			p.data(gap, gap+size)
			p.wantACK(p.seq)
		}
		unread := p.seq - 1
		wantBetween(p, "the memory held", p.count("tcp_buffer_bytes_now"), unread, 2*unread)
		p.read(unread)
		p.ignore()
	})
}
