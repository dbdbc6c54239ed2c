package bwprobe

// The search is a function of the trains so far:
//
//	scouts, each 4 times faster ──► too fast: the rate that came through is a ceiling
//	          │                                        │
//	   a trial at the cap               trials just under the ceiling, until one fits
//	          │                                        │
//	        done ◄──────────── a trial just over it, to confirm it
//
// A busy machine can make a train look too fast, but hardly make one fit. So a
// ceiling needs two trains, and a later trial that fits overrules it.

import (
	"cmp"
	"math"
	"slices"
)

const (
	// firstRate is about one stream.
	firstRate Rate = 2e6
	// slowest is the least rate tried; a path with less has nothing to offer.
	slowest Rate = 100e3
	// The search ends when its bounds are within either of these. Their middle
	// is then within half of it.
	resolution      Rate    = 250e3
	resolutionShare float64 = 0.1
)

const (
	climb = 4    // from one scout to the next
	under = 0.86 // of a ceiling, for the first trial below it
	over  = 1.25 // of a ceiling, to confirm it

	maxTrains  = 24
	maxStretch = 2

	// Loss is congestion when it exceeds that of slower trains by excessLoss
	// and by sigmas standard errors, and these had at least enoughPackets.
	excessLoss    = 0.06
	sigmas        = 3
	enoughPackets = 40
)

type search struct {
	config Config
	seen   []observation
}

func newSearch(config Config) *search { return &search{config: config} }

func (s *search) add(o observation) { s.seen = append(s.seen, o) }

func scale(r Rate, by float64) Rate { return Rate(min(float64(r)*by, math.MaxInt64/2)) }

// background is the loss of the trains that a policer would have let pass
// whole, were it the cause of o's loss, and of the controls.
func (s *search) background(o observation) (t tally) {
	passed := scale(o.rate, 1-o.tail.loss())
	for _, other := range s.seen {
		if other.rate < o.rate && (other.rate <= passed || other.plan.purpose == control) {
			t = t.plus(other.all)
		}
	}
	return t
}

// policed reports whether o lost more than the path does at any rate.
func (s *search) policed(o observation) bool {
	base := s.background(o)
	if !o.scatter || base.sent == 0 || o.tail.sent == 0 {
		return false
	}
	pooled := base.plus(o.tail).loss()
	spread := math.Sqrt(pooled * (1 - pooled) * (1/float64(base.sent) + 1/float64(o.tail.sent)))
	return o.tail.loss()-base.loss() > max(excessLoss, sigmas*spread)
}

// bounds is what the trains add up to.
type bounds struct {
	floor    Rate          // the fastest trial that fitted
	scouted  Rate          // the fastest rate asked of a train that was not too fast
	ceiling  Rate          // the least that came through a train that was too fast
	excesses int           // such trains
	nearest  Rate          // the slowest trial among them
	short    int           // trials that fitted, but could not be sent as fast as asked
	rises    []observation // the excesses that showed in the delay alone
}

// ceiling tells whether o was too fast, and what came through. That is never
// less than what is free, since a train pushes other traffic aside.
func (s *search) ceiling(o observation) (Rate, bool) {
	through := float64(o.rate) / (1 + o.slope)
	if s.policed(o) {
		return min(Rate(through), scale(o.rate, (1-o.tail.loss())/(1-s.background(o).loss()))), true
	}
	return Rate(through), o.trend == rising
}

// belied reports that more came through a later trial that was no faster. A
// faster train never gets less, so something else held o up.
func (s *search) belied(o observation, through Rate, later []observation) bool {
	return slices.ContainsFunc(later, func(other observation) bool {
		more, tooFast := s.ceiling(other)
		return tooFast && other.plan.purpose == trial && other.rate <= scale(o.rate, 1.1) && more > scale(through, 1.1)
	})
}

func (s *search) fits(o observation) bool {
	_, tooFast := s.ceiling(o)
	return !tooFast && o.all.lost < o.all.sent && (o.trend == level || o.plan.stretch == maxStretch)
}

func (s *search) bounds() bounds {
	b := bounds{ceiling: math.MaxInt64, nearest: math.MaxInt64}
	// Newest first, so that floor is the fastest of the later trials.
	for i := len(s.seen) - 1; i >= 0; i-- {
		o := s.seen[i]
		through, tooFast := s.ceiling(o)
		switch {
		case o.plan.purpose == control && !tooFast: // it tells only of loss
		case tooFast && through > b.floor && !s.belied(o, through, s.seen[i+1:]):
			b.excesses++
			b.ceiling = min(b.ceiling, through)
			if o.trend == rising && !s.policed(o) {
				b.rises = append(b.rises, o)
			}
			if o.plan.purpose != scout {
				b.nearest = min(b.nearest, o.plan.rate)
			}
		case tooFast:
		case o.plan.purpose == scout:
			b.scouted = max(b.scouted, o.plan.rate)
		case s.fits(o):
			b.floor, b.scouted = max(b.floor, o.rate), max(b.scouted, o.plan.rate)
			if o.rate < scale(o.plan.rate, 0.75) {
				b.short++
			}
		}
	}
	return b
}

// capped reports that the cap fits, or that this machine can send no faster.
func (s *search) capped(b bounds) bool {
	return b.excesses == 0 && (b.floor >= scale(s.config.Max, 0.95) || b.short >= 3)
}

// next returns the train to send, or false when the search is over.
func (s *search) next() (plan, bool) {
	if len(s.seen) >= maxTrains {
		return plan{}, false
	}
	p, more := s.choose()
	p.rate = min(max(p.rate, slowest), s.config.Max)
	for _, o := range s.seen {
		p.jitter = max(p.jitter, o.disorder)
	}
	return p, more
}

func (s *search) choose() (plan, bool) {
	if len(s.seen) == 0 {
		if free := s.config.Last - s.config.InUse; free > 0 {
			return plan{purpose: scout, rate: scale(free, over)}, true
		}
		return plan{purpose: scout, rate: firstRate}, true
	}
	last := s.seen[len(s.seen)-1]
	if last.plan.purpose != control && last.scatter && last.tail.loss() > excessLoss && s.background(last).sent < enoughPackets {
		return plan{purpose: control, rate: min(scale(last.rate, 0.6*(1-last.tail.loss())), 2*firstRate)}, true
	}
	if _, tooFast := s.ceiling(last); last.plan.purpose == trial && last.trend == unclear && !tooFast && last.plan.stretch < maxStretch {
		last.plan.stretch++
		return last.plan, true
	}
	return s.narrow(s.bounds())
}

func (s *search) narrow(b bounds) (plan, bool) {
	top := max(b.floor, b.ceiling)
	switch {
	case s.capped(b):
		return plan{}, false
	case b.excesses == 0 && b.scouted >= s.config.Max:
		return plan{purpose: trial, rate: s.config.Max}, true
	case b.excesses == 0 && s.config.InUse > 0:
		// More gently, since a stream would wait behind the excess.
		return plan{purpose: scout, rate: max(scale(b.scouted, climb/2), firstRate/climb)}, true
	case b.excesses == 0:
		return plan{purpose: scout, rate: max(scale(b.scouted, climb), firstRate/climb)}, true
	case b.ceiling-b.floor > max(resolution, scale(b.floor, resolutionShare)):
		return plan{purpose: trial, rate: max(scale(b.ceiling, under), b.floor/2+b.ceiling/2)}, true
	case b.excesses < 2 || b.nearest > max(scale(top, over*1.2), slowest):
		return plan{purpose: trial, rate: scale(top, over)}, true
	}
	return plan{}, false
}

// extrapolate finds the rate at which the slope would be 0. The slope is the
// excess over what is free, as a share of the link, so it is linear in the rate.
func extrapolate(rises []observation) (Rate, bool) {
	if len(rises) < 2 {
		return 0, false
	}
	byRate := func(a, b observation) int { return cmp.Compare(a.rate, b.rate) }
	slow, fast := slices.MinFunc(rises, byRate), slices.MaxFunc(rises, byRate)
	if fast.slope < 1.5*slow.slope {
		return 0, false
	}
	return slow.rate - scale(fast.rate-slow.rate, slow.slope/(fast.slope-slow.slope)), true
}

func (s *search) result() Result {
	b := s.bounds()
	r := Result{Available: b.floor, Capped: s.capped(b)}
	switch {
	case r.Capped && b.short < 3:
		r.Available = s.config.Max
	case b.excesses == 0:
	case b.ceiling < b.floor:
		// A shaper's burst let a trial pass that was too fast.
		r.Available = max(b.ceiling, scale(b.floor, under*under))
	default:
		r.Available = max(b.floor/2+b.ceiling/2, scale(b.ceiling, under))
		if free, ok := extrapolate(b.rises); ok {
			r.Available = min(max(free, scale(r.Available, 1-resolutionShare)), b.ceiling)
		}
	}
	r.Total = r.Available + s.config.InUse
	return r
}
