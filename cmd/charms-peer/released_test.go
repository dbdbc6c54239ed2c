package main

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"charms/internal/cli"
	"charms/internal/cli/clitest"
)

func TestTheFirstReleasesFileKeepsItsMeaning(t *testing.T) {
	beside := func(name string) string { return filepath.Join("testdata", name) }
	logs := "--log-level debug --log-format json "
	node := append(strings.Fields(logs+"--system-roots --udp-ports 5000-5004 --stun stun.example:3478 --no-port-search --max-probe-rate 5M"),
		"--join", invite, "--state", beside("state"), "--name", "aula 12 è")
	play := strings.Fields("--max-hosts 3 --out rtp://239.1.1.1:6004 --out-interface eth1 --out-ttl 2 --rtsp off --http 8080 --serve-lan " +
		"--latency 300ms --sdp-out " + beside("out.sdp"))
	for command, flags := range map[string][]string{
		"host": slices.Concat(node, play, strings.Fields("--uplink 50M --stream physics --no-relay")),
		"relayer": slices.Concat(node, play, strings.Fields("--uplink 1G --interface sat0 --out-stream maths --source "+
			beside("a,b.sdp")+" --source sap:// --stream physics --stream=")),
		"netcheck":      slices.Concat(node, []string{"--json"}),
		"inspect a.sdp": strings.Fields(logs + "--json --listen 5s --interface sat1"),
	} {
		clitest.FileMeans(t, func() cli.Program { return program(new(grammar)) }, beside("peer-v1.toml"), strings.Fields(command), flags...)
	}
}
