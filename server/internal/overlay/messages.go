package overlay

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
)

const (
	// narrowHold keeps a node from being given hosts between spells of congestion.
	narrowHold = 20 * time.Second
	// maxCatalog listings fit a message even if every character must be escaped.
	maxCatalog = 400
	// maxText is about the most bytes of a peer's own words that are kept.
	maxText = 200
)

// Handle takes in a message from a connected node. What the node may not say
// is refused or ignored, and never touches another's sessions.
func (o *Overlay) Handle(now time.Time, from protocol.NodeID, body protocol.Body) {
	o.begin(now)
	n := o.nodes[from]
	if n == nil || !n.online {
		return
	}
	o.clearSuspicion(n)
	switch m := body.(type) {
	case *protocol.Resume:
		o.resume(n, m)
	case *protocol.Profile:
		o.setProfile(n, m)
	case *protocol.Offer:
		o.offer(n, m, announced)
	case *protocol.Withdraw:
		if s := n.seat(m.Stream); s != nil {
			o.withdraw(s)
		}
	case *protocol.Request:
		o.request(n, m.Stream)
	case *protocol.Release:
		o.release(n, m.Stream)
	case *protocol.Browse:
		o.send(n, o.catalog(n))
	case *protocol.Report:
		o.takeReport(n, m)
	case *protocol.Leave:
		n.leaving = true
		o.changed(n)
	case *protocol.MeasureRequest:
		o.queueTurn(n)
	case *protocol.Measured:
		o.endTurn(n)
	case *protocol.Primed:
		if s, end := o.sessionOf(n, m.Session); s != nil {
			o.prime(s, end)
		}
	case *protocol.SessionState:
		if s, end := o.sessionOf(n, m.Session); s != nil {
			o.reportState(s, end, m)
		} else if m.State != protocol.Active {
			o.unshelve(n, m.Session)
		} else if _, shelved := n.shelved[m.Session]; !shelved {
			o.disown(n, m.Session)
		}
	case *protocol.Switched:
		n.switchShelved(m)
		if s, end := o.sessionOf(n, m.To); s != nil && end == hostEnd {
			o.switched(s, m)
		}
	case *protocol.PathProbed:
		if s, end := o.sessionOf(n, m.Session); s != nil && end == relayerEnd {
			o.probed(s, m)
		}
	}
}

// sessionOf returns a session only to one of its ends.
func (o *Overlay) sessionOf(n *node, id protocol.SessionID) (*session, sessionEnd) {
	if s := o.sessions[id]; s != nil && s.announced {
		if end, ok := s.end(n); ok {
			return s, end
		}
	}
	return nil, 0
}

func (o *Overlay) disown(n *node, id protocol.SessionID) {
	o.send(n, &protocol.Close{Session: id, Reason: "the server does not keep this session"})
}

func (o *Overlay) request(n *node, name protocol.StreamName) {
	if s := o.admit(n, name); s != nil {
		s.requested, s.reason = true, ""
		o.refresh(n)
		o.touch(s)
	}
}

func (o *Overlay) release(n *node, name protocol.StreamName) {
	switch s := n.seat(name); {
	case s == nil:
	case s.source:
		s.requested = false
	case s.subscribed:
		// It answers an earlier Subscribe Off, and has been subscribed again since.
	default:
		o.vacate(s, n.Name+" no longer wants the stream")
	}
}

func (o *Overlay) catalog(n *node) *protocol.Catalog {
	var list []protocol.Listing
	for _, st := range o.streams {
		if st.onAir() && n.allows(st.name) {
			list = append(list, protocol.Listing{Name: st.name, Title: st.media.Title, Rate: st.rate})
		}
	}
	slices.SortFunc(list, func(a, b protocol.Listing) int { return cmp.Compare(a.Name, b.Name) })
	return &protocol.Catalog{Streams: list[:min(len(list), maxCatalog)]}
}

func (o *Overlay) takeReport(n *node, m *protocol.Report) {
	n.viewers = boundedCount(m.Viewers)
	wasNarrow := !n.narrowUntil.IsZero()
	if !o.now.Before(n.narrowUntil) {
		n.narrowUntil = time.Time{}
	}
	for _, report := range m.Streams[:min(len(m.Streams), len(n.seats))] {
		if s := n.seat(report.Stream); s != nil {
			o.takeStreamReport(s, checkedReport(report))
		}
	}
	if wasNarrow == n.narrowUntil.IsZero() {
		o.changed(n)
	}
}

func (o *Overlay) takeStreamReport(s *seat, report protocol.StreamReport) {
	n, st, was := s.node, s.stream, s.report.Health
	s.report = report
	sample := live.Sample{At: o.now, Node: n.ID, Name: n.Name, StreamReport: report}
	if s.main != nil {
		sample.Relayer, sample.RelayerName = s.main.relayer.node.ID, s.main.relayer.node.Name
	}
	if s.source || s.main != nil || report.Packets > 0 {
		o.config.Recorder.Sample(sample)
	}
	switch {
	case s.source:
		if wasSounding := st.sounding; was != report.Health {
			if o.settleRate(st); st.sounding && !wasSounding {
				o.putOnAir(st)
			}
		}
	case report.Health == protocol.Degraded || report.Health == protocol.Silent && st.sounding:
		s.troubleFrom, s.troubleTo = when.Sooner(s.troubleFrom, o.now), o.now
		o.touch(s)
	default:
		s.troubleFrom = time.Time{}
		if report.Health == protocol.Narrow {
			n.narrowUntil = o.now.Add(narrowHold)
		}
	}
}

// checkedReport bounds every figure, so that sums over history stay in range.
func checkedReport(r protocol.StreamReport) protocol.StreamReport {
	if !slices.Contains(healthOrder, r.Health) {
		r.Health = ""
	}
	if math.IsNaN(r.Loss) {
		r.Loss = 0
	}
	r.Loss, r.Rate, r.Viewers = min(max(r.Loss, 0), 1), min(max(r.Rate, 0), maxRate), boundedCount(r.Viewers)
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

// healthOrder runs from the best to the worst.
var healthOrder = []protocol.Health{protocol.Healthy, protocol.Repairing, protocol.Degraded, protocol.Narrow, protocol.Silent}

func boundedCount(n int) int { return min(max(n, 0), 100_000) }

// clip makes a peer's text short and printable, for it is passed on to others.
func clip(text string) string {
	var b strings.Builder
	for _, r := range text {
		if b.Len() >= maxText {
			break
		}
		if !unicode.IsPrint(r) {
			r = ' '
		}
		b.WriteRune(r)
	}
	return b.String()
}
