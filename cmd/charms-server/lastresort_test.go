package main

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/cli/clitest"
	"charms/internal/logging"
	"charms/internal/netio"
	"charms/internal/simnet"
)

type transcript struct {
	sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(line []byte) (int, error) {
	t.Lock()
	defer t.Unlock()
	return t.text.Write(line)
}

func (t *transcript) has(words string) bool {
	t.Lock()
	defer t.Unlock()
	return strings.Contains(t.text.String(), words)
}

func TestLastResortFailsAloneAndComesBack(t *testing.T) {
	clitest.UseFile(t, "")
	const port = 5000
	command := parseServe(t, fmt.Sprint("--last-resort-udp-ports ", port))
	command.Data = t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		machine, heard := simnet.New(1).Machine(simnet.SiteConfig{}), new(transcript)
		squatter, err := machine.ListenUDP(netip.AddrPortFrom(netip.Addr{}, port), netio.Options{})
		if err != nil {
			t.Fatal(err)
		}
		config, _ := command.config(logging.New(heard, slog.LevelDebug, false))
		config.Network = machine
		ctx, stop := context.WithCancel(t.Context())
		ended := make(chan error, 1)
		go func() { ended <- command.serve(ctx, config) }()

		time.Sleep(10 * time.Second)
		const joined = "joined  node=last-resort"
		if !heard.has("the last resort has stopped") || heard.has(joined) || len(ended) > 0 {
			t.Error("with its port taken, the last resort must stop, and the server go on")
		}
		_ = squatter.Close()
		time.Sleep(time.Minute)
		stop()
		if err := <-ended; err != nil || !heard.has(joined) || t.Failed() {
			t.Errorf("got %v after:\n%s", err, &heard.text)
		}
	})
}
