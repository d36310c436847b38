//go:build linux && vm

package vm

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"tun2proxy/internal/dev/lab"
)

const (
	configPath = "/etc/tun2proxy/config.yaml"

	withoutKillSwitch = "proxy: socks5://" + lab.Proxy4 + ":1080\ndns: {server: " + lab.DNS4 + "}\nloglevel: error\n"
	withKillSwitch    = withoutKillSwitch + "route: {kill-switch: true}\n"
	withTypo          = withoutKillSwitch + "route: {kill-swich: true}\n"
)

// senderUnit starts before anything else does, and runs until the last processes are killed.
const senderUnit = `[Unit]
DefaultDependencies=no
[Service]
ExecStart=/usr/local/bin/probe send /dev/ttyS1
[Install]
WantedBy=sysinit.target`

func TestService(t *testing.T) {
	g := boot(t)
	g.write("/etc/systemd/system/sender.service", senderUnit)
	g.write("/etc/systemd/system/tun2proxy.service.d/slow.conf", "[Unit]\nJobRunningTimeoutSec=600")
	// Its rules are flushed when it starts and stops.
	g.run("systemctl enable --now sender nftables; useradd --create-home alice")
	login := g.allowSSH()
	for _, s := range []struct {
		name  string
		steps func(*service)
	}{
		{"control", testLeaksWithoutTheKillSwitch},
		{"restart", testRestart},
		{"upgrade", testUpgrade},
		{"upgrade-from-0.1.0", testUpgradeFromTheFirstRelease},
		{"crash-loop", testCrashLoop},
		{"invalid-file", testInvalidFile},
		{"reboot", testReboot},
		{"reboot-with-invalid-file", testRebootWithAnInvalidFile},
		{"resolved-first", testResolvedStartsFirst},
		{"resolved-restarts", testResolvedRestarts},
		{"lifting", testWhatLiftsTheKillSwitch},
		{"ordinary-user", testOrdinaryUser},
	} {
		g.scenario(s.name, func(g *guest) { s.steps(&service{g, login}) })
	}
}

// A service is the guest with the package.
type service struct {
	*guest
	login *ssh.ClientConfig
}

// start brings up the new package's service, whatever an earlier scenario has left.
func (s *service) start(config string) {
	s.t.Helper()
	s.configure(config)
	s.run(`if rm /etc/systemd/system/*.service.d/scenario.conf; then systemctl daemon-reload; fi
		[ -e /lib/systemd/system/tun2proxy-kill-switch.service ] || dpkg --install /mnt/new.deb
		systemctl is-enabled tun2proxy || systemctl enable tun2proxy; systemctl restart tun2proxy`)
	s.wantProxied()
}

func (s *service) startFirstRelease(config string) {
	s.t.Helper()
	s.run("dpkg --purge tun2proxy; dpkg --install /mnt/released.deb")
	s.configure(config)
	s.run("systemctl enable --now tun2proxy")
	s.wantProxied()
}

// override adds a drop-in to a service until the next scenario.
func (s *service) override(name, lines string) {
	s.t.Helper()
	s.write("/etc/systemd/system/"+name+".service.d/scenario.conf", lines)
}

func (s *service) configure(config string) {
	s.t.Helper()
	s.write(configPath, config)
	s.run("chmod 600 " + configPath)
}

// wantProxied asks through nss-resolve, with an empty cache.
func (s *service) wantProxied() {
	s.t.Helper()
	s.waitFor("tun2proxy status; resolvectl flush-caches; curl -sS -m 20 web.test | grep -x '" + proxied + "'")
	s.want("curl -sS "+lanWeb, "from "+lab.Client4)
}

// wantClosed checks what must and must not work while only the kill switch is there.
func (s *service) wantClosed() {
	s.t.Helper()
	s.waitFor("journalctl -b -u tun2proxy -n 20 | grep 'network is closed.*systemctl stop tun2proxy'")
	s.waitFor("curl -sS -m 20 " + lanWeb)
	s.run("! curl -sS -m 20 " + lab.Dest4)
	s.openSSH().wantAlive()
	leases := len(s.dhcp.LogLines("DHCPACK"))
	s.run("networkctl renew eth0")
	s.dhcp.WaitFor("a renewed lease", func() bool { return len(s.dhcp.LogLines("DHCPACK")) > leases })
}

func (s *service) wantDirect() {
	s.t.Helper()
	s.waitFor("curl -sS -m 20 " + lab.Dest4 + " | grep -x 'from " + lab.Client4 + "'")
}

// wantSealed allows no leak during steps, and an ssh session must outlive them.
func (s *service) wantSealed(steps func()) {
	s.t.Helper()
	session := s.openSSH()
	s.wantNoLeak(func() {
		steps()
		s.wantProxied()
	})
	session.wantAlive()
}

// breakFile leaves the service failing at each start.
func (s *service) breakFile() {
	s.t.Helper()
	s.configure(withTypo)
	s.run("! systemctl restart tun2proxy")
}

func testLeaksWithoutTheKillSwitch(s *service) {
	s.start(withoutKillSwitch)
	s.wantLeak(func() { s.run("systemctl restart tun2proxy") })
	s.wantLeak(func() { s.run("dpkg --install /mnt/new.deb") })
	s.configure(withTypo)
	s.wantLeak(s.reboot)
}

func testRestart(s *service) {
	s.start(withKillSwitch)
	s.wantSealed(func() {
		for range *rounds {
			s.run("systemctl restart tun2proxy; systemctl reload tun2proxy; systemctl restart nftables")
		}
		s.run("systemctl daemon-reexec")
	})
}

func testUpgrade(s *service) {
	s.start(withKillSwitch)
	s.wantSealed(s.upgrade)
}

func (s *service) upgrade() {
	s.t.Helper()
	const mainPID = "systemctl show --value --property MainPID tun2proxy"
	before := s.run(mainPID)
	// A shutdown may follow at once, and only the second unit covers that.
	if s.run("dpkg --install /mnt/new.deb; systemctl is-active tun2proxy-kill-switch"); s.run(mainPID) == before {
		s.t.Error("the old process is still running")
	}
}

func testUpgradeFromTheFirstRelease(s *service) {
	s.startFirstRelease(withKillSwitch)
	s.wantSealed(s.upgrade)

	// The old process still runs on settings that the file no longer has.
	s.startFirstRelease(withKillSwitch)
	s.wantNoLeak(func() {
		s.configure(withTypo)
		s.upgrade()
		s.reboot()
		s.wantClosed()
	})
}

func testCrashLoop(s *service) {
	s.start(withKillSwitch)
	s.wantSealed(func() {
		for _, signal := range []string{"KILL", "TERM", "ABRT"} {
			s.run("systemctl kill --signal=" + signal + " tun2proxy")
			s.wantProxied()
		}
		s.override("tun2proxy", "[Service]\nInaccessiblePaths=/dev/net/tun")
		s.run("systemctl daemon-reload; ! systemctl restart tun2proxy")
		s.waitFor("[ $(systemctl show --value --property NRestarts tun2proxy) -gt 2 ]")
		s.wantClosed()
		s.override("tun2proxy", "")
		s.run("systemctl daemon-reload")
	})
}

func testInvalidFile(s *service) {
	s.start(withKillSwitch)
	s.wantSealed(func() {
		s.breakFile()
		s.wantClosed()
		s.want("journalctl -b -u tun2proxy -n 20", "kill-swich")
		s.run("rm " + configPath + "; ! systemctl restart tun2proxy")
		s.wantClosed()
		s.configure(withKillSwitch)
	})
}

// This is a fast machine's order. The addresses and the interface of the settings come after the start.
func testReboot(s *service) {
	s.start(withKillSwitch + "interface: eth0\nlisten: ['me:pw@" + lab.Client4 + ":1080']\nrestapi: token@" + lab.Client4 + ":9090")
	for _, unit := range []string{"dbus", "systemd-resolved"} {
		s.override(unit, "[Unit]\nAfter=tun2proxy.service")
	}
	s.wantNoLeak(func() {
		s.reboot()
		s.wantProxied()
	})
	s.want("systemctl show --property NRestarts tun2proxy", "=0")
	s.want("resolvectl domain", "~.")
	for want, args := range map[string][]string{
		proxied:   {"--proxy", "socks5://me:pw@" + lab.Client4 + ":1080", lab.Dest4},
		"version": {"--oauth2-bearer", "token", lab.Client4 + ":9090/version"},
	} {
		if got := s.Outside.Output("curl", args...); !strings.Contains(got, want) {
			s.t.Errorf("curl %s: %s", args, got)
		}
	}
}

func testRebootWithAnInvalidFile(s *service) {
	s.start(withKillSwitch)
	s.wantNoLeak(func() {
		s.configure(withTypo)
		s.reboot()
		s.wantClosed()
		s.configure(withKillSwitch)
		s.wantProxied()
	})
}

func testResolvedStartsFirst(s *service) {
	s.start(withKillSwitch)
	s.override("tun2proxy", "[Unit]\nWants=dbus.service\nAfter=dbus.service systemd-resolved.service")
	s.wantNoLeak(func() {
		s.reboot()
		s.wantProxied()
	})
}

func testResolvedRestarts(s *service) {
	s.start(withKillSwitch)
	s.wantSealed(func() {
		for _, script := range []string{
			"systemctl restart systemd-resolved",
			"systemctl stop systemd-resolved; rm -r /run/systemd/resolve; systemctl start systemd-resolved",
			"systemctl stop systemd-resolved; systemctl restart tun2proxy; systemctl start systemd-resolved",
			"systemctl restart dbus systemd-resolved",
		} {
			s.run(script)
			s.wantProxied()
		}
	})
}

func testWhatLiftsTheKillSwitch(s *service) {
	s.start(withKillSwitch)
	for _, lift := range []func(){
		func() { s.run("systemctl stop tun2proxy") },
		func() { s.breakFile(); s.run("systemctl stop tun2proxy") },
		s.stopWhileARestartIsQueued,
		func() { s.breakFile(); s.run("tun2proxy down; ! systemctl restart tun2proxy") },
		func() { s.configure(withoutKillSwitch); s.run("systemctl restart tun2proxy"); s.breakFile() },
		func() { s.run("systemctl disable tun2proxy"); s.reboot() },
	} {
		lift()
		s.wantDirect()
		s.start(withKillSwitch)
	}
	s.breakFile()
	s.run("dpkg --remove tun2proxy; [ -z \"$(find /etc/systemd -name tun2proxy.service)\" ]")
	s.wantDirect()
}

// stopWhileARestartIsQueued slows down the one unit that could run again before each restart.
func (s *service) stopWhileARestartIsQueued() {
	s.t.Helper()
	s.override("modprobe@tun", "[Service]\nExecStartPre=sleep 20")
	s.run("systemctl daemon-reload")
	s.breakFile()
	s.waitFor("[ $(systemctl show --value --property NRestarts tun2proxy) -gt 0 ]")
	s.run("systemctl stop tun2proxy")
}

func testOrdinaryUser(s *service) {
	s.start(withKillSwitch)
	s.run("systemctl stop tun2proxy")
	const alice = "runuser -u alice -- env XDG_RUNTIME_DIR=/run/user/1000 "
	s.want(alice+"tun2proxy run --proxy "+s.proxy.URL()+" -- curl -sS "+lab.Dest4, proxied)
	s.want("! "+alice+"tun2proxy run -- curl -sS "+lab.Dest4, "permission denied")

	manual, err := os.ReadFile("../../docs/desktop.md")
	if err != nil {
		s.t.Fatal(err)
	}
	_, unit, _ := strings.Cut(string(manual), "```ini\n")
	unit, _, _ = strings.Cut(unit, "```")
	s.write("/home/alice/.config/systemd/user/tun2proxy.service", unit)
	s.write("/home/alice/.config/tun2proxy/config.yaml", "proxy: "+s.proxy.URL())
	s.run("chown -R alice: /home/alice; systemctl start user@1000")
	for _, verb := range []string{"enable --now", "reload", "restart"} {
		s.run(alice + "systemctl --user " + verb + " tun2proxy")
		s.want("curl -sS --proxy socks5://127.0.0.1:1080 "+lab.Dest4, proxied)
	}
	s.run(alice + "systemctl --user disable --now tun2proxy")
}
