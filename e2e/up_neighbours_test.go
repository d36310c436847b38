//go:build linux && hosts

package e2e

import (
	"os/exec"
	"strings"
	"testing"
	"time"

	"tun2proxy/internal/dev/lab"
)

// The tests of `make test-hosts`, whose neighbours are too large or too slow for `make test`.

func TestNeighbourUfw(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	lab.Need(t, "ufw")
	s.Client.Forward()
	guest, ssh := s.Client.Attach("lan", "10.7.0.2/24"), s.Client.ServeTCP(lab.Client4+":22", lab.Echo)
	s.shell(s.Client, "ufw logging off; ufw allow 22/tcp; ufw --force enable")
	leaks := s.watchAllButOutsiders()
	up := s.up("--kill-switch")
	s.wantEverything(s.Client)
	wantRoundTrips(t, s.Outside.Connect(ssh))

	s.applyAdvice(up, guest, "ufw does not forward from lan to tun0")
	wantRoundTrips(t, guest.Connect(systemEcho4), guest.ConnectUDP(systemEcho4))

	s.shell(s.Client, "ufw allow out to "+lab.Proxy4+"; ufw default deny outgoing")
	s.applyAdvice(up, s.Client, "IPv4 self-test failed: ufw stops packets that leave by tun0")
	s.wantEverything(s.Client)
	leaks.None()
}

func TestNeighbourFirewalld(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	lab.NeedRoot(t)
	s.Client.Forward()
	guest, ssh := s.Client.Attach("lan", "10.7.0.2/24"), s.Client.ServeTCP(lab.Client4+":22", lab.Echo)
	s.startBus()
	firewalld := s.Client.Start("firewalld", "--nofork", "--nopid", "--log-file=/run/firewalld.log")
	firewalld.WaitFor("firewalld", func() bool { return s.Client.Run("firewall-cmd", "--state").Status == 0 })
	s.shell(s.Client, "firewall-cmd --permanent --zone=internal --add-interface=lan; firewall-cmd --reload")
	leaks := s.watchAllButOutsiders()
	up := s.up("--kill-switch")
	s.wantEverything(s.Client)
	wantRoundTrips(t, s.Outside.Connect(ssh))
	s.shell(s.Client, "firewall-cmd --reload")
	s.wantEverything(s.Client)

	s.applyAdvice(up, guest, "firewalld does not forward from lan to tun0")
	wantRoundTrips(t, guest.Connect(systemEcho4), guest.ConnectUDP(systemEcho4))

	s.shell(s.Client, `policy() { firewall-cmd --permanent --policy=egress "$@"; }
		firewall-cmd --permanent --new-policy=egress; policy --add-ingress-zone=HOST; policy --add-egress-zone=public; policy --set-target=REJECT
		policy --add-rich-rule='rule family=ipv4 destination address=`+lab.Proxy4+` accept'
		firewall-cmd --permanent --zone=public --add-interface=eth0 --add-interface=tun0; firewall-cmd --reload`)
	s.applyAdvice(up, s.Client, "IPv4 self-test failed: firewalld stops packets that leave by tun0")
	s.wantEverything(s.Client)
	leaks.None()
}

// startPodman returns a way to run it, with an image called "host" that holds socat.
func (s *system) startPodman() (podman func(args ...string) *lab.Process) {
	lab.NeedRoot(s.t)
	s.Client.WriteFile("/etc/containers/storage.conf", "[storage]\ndriver=\"vfs\"\nrunroot=\"/run/containers\"\ngraphroot=\"/run/storage\"\n")
	s.Client.WriteFile("/etc/containers/containers.conf", `[containers]
cgroups="disabled"
default_ulimits=[]
[engine]
cgroup_manager="cgroupfs"
events_logger="none"
runtime="crun"
[network]
network_backend="netavark"
`)
	// crun refuses hybrid cgroups, and aardvark-dns will not start without a syslog socket.
	syslog := s.Client.Start("socat", "-u", "UNIX-RECV:/run/syslog", "/dev/null")
	syslog.WaitFor("its socket", func() bool { return s.Client.Run("test", "-S", "/run/syslog").Status == 0 })
	s.shell(s.Client, `for folder in /var/lib /dev/shm; do mount -t tmpfs none $folder; done; mount -t cgroup2 none /sys/fs/cgroup
		programs="$(which socat)"
		tar -chf /run/image.tar $programs $(ldd $programs | grep -o '/[^ :]*\.so[^ ]*' | sort -u) 2>&1
		`+lab.Need(s.t, "podman")+" import /run/image.tar host 2>&1; podman network create --subnet 10.89.0.0/24 guests")
	s.t.Cleanup(func() { s.Client.Run("podman", "rm", "--all", "--force", "--time=0") })
	return func(args ...string) *lab.Process {
		cmd := exec.Command("podman", append([]string{"run", "--rm", "--interactive", "--network=guests"}, args...)...)
		cmd.Stdin = strings.NewReader("ping")
		return s.Client.StartCommand(cmd)
	}
}

func TestNeighbourPodman(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	podman := s.startPodman()
	server := podman("--name=web", "--publish=8080:80", "host", "socat", "TCP-LISTEN:80,fork", "PIPE")
	server.WaitFor("the published port", func() bool { return tryEcho(s.Outside, "tcp", lab.Client4+":8080", time.Second) == nil })
	leaks := s.watchAllButOutsiders()
	s.up(append(rejectFrom(t, "10.89.0.66"), "--kill-switch")...)

	for _, target := range []string{"TCP4:a.test:7", "UDP4:" + systemEcho4, "TCP4:web:80"} {
		if result := podman("host", "socat", "-t5", "-", target+",readbytes=4").Wait(); result.Stdout != "ping" {
			t.Errorf("%s from a container: %+v", target, result)
		}
	}
	if result := podman("--ip=10.89.0.66", "host", "socat", "-", "TCP4:"+systemEcho4).Wait(); !strings.Contains(result.Stderr, "refused") {
		t.Errorf("a container that a rule rejects gets %+v", result)
	}
	wantRoundTrips(t, s.Outside.Connect(lab.Client4+":8080"))
	leaks.None()
}

func TestNeighbourPodmanRunsTheSidecar(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	podman := s.startPodman()
	s.shell(s.Client, "install -D "+lab.Binary(t)+` /run/tree/usr/bin/tun2proxy; tar -c -C /run/tree -f /run/image.tar .
		podman import --change 'ENTRYPOINT ["/usr/bin/tun2proxy", "container"]' /run/image.tar tun2proxy 2>&1`)
	podman("--name=web", "host", "socat", "TCP-LISTEN:80,fork", "PIPE")
	leaks := s.watchAllButOutsiders()
	tunnel := podman("--name=tunnel", "--cap-drop=ALL", "--cap-add=NET_ADMIN", "--device=/dev/net/tun",
		"--env=PROXY="+s.proxy.URL(), "--env=TUN2PROXY_DNS_SERVER="+lab.DNS4, "tun2proxy")
	tunnel.WaitFor("the health check", func() bool {
		return s.Client.Run("podman", "exec", "tunnel", "/usr/bin/tun2proxy", "health").Status == 0
	})
	s.Client.Output("podman", "run", "--detach", "--name=app", "--network=container:tunnel", "host", "socat", "TCP-LISTEN:80", "PIPE")
	ask := func(target string) string {
		cmd := exec.Command("podman", "exec", "--interactive", "app", "socat", "-t5", "-", target+",readbytes=4,connect-timeout=2")
		cmd.Stdin = strings.NewReader("ping")
		return s.Client.StartCommand(cmd).Wait().Stdout
	}
	for _, target := range []string{"TCP4:a.test:7", "UDP4:" + systemEcho4, "TCP4:web:80"} {
		if got := ask(target); got != "ping" {
			t.Errorf("%s answers %q", target, got)
		}
	}
	s.Client.Output("podman", "kill", "tunnel")
	if tunnel.Wait(); ask("TCP4:"+systemEcho4) != "" {
		t.Error("the application gets out without the tunnel")
	}
	leaks.None()
}
