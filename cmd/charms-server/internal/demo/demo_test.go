package demo

import (
	"context"
	"io"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
)

// audience ends the demo when it has heard some words.
type audience struct {
	strings.Builder
	words string
	leave context.CancelFunc
}

func (a *audience) Write(line []byte) (int, error) {
	if strings.Contains(string(line), a.words) {
		a.leave()
	}
	return a.Builder.Write(line)
}

func TestHostsOutliveTheirRelayer(t *testing.T) {
	if testing.Short() {
		t.Skip("plays ten seconds of the clip")
	}
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	ctx, leave := context.WithTimeout(t.Context(), 2*time.Minute)
	defer leave()
	out := &audience{words: "the lecture goes on", leave: leave}
	err := Run(ctx, out, slog.New(slog.NewTextHandler(t.Output(), nil)))

	whole := regexp.MustCompile(`room-\d: [1-9]\d+ packets, 0 lost, 0 repeated, 0 out of order`).FindAllString(out.String(), -1)
	if err != nil || len(whole) != hosts || !strings.Contains(out.String(), "killed on the way: 1") {
		t.Errorf("got %v after:\n%s", err, out)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left %v behind", left)
	}
}

func TestHostWithoutAStreamIsAFailure(t *testing.T) {
	served, stalled := new(sink), new(sink)
	served.seen.tracks[0].add(1, time.Now().Add(time.Hour))
	stalled.seen.tracks[0].add(1, time.Now().Add(-time.Hour))
	s := story{out: io.Discard, hosts: []*host{{"served", served}, {"stalled", stalled}, {"never", new(sink)}}}
	if err := s.conclude(0); err == nil || !strings.Contains(err.Error(), "reaching stalled, never:") {
		t.Errorf("got %v", err)
	}
}
