package metrics

import (
	"context"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"charms/protocol"
	"charms/server/internal/live"
)

// backlog is how many lines may wait for the log. More are dropped, since a
// terminal that has stopped must not stop a match.
const backlog = 1024

// Journal is a live.Recorder that counts and logs what it passes on to another.
type Journal struct {
	live.Recorder
	lines  chan live.Event
	events *prometheus.CounterVec
	pauses prometheus.Histogram
}

// opened is logged only: the store has a record of its own for sessions.
const opened live.EventKind = "opened"

// NewJournal returns a Journal, which logs only while Run runs.
func NewJournal(next live.Recorder) *Journal {
	return &Journal{
		Recorder: next,
		lines:    make(chan live.Event, backlog),
		events: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "events_total", Help: "Joins, leaves, failovers, moves, failed punches and other events.",
		}, []string{"kind"}),
		pauses: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: prefix + "failover_pause_seconds", Help: "How long streams stood still in failovers.",
			Buckets: []float64{0.1, 0.25, 0.5, 1, 2, 5, 15},
		}),
	}
}

// Event implements live.Recorder.
func (j *Journal) Event(e live.Event) {
	j.Recorder.Event(e)
	j.events.WithLabelValues(string(e.Kind)).Inc()
	if e.Kind == live.EventFailover {
		j.pauses.Observe(e.Pause.Seconds())
	}
	j.queue(e)
}

// SessionOpened implements live.Recorder.
func (j *Journal) SessionOpened(s live.Session) {
	j.Recorder.SessionOpened(s)
	if s.Role == protocol.Main {
		j.queue(live.Event{Kind: opened, Stream: s.Stream, Name: s.HostName, From: s.RelayerName, Detail: string(s.Path)})
	}
}

func (j *Journal) queue(e live.Event) {
	select {
	case j.lines <- e:
	default:
	}
}

// Run writes the log until ctx ends.
func (j *Journal) Run(ctx context.Context, log *slog.Logger) {
	for {
		select {
		case e := <-j.lines:
			write(ctx, log, e)
		case <-ctx.Done():
			return
		}
	}
}

var sentences = map[live.EventKind]string{
	live.EventJoin:        "a node has connected",
	live.EventLeave:       "a node has gone",
	live.EventFailover:    "a host has switched to another relayer",
	live.EventMove:        "a host has been moved",
	live.EventPunchFailed: "a link did not open",
	live.EventOnAir:       "a stream is on the air",
	live.EventOffAir:      "a stream is off the air",
	live.EventRefused:     "a node was refused a stream",
	opened:                "a host has its main",
}

func write(ctx context.Context, log *slog.Logger, e live.Event) {
	var attrs []slog.Attr
	for _, field := range [][2]string{
		{"node", e.Name}, {"stream", string(e.Stream)}, {"from", e.From}, {"to", e.To}, {"cause", string(e.Cause)}, {"detail", e.Detail},
	} {
		if field[1] != "" {
			attrs = append(attrs, slog.String(field[0], field[1]))
		}
	}
	if e.Pause > 0 {
		attrs = append(attrs, slog.Duration("pause", e.Pause))
	}
	level := slog.LevelInfo
	if e.Kind == live.EventRefused {
		level = slog.LevelWarn
	}
	log.LogAttrs(ctx, level, sentences[e.Kind], attrs...)
}
