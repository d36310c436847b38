//go:build linux

package e2e

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"golang.org/x/sync/errgroup"

	"tun2proxy/internal/dev/lab"
)

// mockSOCKS starts the usual mock proxy and returns the flags that use it.
func mockSOCKS(l *lab.Lab, flags ...string) []string {
	return append(flags, "--proxy", l.Proxy.SOCKS5(lab.Proxy4+":1080", lab.Script{}).URL())
}

func directFlags(flags ...string) []string {
	return append(flags, "--proxy", "direct://", "--interface", "eth0")
}

// onEveryPath runs a test through each kind of upstream, and once without offload.
func onEveryPath(t *testing.T, test func(*testing.T, *lab.Lab)) {
	t.Parallel()
	for name, flags := range map[string]func(*lab.Lab) []string{
		"socks5": func(l *lab.Lab) []string { return mockSOCKS(l) },
		"plain":  func(l *lab.Lab) []string { return mockSOCKS(l, "--offload=false") },
		"direct": func(*lab.Lab) []string { return directFlags() },
		"http": func(l *lab.Lab) []string {
			return []string{"--proxy", l.Proxy.HTTPProxy(lab.Proxy4+":8080", lab.Script{}).URL()}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			l.Client.Tunnel(flags(l)...)
			test(t, l)
		})
	}
}

// bothEnds returns the two ends of a new connection from a host to Dest.
func bothEnds(t *testing.T, l *lab.Lab, from *lab.Host, ip string) (client, server *net.TCPConn) {
	t.Helper()
	listener := l.Dest.Listen(net.JoinHostPort(ip, "0"))
	client = from.Connect(listener.Addr().String())
	deadline := time.Now().Add(lab.Timeout)
	_ = listener.SetDeadline(deadline)
	server, err := listener.AcceptTCP()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	_ = server.SetDeadline(deadline)
	return client, server
}

// eitherWay runs a test once with each end of a connection in the first role.
func eitherWay(t *testing.T, l *lab.Lab, test func(a, b *net.TCPConn)) {
	t.Helper()
	client, server := bothEnds(t, l, l.Client, lab.Dest4)
	test(client, server)
	client, server = bothEnds(t, l, l.Client, lab.Dest6)
	test(server, client)
}

// transferPattern moves size bytes and compares every one.
func transferPattern(t *testing.T, from, to net.Conn, size int64) {
	t.Helper()
	sent := make(chan error, 1)
	go func() { sent <- lab.SendPattern(from, size) }()
	err := lab.ReceivePattern(to, size)
	if err != nil {
		_ = from.Close()
	}
	if err := errors.Join(err, <-sent); err != nil {
		t.Fatalf("from %v to %v: %v", from.LocalAddr(), to.LocalAddr(), err)
	}
}

func wantEOF(t *testing.T, conn net.Conn) {
	t.Helper()
	if n, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("read %d bytes and error %v, want a clean end", n, err)
	}
}

func TestCurlThroughRealProxies(t *testing.T) {
	t.Parallel()
	var file bytes.Buffer
	_ = lab.SendPattern(&file, 4<<20)
	sum := sha256.Sum256(file.Bytes())
	for name, start := range map[string]func(*lab.Lab) string{
		"dante":      (*lab.Lab).Dante,
		"microsocks": (*lab.Lab).Microsocks,
		"tinyproxy":  (*lab.Lab).Tinyproxy,
		"squid":      func(l *lab.Lab) string { return l.Squid("") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			leaks := l.WatchLeaks()
			l.Client.Tunnel("--proxy", start(l))
			l.Dest.ServeWeb(":80", func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodGet {
					_, _ = w.Write(file.Bytes())
					return
				}
				hash := sha256.New()
				_, _ = io.Copy(hash, r.Body)
				fmt.Fprintf(w, "%x", hash.Sum(nil))
			})
			for _, site := range []string{"http://" + lab.Dest4, "http://[" + lab.Dest6 + "]"} {
				path := filepath.Join(lab.TempDir(t), "file")
				l.Client.Output("curl", "-fsS", "-o", path, site)
				if got, _ := os.ReadFile(path); sha256.Sum256(got) != sum {
					t.Errorf("the download from %s differs (%d bytes)", site, len(got))
				}
				if got := l.Client.Output("curl", "-fsS", "-T", path, site); got != fmt.Sprintf("%x", sum) {
					t.Errorf("the upload to %s has checksum %s", site, got)
				}
			}
			leaks.None()
		})
	}
}

func TestManyBulkStreamsAtOnceStayWhole(t *testing.T) { onEveryPath(t, transferManyAtOnce) }

func TestManyEncryptedStreamsAtOnceStayWhole(t *testing.T) {
	t.Parallel()
	for _, scheme := range []string{"https", "ss"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			l.Client.Tunnel("--proxy", l.Upstream(scheme).URL)
			transferManyAtOnce(t, l)
		})
	}
}

func transferManyAtOnce(t *testing.T, l *lab.Lab) {
	const streams, size = 8, 4 << 20
	var conns []net.Conn
	for range streams {
		client, server := bothEnds(t, l, l.Client, lab.Dest4)
		conns = append(conns, client, server)
	}
	var transfers errgroup.Group
	for _, conn := range conns {
		transfers.Go(func() error { return lab.SendPattern(conn, size) })
		transfers.Go(func() error { return lab.ReceivePattern(conn, size) })
	}
	if err := transfers.Wait(); err != nil {
		t.Error(err)
	}
}

func TestAnswerFollowsHalfClose(t *testing.T) {
	onEveryPath(t, func(t *testing.T, l *lab.Lab) {
		eitherWay(t, l, func(asker, answerer *net.TCPConn) {
			transferPattern(t, asker, answerer, 100_000)
			_ = asker.CloseWrite()
			wantEOF(t, answerer)
			transferPattern(t, answerer, asker, 10_000_000)
			_ = answerer.Close()
			wantEOF(t, asker)
		})
	})
}

func TestResetArrivesAsReset(t *testing.T) {
	onEveryPath(t, func(t *testing.T, l *lab.Lab) {
		eitherWay(t, l, func(sender, receiver *net.TCPConn) {
			go func() {
				_ = lab.SendPattern(sender, 1_000_000)
				lab.Reset(sender)
			}()
			if n, err := io.Copy(io.Discard, receiver); !errors.Is(err, unix.ECONNRESET) {
				t.Errorf("%v read %d bytes and error %v, want a reset", receiver.LocalAddr(), n, err)
			}
		})
	})
}

func TestOneConnectionCrossesTheSequenceWrap(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Client.TunnelWith(lab.ReleaseBinary(t), directFlags()...)
	// The kernel splices this echo, which keeps it cheap under the race detector.
	echo := l.Dest.ServeTCP(lab.Dest4+":7", func(conn *net.TCPConn) { _, _ = io.Copy(conn, conn) })
	conn := l.Client.Connect(echo)
	_ = conn.SetDeadline(time.Now().Add(5 * lab.Timeout))
	lab.CheckEcho(t, conn, 4<<30+1<<20)
}

func TestIdleConnectionIsLeftInPeace(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Client.Tunnel(mockSOCKS(l)...)
	client, server := bothEnds(t, l, l.Client, lab.Dest4)
	transferPattern(t, client, server, 1)
	time.Sleep(3 * time.Second) // for delayed acknowledgements
	upstream, device := l.Gateway.Watch("cli"), l.Client.Watch(lab.Device)
	time.Sleep(14 * time.Second) // past the 15 s at which Go probes by default
	upstream.None()
	device.None()
	transferPattern(t, client, server, 1)
	transferPattern(t, server, client, 1)
}

func TestKeepAliveProbesBothSidesAndSparesHalfClosedConnections(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Client.Tunnel(mockSOCKS(l, "--keep-alive", "1s")...)
	client, server := bothEnds(t, l, l.Client, lab.Dest4)
	_ = client.CloseWrite()
	wantEOF(t, server)
	upstream, device := l.Gateway.Watch("cli"), l.Client.Watch(lab.Device)
	lab.Eventually(t, "probes on both sides", func() bool { return len(upstream.Packets()) >= 5 && len(device.Packets()) >= 5 })
	transferPattern(t, server, client, 1<<20)
}

func TestBannerSurvivesEveryFormOfReply(t *testing.T) {
	t.Parallel()
	const banner, granted = "SSH-2.0-lab\r\n", "\x05\x00\x00\x01\x00\x00\x00\x00\x00\x00"
	type starter func(*lab.Host, string, lab.Script) *lab.Mock
	socks, connect := starter((*lab.Host).SOCKS5), starter((*lab.Host).HTTPProxy)
	for name, c := range map[string]struct {
		start starter
		reply string
	}{
		"SOCKS5":         {socks, granted},
		"SOCKS5 by name": {socks, "\x05\x00\x00\x03\x05proxy\x00\x00"},
		"HTTP 1.1":       {connect, "HTTP/1.1 200 OK\r\n\r\n"},
		"HTTP 1.0":       {connect, "HTTP/1.0 200 Connection established\r\nProxy-agent: lab\r\n\r\n"},
		"chunked":        {connect, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"},
		"with a length":  {connect, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			const whole, byteByByte, cutOff = lab.Dest4 + ":1", lab.Dest4 + ":2", lab.Dest4 + ":3"
			proxy := c.start(l.Proxy, lab.Proxy4+":1080", lab.Script{Handle: func(x *lab.Exchange) {
				switch x.Target {
				case whole:
					_, _ = io.WriteString(x.Conn, c.reply+banner)
				case byteByByte:
					for _, b := range []byte(c.reply + banner) {
						_, _ = x.Conn.Write([]byte{b})
						time.Sleep(time.Millisecond)
					}
				case cutOff:
					_, _ = io.WriteString(x.Conn, c.reply[:len(c.reply)-2])
				}
			}})
			l.Client.Tunnel("--proxy", proxy.URL())
			for _, target := range []string{whole, byteByByte} {
				var got strings.Builder
				if _, err := io.Copy(&got, l.Client.Connect(target)); got.String() != banner || err != nil {
					t.Errorf("%s: read %q and error %v", target, got.String(), err)
				}
			}
			wantConnectError(t, l.Client, cutOff, unix.ECONNREFUSED)
		})
	}
}
