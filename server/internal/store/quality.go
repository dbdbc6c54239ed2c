package store

import (
	"context"
	"math"
	"slices"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// healthRanks orders health from best to worst. The index is what is stored.
var healthRanks = []protocol.Health{"", protocol.Healthy, protocol.Repairing, protocol.Degraded, protocol.Narrow, protocol.Silent}

// summedColumns are those of the quality table that add up, in the order of tally.sums.
var summedColumns = [...]string{
	"reports", "rate_sum", "rtt_sum", "jitter_sum", "loss_ppm_sum", "packets", "received_bytes", "relayed_bytes",
	"dish_repaired", "dish_unrepaired", "socket_repaired", "socket_unrepaired",
	"path_repaired", "path_unrepaired", "congestion_repaired", "congestion_unrepaired",
}

var (
	insertQuality = "INSERT INTO quality (at, seconds, node_id, stream, relayer_id, health, viewers, " + strings.Join(summedColumns[:], ", ") + ")"
	// mergedColumns selects a tally from a group of rows.
	mergedColumns = "max(health), max(viewers), CAST(sum(" + strings.Join(summedColumns[:], ") AS BIGINT), CAST(sum(") + ") AS BIGINT)"
)

// maxFigure is far above any true figure in a report or row, and low enough
// that a peer's false ones cannot overflow a query's sums.
const maxFigure = 1 << 38

// series is what quality is kept apart by.
type series struct {
	node, relayer protocol.NodeID
	stream        protocol.StreamName
}

// tally adds up a series' reports over one interval.
type tally struct {
	series
	start           time.Time
	span            time.Duration
	health, viewers int64
	sums            [len(summedColumns)]int64
}

// tallySpan chooses an interval such that rows come at a rate that a small
// machine can keep: at most 85 a second with 10,000 series.
func tallySpan(series int) time.Duration {
	switch {
	case series <= 100:
		return 5 * time.Second
	case series <= 1000:
		return 30 * time.Second
	}
	return 2 * time.Minute
}

func (t *tally) holds(at time.Time) bool {
	return !at.Before(t.start) && at.Before(t.start.Add(t.span))
}

func (t *tally) add(s live.Sample) {
	t.health = max(t.health, int64(slices.Index(healthRanks, s.Health)))
	t.viewers = max(t.viewers, min(int64(s.Viewers), math.MaxInt32))
	for i, figure := range [len(t.sums)]int64{
		1, int64(s.Rate), s.RTT.Microseconds(), s.Jitter.Microseconds(), int64(math.Round(share(s.Loss) * 1e6)),
		s.Packets, s.ReceivedBytes, s.RelayedBytes,
		s.Dish.Repaired, s.Dish.Unrepaired, s.Socket.Repaired, s.Socket.Unrepaired,
		s.Path.Repaired, s.Path.Unrepaired, s.Congestion.Repaired, s.Congestion.Unrepaired,
	} {
		t.sums[i] = min(t.sums[i]+min(max(figure, 0), maxFigure), maxFigure)
	}
}

// share keeps a peer's figure between 0 and 1.
func share(x float64) float64 {
	if x > 0 { // false for NaN
		return min(x, 1)
	}
	return 0
}

func (t *tally) values() []any {
	values := []any{at(t.start), int64(t.span / time.Second), t.node, clean(t.stream), t.relayer, t.health, t.viewers}
	for _, sum := range t.sums {
		values = append(values, sum)
	}
	return values
}

// Point is how a stream reached a node over one interval. In its report, Rate,
// RTT, Jitter and Loss are means, Health is the worst, Viewers the most, and
// the rest are totals.
type Point struct {
	At   time.Time
	Span time.Duration
	protocol.StreamReport
}

// maxPoints is about as many points as a plot can show.
const maxPoints = 720

// Quality returns a node's quality between two times, by time and then stream,
// in at most about 720 points a stream. The interval now running is left out.
func (s *Store) Quality(ctx context.Context, node protocol.NodeID, from, to time.Time) ([]Point, error) {
	step := (max(to.Sub(from), 0) / maxPoints).Truncate(tallySpan(0)) + tallySpan(0)
	points, err := list(ctx, s.reader, func(row scanner) (p Point, err error) {
		var seconds, health, reports, rtt, jitter, loss int64
		err = row.Scan(stamp{&p.At}, &p.Stream, &seconds, &health, &p.Viewers,
			&reports, &p.Rate, &rtt, &jitter, &loss, &p.Packets, &p.ReceivedBytes, &p.RelayedBytes,
			&p.Dish.Repaired, &p.Dish.Unrepaired, &p.Socket.Repaired, &p.Socket.Unrepaired,
			&p.Path.Repaired, &p.Path.Unrepaired, &p.Congestion.Repaired, &p.Congestion.Unrepaired)
		reports = max(reports, 1)
		p.Span = max(time.Duration(seconds)*time.Second, step)
		p.Health = healthRanks[min(max(health, 0), int64(len(healthRanks)-1))]
		p.Rate /= protocol.Rate(reports)
		p.RTT = time.Duration(rtt/reports) * time.Microsecond
		p.Jitter = time.Duration(jitter/reports) * time.Microsecond
		p.Loss = float64(loss/reports) / 1e6
		return p, err
	}, "SELECT at / $1 * $1, stream, max(seconds), "+mergedColumns+
		" FROM quality WHERE node_id = $2 AND at >= $3 AND at <= $4 GROUP BY 1, 2 ORDER BY 1, 2",
		step.Milliseconds(), node, from.UnixMilli(), to.UnixMilli())
	return points, s.explain(err)
}
