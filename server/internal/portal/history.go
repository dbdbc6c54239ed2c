package portal

import (
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/portal/plot"
	"charms/server/internal/store"
)

// refreshesPerSpan makes a page with a long span, which is dear to read, ask less often.
const refreshesPerSpan = 1200

// span is how far back a node's plots reach.
type span struct {
	option
	length time.Duration
}

var spans = []span{
	{option{"10m", "10 min"}, 10 * time.Minute},
	{option{"1h", "1 hour"}, time.Hour},
	{option{"1d", "1 day"}, 24 * time.Hour},
	{option{"7d", "7 days"}, 7 * 24 * time.Hour},
}

func spanByKey(key string) span {
	return spans[max(0, slices.IndexFunc(spans, func(s span) bool { return s.Key == key }))]
}

// history is the plots of one stream at one node, and the choice of others.
type history struct {
	Plots   []titledChart
	Stream  protocol.StreamName
	Streams []protocol.StreamName
	Span    string
	Spans   []span
	// Days is set when the times need their dates.
	Days bool
}

type titledChart struct {
	Title string
	plot.Chart
}

// drawHistory plots the wanted stream, or else the one that was reported last.
func drawHistory(points []store.Point, wanted protocol.StreamName, over span, now time.Time) history {
	h := history{Stream: wanted, Span: over.Key, Spans: spans, Days: over.length > time.Hour}
	if len(points) == 0 {
		return h
	}
	for _, p := range points {
		h.Streams = append(h.Streams, p.Stream)
	}
	slices.Sort(h.Streams)
	if h.Streams = slices.Compact(h.Streams); !slices.Contains(h.Streams, wanted) {
		h.Stream = points[len(points)-1].Stream
	}
	points = slices.DeleteFunc(points, func(p store.Point) bool { return p.Stream != h.Stream })

	frame := plot.Frame{From: now.Add(-over.length), To: now}
	for _, p := range points {
		frame.Gap = max(frame.Gap, 3*p.Span)
	}
	line := func(name string, value func(store.Point) float64) plot.Series {
		s := plot.Series{Name: name}
		for _, p := range points {
			s.Points = append(s.Points, plot.Point{At: p.At, Value: value(p)})
		}
		return s
	}
	lost := func(name string, missing func(store.Point) int64) plot.Series {
		return line(name, func(p store.Point) float64 { return float64(missing(p)) / float64(max(1, p.Packets+unrepaired(p))) })
	}
	draw := func(title string, floor float64, format func(float64) string, series ...plot.Series) {
		frame.Floor, frame.Format = floor, format
		h.Plots = append(h.Plots, titledChart{title, plot.Draw(frame, series...)})
	}

	draw("Rate", 1e5, func(v float64) string { return rateWords(protocol.Rate(v)) },
		line("Received", func(p store.Point) float64 { return float64(p.Rate) }))
	draw("Packets lost on the last hop, by cause", 0.01, percent,
		lost("On the path", func(p store.Point) int64 { return total(p.Path) }),
		lost("By congestion", func(p store.Point) int64 { return total(p.Congestion) }),
		lost("At the dish", func(p store.Point) int64 { return total(p.Dish) }),
		lost("In its own buffer", func(p store.Point) int64 { return total(p.Socket) }),
		lost("Never repaired", unrepaired))
	if slices.ContainsFunc(points, func(p store.Point) bool { return p.RTT > 0 }) { // a dish has no main
		draw("Round trip to its main", 0.01, func(v float64) string { return figure(v*1000) + " ms" },
			line("Round trip", func(p store.Point) float64 { return p.RTT.Seconds() }),
			line("Jitter", func(p store.Point) float64 { return p.Jitter.Seconds() }))
	}
	return h
}

func total(c protocol.LossCount) int64 { return c.Repaired + c.Unrepaired }

func unrepaired(p store.Point) int64 {
	return p.Dish.Unrepaired + p.Socket.Unrepaired + p.Path.Unrepaired + p.Congestion.Unrepaired
}
