package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"charms/internal/cli"
	"charms/internal/cli/clitest"
)

func TestAServiceGetsTheFlagsThatItWasInstalledWith(t *testing.T) {
	clitest.UseFile(t, "")
	flags := func(sdp string) []string {
		return []string{
			"--join", invite, "--name=Mrs O'Neil's \"room\"", "--proxy", `SCHOOL\teacher:a#b@proxy:3128`, "--map-ports",
			"--source", sdp, "--source", "sap://", "--stream", "physics", "--stream=", "--log-level", "debug",
		}
	}
	g := new(grammar)
	if _, err := program(g).Parse(append([]string{"service", "install", "relayer"}, flags("a,b.sdp")...), io.Discard, io.Discard); err != nil {
		t.Fatal(err)
	}
	file := filepath.Join(t.TempDir(), "peer.toml")
	if err := os.WriteFile(file, g.Service.Install.flags, 0o600); err != nil {
		t.Fatal(err)
	}
	sdp, _ := filepath.Abs("a,b.sdp")
	clitest.FileMeans(t, func() cli.Program { return program(new(grammar)) }, file, []string{"relayer"}, flags(sdp)...)
}

func TestAServiceWithAMistakeIsNotInstalled(t *testing.T) {
	clitest.UseFile(t, "")
	for line, words := range map[string]string{
		"netcheck":                "host or relayer",
		"host --latency 0":        "above zero",
		"host --state here":       "leave out --state",
		"relayer --name dish":     "needs --source",
		"host --proxy ann:s3cret": "--proxy is not",
	} {
		var out strings.Builder
		status := program(new(grammar)).Run(t.Context(), strings.Fields("service install "+line), &out, &out)
		if status != 2 || !strings.Contains(out.String(), words) || strings.Contains(out.String(), "s3cret") {
			t.Errorf("%q: got status %d and %q, want %q", line, status, &out, words)
		}
	}
}
