package air

import (
	"math"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
)

// narrowHold keeps a node from being given hosts between spells of congestion.
const narrowHold = 20 * time.Second

// Report takes in how a node's streams reach it.
func (a *Seats) Report(n *graph.Node, m *protocol.Report) {
	n.Viewers = boundedCount(m.Viewers)
	wasNarrow := n.Narrow()
	if !a.g.Now.Before(n.NarrowUntil) {
		n.NarrowUntil = time.Time{}
	}
	for _, report := range m.Streams[:min(len(m.Streams), len(n.Seats))] {
		if s := n.Seat(report.Stream); s != nil {
			a.streamReport(s, checked(report))
		}
	}
	if wasNarrow != n.Narrow() {
		a.g.Changed(n)
	}
}

func (a *Seats) streamReport(s *graph.Seat, report protocol.StreamReport) {
	n, st, now := s.Node, s.Stream, a.g.Now
	s.Report = report
	sample := live.Sample{At: now, Node: n.ID, Name: n.Name, StreamReport: report}
	if r := s.Parent(); r != nil {
		sample.Relayer, sample.RelayerName = r.Node.ID, r.Node.Name
	}
	if s.Source != nil || s.Parent() != nil || report.Packets > 0 {
		a.post.Sample(sample)
	}
	switch wasSounding := st.Sounding; {
	case s.Source != nil:
		if a.Listen(st); st.Sounding && !wasSounding {
			a.PutOnAir(st.Name)
		}
	case report.Health == protocol.Degraded || report.Health == protocol.Silent && st.Sounding:
		s.TroubleFrom, s.TroubleTo = when.Sooner(s.TroubleFrom, now), now
		a.g.Touch(s)
	case report.Health == protocol.Narrow:
		s.TroubleFrom, n.NarrowUntil = time.Time{}, now.Add(narrowHold)
	default:
		s.TroubleFrom = time.Time{}
	}
}

// checked bounds every figure, so that sums over history stay in range.
func checked(r protocol.StreamReport) protocol.StreamReport {
	if !slices.Contains(graph.HealthOrder, r.Health) {
		r.Health = ""
	}
	if slices.Contains([]protocol.Thinning{protocol.ThinPictures, protocol.ThinSlides, protocol.ThinSound}, r.Thinning) {
		r.Health = protocol.Narrow
	} else {
		r.Thinning = ""
	}
	if math.IsNaN(r.Loss) {
		r.Loss = 0
	}
	r.Loss, r.Rate, r.Viewers = min(max(r.Loss, 0), 1), min(max(r.Rate, 0), graph.MaxRate), boundedCount(r.Viewers)
	r.RTT, r.Jitter = min(max(r.RTT, 0), time.Minute), min(max(r.Jitter, 0), time.Minute)
	counts := []*int64{&r.Packets, &r.ReceivedBytes, &r.RelayedBytes}
	for _, loss := range []*protocol.LossCount{&r.Dish, &r.Socket, &r.Path, &r.Congestion} {
		counts = append(counts, &loss.Repaired, &loss.Unrepaired)
	}
	for _, count := range counts {
		*count = min(max(*count, 0), 1<<40)
	}
	return r
}

func boundedCount(n int) int { return min(max(n, 0), 100_000) }
