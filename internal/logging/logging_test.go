package logging

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"charms/protocol"
)

// written returns what a logger for people writes, without the time.
func written(level slog.Level, write func(*slog.Logger)) string {
	var out, rest strings.Builder
	write(New(&out, level, false))
	for line := range strings.Lines(out.String()) {
		rest.WriteString(line[len(time.DateTime)+1:])
	}
	return rest.String()
}

func TestPlainWords(t *testing.T) {
	got := written(slog.LevelInfo, func(log *slog.Logger) {
		log.Debug("hidden")
		log.Info("joined")
		log.With("node", "room 1").WithGroup("link").Warn("slow", "rate", protocol.Rate(2e6), "cookie", protocol.Secret("x"))
		log.Error("a\nerror: forged\x1b[2J", "name\n", "b\r\u202e", "cause", errors.New("c\nd"))
	})
	want := "joined\n" +
		`warning: slow  node="room 1" link.rate="2 Mbit/s" link.cookie=[secret]` + "\n" +
		`error: a\nerror: forged\x1b[2J  name\n="b\r\u202e" cause="c\nd"` + "\n"
	if got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestJSON(t *testing.T) {
	var out strings.Builder
	New(&out, slog.LevelInfo, true).Info("joined", "name", "a\nb")
	var record struct{ Msg, Name string }
	if err := json.Unmarshal([]byte(out.String()), &record); err != nil || record.Msg != "joined" || record.Name != "a\nb" {
		t.Errorf("got %s, %v", &out, err)
	}
}

func TestFilters(t *testing.T) {
	write := func(log *slog.Logger) {
		ctx, stop := context.WithCancel(t.Context())
		log = Until(ctx, Quiet(log)).With("n", 1)
		log.Info("info")
		log.Warn("warn")
		stop()
		log.Error("late")
	}
	if got := written(slog.LevelInfo, write); got != "warning: warn  n=1\n" {
		t.Errorf("got %q", got)
	}
	if got := written(slog.LevelDebug, write); got != "info  n=1\nwarning: warn  n=1\n" {
		t.Errorf("when debugging, got %q", got)
	}
}
