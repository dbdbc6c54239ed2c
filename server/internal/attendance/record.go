// Package attendance counts how a stream reached each classroom during an
// event or a rehearsal, and puts the result into words. It is handed the time,
// the live picture and the peers' reports, and touches nothing else.
package attendance

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"charms/protocol"
)

// Record is how one stream reached one node.
type Record struct {
	Node protocol.NodeID
	Name string
	// Booked is unset for a node that asked for the stream by itself.
	Booked bool
	// Received is how long the stream arrived. Watched, Thinned and Degraded are parts of that.
	Received, Watched, Thinned, Degraded time.Duration
	// Broken is the part of it in which the source had a fault at every dish.
	Broken time.Duration
	Missed Missed
	// Thinning is the worst that the node reported.
	Thinning protocol.Thinning
	// Viewers is the most players at once.
	Viewers           int
	Packets, Repaired int64
	Lost              Lost
}

// Missed is how long the stream did not arrive, by cause.
type Missed struct {
	Offline, NoSignal, NoRoom, Unreachable, Connecting time.Duration
	// Outdated is time in a rehearsal that the node's version cannot take part in.
	Outdated time.Duration
}

// Total is all the time missed.
func (m Missed) Total() time.Duration {
	return m.Offline + m.NoSignal + m.NoRoom + m.Unreachable + m.Connecting + m.Outdated
}

// Lost counts the packets that were never repaired, by where they went missing.
type Lost struct{ Dish, Socket, Path, Congestion int64 }

// Total is all the packets lost.
func (l Lost) Total() int64 { return l.Dish + l.Socket + l.Path + l.Congestion }

// Quality sums a Record up in a word.
type Quality string

// The qualities, of which Qualities has the order.
const (
	None     Quality = "none"     // nothing arrived
	Partial  Quality = "partial"  // it missed a part that others could have had
	Poor     Quality = "poor"     // so much was lost that it showed, or the source was broken
	Thinned  Quality = "thinned"  // its own link was too narrow for the whole stream
	Good     Quality = "good"     // all of it, or as good as all
	Untested Quality = "untested" // its version cannot take part in a rehearsal
)

// Qualities lists them from the worst to the best.
func Qualities() []Quality { return []Quality{None, Partial, Poor, Thinned, Untested, Good} }

const (
	// slight is a spell too short to name as trouble: a link takes a few seconds to open.
	slight = 10 * time.Second
	// visibleLoss is the share of packets from which loss spoils the picture every few seconds.
	visibleLoss = 0.001
)

// Loss is the share of the stream's packets that were never repaired.
func (r Record) Loss() float64 {
	return float64(r.Lost.Total()) / float64(max(r.Packets+r.Lost.Total(), 1))
}

// Telling reports whether enough arrived to judge the node's own link by.
func (r Record) Telling() bool { return r.Received > slight }

// Narrow reports whether that link was too narrow for a good part of the time.
func (r Record) Narrow() bool { return r.Thinned > r.Received/4 }

// Quality judges the record. Time without a signal is no fault of the classroom's, and does not count against it.
func (r Record) Quality() Quality {
	missed := r.Missed.Total() - r.Missed.NoSignal
	switch {
	case r.Received == 0 && r.Missed.Outdated > 0:
		return Untested
	case r.Received == 0:
		return None
	case missed > max(slight, r.Received/20):
		return Partial
	case r.Broken > max(slight, r.Received/20):
		return Poor
	case r.Thinned > r.Received/20:
		return Thinned
	case r.Loss() >= visibleLoss:
		return Poor
	}
	return Good
}

// Trouble names what went wrong, the longest spell first, or is empty.
func (r Record) Trouble() string {
	type spell struct {
		length time.Duration
		words  string
	}
	spells := []spell{
		{r.Missed.Offline, "offline"},
		{r.Missed.NoSignal, "no dish had the stream on air"},
		{r.Missed.NoRoom, "no relayer had room"},
		{r.Missed.Unreachable, "no relayer could reach it"},
		{r.Missed.Connecting, "its link to a relayer was not open or brought nothing"},
		{r.Broken, "the source was broken at the dish"},
		{r.Thinned, "its own link was too narrow" + thinningWords[r.Thinning]},
		{r.Degraded, "the path from its relayer lost more than could be repaired"},
	}
	slices.SortStableFunc(spells, func(a, b spell) int { return cmp.Compare(b.length, a.length) })
	var causes []string
	if r.Missed.Outdated > 0 {
		causes = append(causes, "its version cannot take part in a rehearsal: upgrade charms-peer there")
	}
	for _, s := range spells {
		if s.length > slight || s.length > (r.Received+r.Missed.Total())/4 {
			causes = append(causes, s.words+" for "+spellWords(s.length))
		}
	}
	if r.Loss() >= visibleLoss {
		causes = append(causes, fmt.Sprintf("%.1f%% of the packets were lost, %s", 100*r.Loss(), r.Lost.mostly()))
	}
	return strings.Join(causes, "; ")
}

var thinningWords = map[protocol.Thinning]string{
	protocol.ThinPictures: " (fewer pictures)", protocol.ThinSlides: " (still pictures)", protocol.ThinSound: " (sound alone)",
}

func (l Lost) mostly() string {
	switch max(l.Dish, l.Socket, l.Path, l.Congestion) {
	case l.Dish:
		return "mostly at the dish"
	case l.Socket:
		return "mostly because its computer was too busy"
	case l.Congestion:
		return "mostly to a full link"
	}
	return "mostly on the path from its relayer"
}

func spellWords(d time.Duration) string {
	if d < 2*time.Minute {
		return fmt.Sprintf("%.0f s", max(d.Seconds(), 1))
	}
	return fmt.Sprintf("%.0f min", d.Minutes())
}

// Sort puts the worst records first, and equals by name.
func Sort(records []Record) {
	order := Qualities()
	slices.SortFunc(records, func(a, b Record) int {
		return cmp.Or(cmp.Compare(slices.Index(order, a.Quality()), slices.Index(order, b.Quality())),
			cmp.Compare(strings.ToLower(a.Name), strings.ToLower(b.Name)))
	})
}
