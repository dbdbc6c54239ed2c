package integration

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer"
	"charms/server"
)

// toldRoundTrips takes from a peer's log the round trips that it has given the server.
type toldRoundTrips struct {
	mu   sync.Mutex
	rtts []time.Duration
}

func (t *toldRoundTrips) Write(line []byte) (int, error) {
	var record struct {
		Msg string
		RTT time.Duration
	}
	if json.Unmarshal(line, &record) == nil && strings.HasPrefix(record.Msg, "told the server the round trip") {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.rtts = append(t.rtts, record.RTT.Round(10*time.Millisecond))
	}
	return len(line), nil
}

func (t *toldRoundTrips) endWith(rtts ...time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Equal(t.rtts[max(0, len(t.rtts)-len(rtts)):], rtts)
}

func TestAPeerReportsItsRoundTripsToTheBandwidthServers(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		_, answer := w.fetch(w.net.Machine(simnet.SiteConfig{}), http.MethodPost, "https://"+w.info.Servers[0]+"/api/v1/invites",
			`{"role": "probe"}`, http.Header{"Authorization": {"Bearer " + string(w.info.AdminToken)}})
		var invite struct{ URL string }
		w.must(json.Unmarshal([]byte(answer), &invite))
		landmark := func(name string, delay time.Duration) {
			config := server.ProbeConfig{
				Join: invite.URL, StateDir: filepath.Join(w.dir, name), Name: name, Log: w.logger(name),
				Network: w.net.Machine(simnet.SiteConfig{Link: simnet.Link{Delay: delay}}),
			}
			w.start(func(ctx context.Context) error { return server.RunProbe(ctx, config) })
		}

		landmark("near", 5*time.Millisecond)
		time.Sleep(time.Second)
		var told toldRoundTrips
		w.host("room", behindNAT, func(c *peer.Config) {
			c.Log = slog.New(slog.NewJSONHandler(&told, &slog.HandlerOptions{Level: slog.LevelDebug}))
		})
		w.within(5*time.Second, "one landmark", func() bool { return told.endWith(30 * time.Millisecond) })
		landmark("far", 90*time.Millisecond)
		w.within(5*time.Second, "both", func() bool { return told.endWith(30*time.Millisecond, 200*time.Millisecond) })
	})
}
