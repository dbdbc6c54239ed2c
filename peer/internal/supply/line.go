package supply

import (
	"time"

	"charms/peer/internal/link"
	"charms/protocol"
)

const (
	// The line is choked after chokedSpans in a row of lineSpan. An outage shows in one alone.
	lineSpan, chokedSpans = 600 * time.Millisecond, 2
	// telling is how many datagrams show how a link is doing.
	telling = 6
)

// line watches the node's own downlink, through all links together. Where that
// is choked, each link alone looks silent or starved, and every helper that is
// called makes it worse.
type line struct {
	from   time.Time
	choked int
}

// measure returns what gets through once the line is found to be choked, and otherwise 0.
func (n *line) measure(links []*Link, now time.Time) (width protocol.Rate) {
	took := now.Sub(n.from)
	if took < lineSpan {
		return 0
	}
	var all link.Traffic
	lossy, clean, queued := 0, 0, false
	for _, l := range links {
		span := l.Path.Traffic.Since(l.counted)
		l.counted = l.Path.Traffic
		all = link.Traffic{Bytes: all.Bytes + span.Bytes, Sent: all.Sent + span.Sent, Missing: all.Missing + span.Missing}
		switch {
		case span.Sent < telling:
		case span.Loss() > link.BadLoss:
			lossy++
			queued = queued || max(l.Path.LastQueue, l.Path.Delay) > link.StandingQueue
		default:
			clean++
		}
	}
	n.from = now
	if lossy > 1 && clean == 0 && queued && all.Loss() > hopelessLoss {
		n.choked++
	} else {
		n.choked = 0
	}
	if n.choked < chokedSpans {
		return 0
	}
	return protocol.Rate(8 * float64(all.Bytes) / took.Seconds())
}
