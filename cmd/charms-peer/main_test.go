package main

import (
	"encoding/json"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"charms/internal/cli"
	"charms/internal/cli/clitest"
	"charms/internal/clip"
	"charms/peer"
	"charms/protocol"
)

const invite = "charms://127.0.0.1:1/secret/ab01000000000000000000000000000000000000000000000000000000000000"

func parse(t *testing.T, line string) *grammar {
	t.Helper()
	g := new(grammar)
	if _, err := program(g).Parse(strings.Fields(line), io.Discard, io.Discard); err != nil {
		t.Fatal(err)
	}
	return g
}

func TestHostFlags(t *testing.T) {
	clitest.UseFile(t, "")
	got, err := parse(t, "host --join "+invite+` --state dir --name room --stream physics
		--out rtp://239.1.1.1:6004 --out-interface eth1 --out-ttl 2 --out-delay 400ms --sdp-out out.sdp --rtsp off --http 8080 --serve-lan
		--latency 300ms --no-relay --max-hosts 3 --uplink 10G --max-probe-rate 5M --udp-ports 5000-5004
		--keep 500M --no-port-search --stun stun.example:3478 --system-roots`).Host.config(nil)
	want := peer.Config{
		Role: protocol.RoleHost, Join: invite, StateDir: "dir", Name: "room", Stream: "physics",
		Out: "rtp://239.1.1.1:6004", OutInterface: "eth1", OutTTL: 2, OutDelay: 400 * time.Millisecond, SDPOut: "out.sdp",
		RTSP: peer.Listen{Off: true}, HTTP: peer.Listen{Addr: netip.MustParseAddrPort("0.0.0.0:8080")}, ServeLAN: true,
		Latency: 300 * time.Millisecond, NoRelay: true, MaxHosts: 3, Uplink: 10e9, MaxProbeRate: 5e6, UDPPort: 5000,
		Keep: 500e6, NoPortSearch: true, STUN: "stun.example:3478", SystemRoots: true,
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestAnInviteThatTheShellSplit(t *testing.T) {
	clitest.UseFile(t, "")
	for _, pasted := range []string{
		"--join " + invite[:24] + " " + invite[24:60] + " " + invite[60:],
		"--join=" + invite[:24] + " " + invite[24:],
		"--join “ " + invite + " ”",
	} {
		node := parse(t, "host "+pasted+" --name room").Host.Node
		if got, err := protocol.ParseInvite(node.Join); err != nil || got.URL() != invite || node.Name != "room" {
			t.Errorf("%s: got %+v, %v", pasted, node, err)
		}
	}
}

func TestRelayerFromAFile(t *testing.T) {
	dir := filepath.Dir(clitest.UseFile(t, `state = "dir"
		rtsp = 9554
		[relayer]
		join = """ “`+invite[:40]+"\n"+invite[40:]+`” """
		source = ["a,b.sdp", "sap://"]
		stream = ["physics", ""]
		programme = [4165, "Física, 2"]`))
	got, err := parse(t, "relayer --interface sat0 --out-stream maths").Relayer.config(nil)
	got.Join = ""
	want := peer.Config{
		Role: protocol.RoleRelayer, StateDir: filepath.Join(dir, "dir"), Interface: "sat0", Stream: "maths", Latency: time.Second, Keep: 2e9,
		Sources: []peer.Source{{Location: filepath.Join(dir, "a,b.sdp"), Stream: "physics", Programme: "4165"}, {Location: "sap://", Programme: "Física, 2"}},
		RTSP:    peer.Listen{Addr: netip.MustParseAddrPort("127.0.0.1:9554")},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestEveryFlagCanComeFromAVariableOrTheFile(t *testing.T) {
	clitest.EveryFlag(t, func() cli.Program { return program(new(grammar)) })
}

func TestSampleFileWithEveryKeySet(t *testing.T) {
	sample, err := os.ReadFile("../../.release/config/peer.toml")
	if err != nil {
		t.Fatal(err)
	}
	text := regexp.MustCompile(`(?m)^# ([a-z-]+ = )`).ReplaceAllString(string(sample), "$1")
	clitest.UseFile(t, strings.ReplaceAll(text, "charms://...", invite))
	if !parse(t, "host").Host.Play.ServeLAN || parse(t, "relayer").Relayer.Interface != "eth1" {
		t.Error("its keys had no effect")
	}
}

func TestMistakesAreNamed(t *testing.T) {
	clitest.UseFile(t, "")
	for line, words := range map[string]string{
		"relayer": "needs --source",
		"relayer --source a --source b --stream c": "one name for each",
		"host --join " + invite[:60]:               "cut short",
		"host --join " + invite + " physics":       "unexpected argument physics",
		"host --latency 0":                         "above zero",
		"host --keep 2":                            "add a unit",
		"host --stream ..":                         "stream name",
		"host --max-hosts=-1":                      "--max-hosts",
		"host --udp-ports 5000-5001":               "5000-5004",
		"netcheck --name \x1b":                     "control character",
	} {
		var out strings.Builder
		if status := program(new(grammar)).Run(t.Context(), strings.Fields(line), &out, &out); status != 2 || !strings.Contains(out.String(), words) {
			t.Errorf("%q: got status %d and %q, want %q", line, status, &out, words)
		}
	}
}

func TestInspectPrintsJSON(t *testing.T) {
	sdp := filepath.Join(filepath.Dir(clitest.UseFile(t, "")), "lecture.sdp")
	if err := os.WriteFile(sdp, []byte(clip.SDP(netip.MustParseAddrPort("239.1.1.1:5004"))), 0o600); err != nil {
		t.Fatal(err)
	}
	var out, log strings.Builder
	status := program(new(grammar)).Run(t.Context(), []string{"inspect", "--json", sdp}, &out, &log)
	var got struct{ Media []struct{ Port int } }
	if err := json.Unmarshal([]byte(out.String()), &got); err != nil || status != 0 || len(got.Media) != 2 || got.Media[1].Port != 5006 {
		t.Errorf("got status %d, %v, and %s%s", status, err, &out, &log)
	}
}
