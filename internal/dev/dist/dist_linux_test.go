package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"tun2proxy/internal/app/version"
	"tun2proxy/internal/dev/lab"
)

const checkout = "../../.."

func TestMain(m *testing.M) {
	// The tests have no network. If this fails, `make dist` tries again and says why.
	_ = exec.Command("make", "-C", checkout, "nfpm").Run()
	lab.Main(m)
}

// shell runs a script in a directory, with the test's own environment, and returns what it printed.
func shell(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	cmd := exec.Command("sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

func wantText(t *testing.T, what, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%s lacks %q:\n%.2000s", what, want, text)
		}
	}
}

// relays has a binary capture a test host, from an empty directory, and carry a megabyte through a proxy.
func relays(t *testing.T, binary string, args ...string) {
	t.Helper()
	l := lab.New(t)
	socks := l.Proxy.SOCKS5(lab.Proxy4+":1080", lab.Script{})
	echo := l.Dest.ServeTCP(lab.Dest4+":7", lab.Echo)
	cmd := exec.Command(binary, append([]string{"up", "--proxy", socks.URL()}, args...)...)
	cmd.Dir = lab.TempDir(t)
	product := l.Client.StartProduct(cmd)
	product.WaitReady()
	lab.CheckEcho(t, l.Client.Connect(echo), 1<<20)
	wantText(t, "the proxy's log", strings.Join(socks.Targets(), " "), echo)
	wantText(t, "status", l.Client.Output(binary, "status"), "1.0 MiB up")
	if result := product.Stop(); result.Status != 0 {
		t.Errorf("%+v", result)
	}
}

func TestReleaseWorksOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"make", "dpkg-deb", "groff"} {
		lab.Need(t, program)
	}
	lab.DependOnSources()
	dir := lab.TempDir(t)
	shell(t, checkout, `make dist DIST="$1" DIST_PLATFORMS="$2"`, dir, "linux/"+runtime.GOARCH)
	top := fmt.Sprintf("tun2proxy_%s_linux_%s", version.Number, runtime.GOARCH)
	wantText(t, "sha256sum", shell(t, dir, "LC_ALL=C sha256sum --strict --check SHA256SUMS"), top+".tar.gz: OK", ".deb: OK")

	wantText(t, "the archive's binary", shell(t, dir, `tar xf "$1.tar.gz"; cd "$1"
		ls README.md docs/api.md configs/host.yaml tun2proxy.1 completions/tun2proxy.zsh; ./tun2proxy version`, top), version.Number)

	wantText(t, "the control file", shell(t, dir, "dpkg-deb --raw-extract *.deb root; cat root/DEBIAN/control"),
		"Version: "+version.Number+"\n", "Architecture: "+shell(t, dir, "dpkg --print-architecture"))
	root := filepath.Join(dir, "root")
	for path, want := range map[string]string{
		"usr/lib/systemd/system/tun2proxy.service":             "ExecStart=/usr/bin/tun2proxy up",
		"usr/lib/systemd/system/tun2proxy-kill-switch.service": "kill-switch restore",
		"usr/share/doc/tun2proxy/docker/compose.yaml":          "services:",
		"usr/share/doc/tun2proxy/copyright":                    "No licence has been chosen",
		"usr/share/bash-completion/completions/tun2proxy":      "complete -o default",
		"usr/share/zsh/vendor-completions/_tun2proxy":          "#compdef tun2proxy",
		"usr/share/fish/vendor_completions.d/tun2proxy.fish":   "complete -c tun2proxy",
		"usr/share/doc/tun2proxy/docs/api.md":                  "/connections",
	} {
		wantText(t, path, shell(t, root, `cat "$1"`, path), want)
	}
	page := shell(t, root, "gzip -dc usr/share/man/man1/tun2proxy.1.gz | groff -man -ww -Tascii -P-cbou")
	wantText(t, "the manual page", page, "TUN2PROXY UP", "TUN2PROXY STATUS", "--kill-switch", "-p, --proxy URL", "EXIT STATUS")
	if strings.Contains(page, "warning:") {
		t.Errorf("groff complains:\n%s", page)
	}

	binary := filepath.Join(root, "usr/bin/tun2proxy")
	if modules := shell(t, dir, `go version -m "$1"`, binary); strings.Contains(modules, "nfpm") || strings.Contains(modules, "chromedp") {
		t.Errorf("a tool is linked into the product:\n%s", modules)
	}
	relays(t, binary, "--config", filepath.Join(root, "etc/tun2proxy/config.yaml.example"))
}

func TestGoInstallWorksFromAClone(t *testing.T) {
	t.Parallel()
	lab.Need(t, "git")
	lab.DependOnSources()
	dir := lab.TempDir(t)
	// The flags are those of every other build, whose compiled packages this one can then reuse.
	shell(t, checkout, `git clone --quiet --depth 1 "file://$PWD" "$1/clone"; cd "$1/clone"
		CGO_ENABLED=0 GOBIN="$1" go install -trimpath -buildvcs=true ./cmd/tun2proxy`, dir)
	commit := shell(t, dir, "git -C clone rev-parse HEAD; rm -rf clone")[:7]
	wantText(t, "version", shell(t, dir, "./tun2proxy version"), commit)
	relays(t, filepath.Join(dir, "tun2proxy"))
}

func TestPackageScriptsTouchTheServiceOnlyOnUpgradeAndRemoval(t *testing.T) {
	t.Parallel()
	host, stubs := lab.NewHost(t, "debian"), lab.TempDir(t)
	host.Output("rm", "-rf", "/etc/apparmor.d")
	// Each stub prints its verb. The service is in $STATE, and the second unit is active if $ACTIVE says so.
	shell(t, stubs, `for name in systemctl deb-systemd-invoke deb-systemd-helper tun2proxy; do printf %s "$1" >$name; chmod +x $name; done`,
		"#!/bin/sh\nwhile [ $1 != ${1#-} ]; do shift; done\n[ \"$*\" != 'is-active tun2proxy.service' ] || exec echo ${STATE-active}\n"+
			"[ $1 != is-active ] || exec test -n \"$ACTIVE\"\necho $1 >>/run/calls\n")
	calls := func(invocation string) string {
		return strings.Join(strings.Fields(host.Output("sh", "-ec", "PATH="+stubs+":$PATH; : >/run/calls; "+invocation+"; cat /run/calls")), " ")
	}
	if got := calls("sh deb/postinst configure 0.1.0; sh deb/prerm remove; sh deb/postrm remove"); got != "update-state disable" {
		t.Errorf("without systemd, the scripts called %q", got)
	}
	host.WriteFile("/run/systemd/system/running", "")
	for script, want := range map[string]string{
		"sh deb/postinst configure":                        "update-state daemon-reload",
		"sh deb/postinst configure 0.1.0":                  "update-state daemon-reload start kill try-restart",
		"STATE=activating sh deb/postinst configure 0.1.0": "update-state daemon-reload start kill try-restart",
		"STATE=inactive sh deb/postinst configure 0.1.0":   "update-state daemon-reload try-restart",
		"ACTIVE=1 sh deb/postinst configure 0.2.0":         "update-state daemon-reload try-restart",
		"sh deb/prerm upgrade 0.2.0":                       "",
		"sh deb/prerm remove":                              "stop down disable",
	} {
		if got := calls(script); got != want {
			t.Errorf("%s called %q, want %q", script, got, want)
		}
	}
}

func TestTheAppArmorProfileIsInstalledOnlyWhereItParses(t *testing.T) {
	t.Parallel()
	host := lab.NewHost(t, "ubuntu")
	// With no PATH but this, the script cannot reach the machine's own AppArmor.
	host.Output("sh", "-ec", `rm -rf /etc/apparmor.d; mkdir -p /etc/apparmor.d/abi /run/bin /run/share/tun2proxy; ln -s /bin/cp /bin/rm /run/bin
		ln -s /bin/true /run/bin/aa-enabled; printf '#!/bin/sh\necho $1 >>/run/parser' >/run/bin/apparmor_parser; chmod +x /run/bin/apparmor_parser
		cp deb/apparmor-profile /run/share/tun2proxy; mount --bind /run/share /usr/share`)
	installedAfter := func(script string) bool {
		host.Output("env", "PATH=/run/bin", "/bin/sh", "-c", "/bin/sh deb/"+script)
		return host.Run("test", "-s", "/etc/apparmor.d/tun2proxy").Status == 0
	}
	if installedAfter("postinst configure") {
		t.Error("it is installed for AppArmor 3")
	}
	host.WriteFile("/etc/apparmor.d/abi/4.0", "")
	if !installedAfter("postinst triggered") || installedAfter("postrm remove") {
		t.Error("with AppArmor 4, it does not come and go with the package")
	}
	wantText(t, "what the parser was told", host.ReadFile("/run/parser"), "--replace\n--remove\n")
}
