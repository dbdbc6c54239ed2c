package bwprobe

import (
	"math"
	"slices"
	"time"
)

// purpose is why a train is sent.
type purpose uint8

const (
	// A scout is short, so that it does little harm far above the path's rate.
	// It can show that a rate is too high, but not that it fits.
	scout purpose = iota
	// A trial is long enough to outlast a shaper's burst.
	trial
	// A control is slow and has many small packets: it shows the loss that the
	// path has at any rate.
	control
)

const (
	fewestGroups = 6
	// A trial's groups last long enough for a timer to pace them and for three
	// packets; on a slow path the packets shrink instead. A scout's are about half.
	shortestGroup = 3 * time.Millisecond
	longestGroup  = 16 * time.Millisecond

	// risingSlope is the least growth of delay with time that counts: the rate
	// is then over by about that share of the link.
	risingSlope = 0.025
	// steadyShare of all pairs of groups must show the later one slower. Jitter
	// or a single stall seldom gets there.
	steadyShare = 0.8
	// blurShare of a train's length is the jitter that could hide a rise.
	blurShare = 0.03
)

// plan is a train to send.
type plan struct {
	purpose purpose
	rate    Rate
	stretch int // doublings of its length
	// jitter is the disorder seen so far. A group must be long beside it for
	// its quickest packet to show the queue.
	jitter time.Duration
}

type shape struct {
	size, bits     int // of a packet: as handed over, and on the wire
	groups         int
	gap, groupTime time.Duration
}

func (p plan) shape(overhead int) shape {
	groups, packets, shortest := maxGroups, 3, shortestGroup
	switch p.purpose {
	case scout:
		groups, packets, shortest = maxGroups/2, 2, shortestGroup/2
	case control:
		packets = 8
	case trial:
	}
	fits := int(min(float64(p.rate)/8*longestGroup.Seconds()/float64(packets), math.MaxInt32))
	size := min(max(fits-overhead, minSize), maxSize)
	if p.purpose == control {
		size = minSize
	}
	bits := 8 * (size + overhead)
	gap := max(time.Duration(float64(bits)/float64(p.rate)*float64(time.Second)), 1)
	// Half a gap short, so that a timer's lateness does not add a packet.
	groupTime := min(max(time.Duration(packets)*gap-gap/2, shortest, p.jitter/2), longestGroup)
	return shape{size: size, bits: bits, groups: groups, gap: gap, groupTime: groupTime << p.stretch}
}

// departures is a train as it really left.
type departures struct {
	rate    Rate
	groups  int
	packets [maxGroups]int
}

// trend is what the delay did along a train.
type trend uint8

const (
	level trend = iota
	rising
	unclear
)

// tally counts packets.
type tally struct{ sent, lost int }

func (t tally) plus(u tally) tally { return tally{t.sent + u.sent, t.lost + u.lost} }
func (t tally) loss() float64      { return float64(t.lost) / float64(max(t.sent, 1)) }

// observation is what one train showed.
type observation struct {
	plan     plan
	rate     Rate // as achieved
	trend    trend
	slope    float64
	queued   time.Duration // how far the delay had risen by the end
	disorder time.Duration
	all      tally
	tail     tally // once a shaper's burst is spent
	scatter  bool  // the loss is spread along the train, not one outage
}

func observe(p plan, sent departures, got report) observation {
	o := observation{plan: p, rate: min(sent.rate, p.rate), disorder: got.disorder}
	var whole, tail []group
	least, hit := time.Duration(math.MaxInt64), 0
	for i, g := range got.groups[:sent.groups] {
		t := tally{sent.packets[i], max(sent.packets[i]-g.received, 0)}
		inTail := i >= sent.groups/3
		o.all = o.all.plus(t)
		if inTail {
			o.tail = o.tail.plus(t)
		}
		if t.lost > 0 && g.received > 0 {
			hit++
		}
		if g.received == 0 {
			continue
		}
		whole = append(whole, g)
		if inTail {
			tail = append(tail, g)
		}
		least = min(least, g.delay)
		o.queued = g.delay - least
	}
	// A policer or a full queue thins the whole train, while an outage wipes out a few groups.
	o.scatter = 4*hit > sent.groups || o.tail.loss() > 0.7 || o.queued > queueLimit+o.disorder
	if len(tail) < 4 {
		tail = whole
	}
	o.trend, o.slope = fit(tail, got.disorder)
	return o
}

// fit finds the trend of the groups' delays by the Theil-Sen estimator: the
// median slope over all pairs, which a few stalls do not move.
func fit(groups []group, disorder time.Duration) (trend, float64) {
	var slopes []float64
	upward := 0
	for i, a := range groups {
		for _, b := range groups[i+1:] {
			if b.sent <= a.sent {
				continue
			}
			slopes = append(slopes, float64(b.delay-a.delay)/float64(b.sent-a.sent))
			if b.delay > a.delay {
				upward++
			}
		}
	}
	if len(slopes) < 3 {
		return unclear, 0
	}
	slope, span := median(slopes), float64(groups[len(groups)-1].sent-groups[0].sent)
	if slope > risingSlope && slope*span > float64(disorder)/2 && float64(upward) >= steadyShare*float64(len(slopes)) {
		return rising, slope
	}
	var steps []float64
	for i, b := range groups[1:] {
		a := groups[i]
		steps = append(steps, math.Abs(float64(b.delay-a.delay)-slope*float64(b.sent-a.sent)))
	}
	if slope > risingSlope || median(steps) > blurShare*span {
		return unclear, max(slope, 0)
	}
	return level, 0
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}
