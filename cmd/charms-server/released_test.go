package main

import (
	"path/filepath"
	"strings"
	"testing"

	"charms/internal/cli"
	"charms/internal/cli/clitest"
)

func TestTheFirstReleasesFileKeepsItsMeaning(t *testing.T) {
	const invite = "charms://127.0.0.1:1/secret/ab01000000000000000000000000000000000000000000000000000000000000"
	beside := func(name string) string { return filepath.Join("testdata", name) }
	logs, data := "--log-level warn --log-format json ", "--db postgres://db.example/charms --data "+beside("data")
	for command, flags := range map[string][]string{
		"serve": strings.Fields(logs + data + ` --retention 48h --public-ip 192.0.2.1 --public-ip 2001:db8::1 --public-name charms.example.org
			--bind 192.0.2.1 --port 443 --stun-port 3400 --alt-stun-port 3401 --portal-port 8080 --no-plain-portal --uplink-share 0.5
			--max-probe-rate 1G --probe-slots 4 --no-last-resort --last-resort-uplink 20M --last-resort-udp-ports 3480-3484
			--tls-cert ` + beside("certificate.pem") + " --tls-key " + beside("key.pem")),
		"probe": append(strings.Fields(logs+"--system-roots --listen 3500 --public-ip 192.0.2.9"),
			"--join", invite, "--state", beside("probe"), "--name", "probe 1"),
		"invite --role host": strings.Fields(logs + data),
	} {
		clitest.FileMeans(t, func() cli.Program { return program(new(grammar)) }, beside("server-v1.toml"), strings.Fields(command), flags...)
	}
}
