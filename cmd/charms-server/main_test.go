package main

import (
	"io"
	"net/netip"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"charms/internal/cli"
	"charms/internal/cli/clitest"
	"charms/server"
)

func parseServe(t *testing.T, flags string) *serveCommand {
	t.Helper()
	g := new(grammar)
	if _, err := program(g).Parse(strings.Fields("serve "+flags), io.Discard, io.Discard); err != nil {
		t.Fatal(err)
	}
	return &g.Serve
}

func TestServeFlags(t *testing.T) {
	clitest.UseFile(t, "")
	got, err := parseServe(t, `--data dir --db postgres://db/charms --retention 48h --public-ip 192.0.2.1 --public-ip 2001:db8::1
		--public-name charms.example --bind 192.0.2.1 --port 443 --stun-port 1 --alt-stun-port 2 --portal-port 3 --no-plain-portal
		--tls-cert c.pem --tls-key k.pem --uplink-share 0.5 --max-probe-rate 1G --probe-slots 4 --no-last-resort`).config(nil)
	ip := netip.MustParseAddr
	want := server.Config{
		Data: "dir", DB: "postgres://db/charms", Retention: 48 * time.Hour, PublicIPs: []netip.Addr{ip("192.0.2.1"), ip("2001:db8::1")},
		Names: []string{"charms.example"}, Bind: ip("192.0.2.1"), Port: 443, STUNPort: 1, AltSTUNPort: 2, PortalPort: 3, NoPlainPortal: true,
		CertFile: "c.pem", KeyFile: "k.pem", UplinkShare: 0.5, MaxProbeRate: 1e9, ProbeSlots: 4, NoLastResort: true,
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestEveryFlagCanComeFromAVariableOrTheFile(t *testing.T) {
	clitest.EveryFlag(t, func() cli.Program { return program(new(grammar)) })
}

func TestSampleFileWithEveryKeySet(t *testing.T) {
	sample, err := os.ReadFile("../../.release/config/server.toml")
	if err != nil {
		t.Fatal(err)
	}
	clitest.UseFile(t, regexp.MustCompile(`(?m)^# ([a-z-]+ = )`).ReplaceAllString(string(sample), "$1"))
	if got := parseServe(t, ""); got.Port != 443 || len(got.PublicIP) != 2 || got.LastResort.UDPPorts != 3480 {
		t.Errorf("got %+v", got)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	clitest.UseFile(t, "")
	for line, words := range map[string]string{
		"serve --uplink-share 80":          "at most 1",
		"serve --uplink-share NaN":         "at most 1",
		"serve --tls-cert c.pem":           "--tls-key",
		"serve --public-ip charms.example": "--public-ip",
		"serve --port 70000":               "--port",
		"probe --listen off":               "cannot be off",
		"demo --for 20":                    "--for",
	} {
		var out strings.Builder
		if status := program(new(grammar)).Run(t.Context(), strings.Fields(line), &out, &out); status != 2 || !strings.Contains(out.String(), words) {
			t.Errorf("%q: got status %d and %q, want %q", line, status, &out, words)
		}
	}
}
