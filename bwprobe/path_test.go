package bwprobe

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const ms = time.Millisecond

// path models the way to a receiver: a token bucket, then a wire.
type path struct {
	capacity, cross Rate
	bucket          float64       // bytes; 4000 by default
	police          bool          // drop instead of queueing
	delay, jitter   time.Duration // one way
	loss            float64
	burst           int
	// stall is how long the wire and the sender freeze now and then, and tick
	// the grain of the sender's timer.
	stall, tick time.Duration
}

// traffic is what a measurement did to its path.
type traffic struct {
	took, longestQueue time.Duration
	bytes              int
}

type pathState struct {
	path
	traffic
	random     *rand.Rand
	tokens     float64 // below 0, a queue
	last, thaw time.Time
	losing     bool
}

// pass returns when a packet arrives, or false.
func (p *pathState) pass(size int, now time.Time) (time.Time, bool) {
	p.bytes += size
	p.tokens = min(p.tokens+now.Sub(p.last).Seconds()*float64(p.capacity-p.cross)/8, p.bucket)
	p.last = now
	queue := time.Duration(max(float64(size)-p.tokens, 0) * 8 / float64(p.capacity) * float64(time.Second))
	if p.police && queue > 0 || queue > 100*ms {
		return now, false
	}
	p.tokens -= float64(size)
	p.longestQueue = max(p.longestQueue, queue)
	at := now.Add(queue)
	if p.stall > 0 && at.Sub(p.thaw) > time.Duration(p.random.Int64N(int64(20*p.stall)))+p.stall {
		p.thaw = at.Add(time.Duration(p.random.Int64N(int64(p.stall))))
	}
	if at.Before(p.thaw) {
		at = p.thaw
	}
	return at.Add(p.delay + time.Duration(p.random.Int64N(int64(p.jitter)+1))), !p.loses()
}

func (p *pathState) loses() bool {
	chance := p.loss
	if p.burst > 0 && p.losing {
		chance = 1 - 1/float64(p.burst)
	} else if p.burst > 0 {
		chance /= float64(p.burst) * (1 - p.loss)
	}
	p.losing = p.random.Float64() < chance
	return p.losing
}

// measure must run in a synctest bubble.
func (p path) measure(ctx context.Context, seed uint64, config Config) (Result, traffic, error) {
	if p.bucket == 0 {
		p.bucket = 4000
	}
	state := &pathState{path: p, random: rand.New(rand.NewPCG(seed, 0)), tokens: p.bucket, last: time.Now()}
	var (
		mu       sync.Mutex
		receiver Receiver
		sender   *Sender
	)
	config.Overhead = OverheadIPv4
	sender = NewSender(config, func(packet []byte) error {
		at, ok := state.pass(len(packet)+OverheadIPv4, time.Now())
		if answered := state.random.Float64() >= p.loss; ok {
			packet = slices.Clone(packet)
			time.AfterFunc(time.Until(at), func() {
				mu.Lock()
				defer mu.Unlock()
				if reply := slices.Clone(receiver.Handle(packet, at)); reply != nil && answered {
					time.AfterFunc(p.delay, func() { sender.Handle(reply) })
				}
			})
		}
		if p.stall > 0 && state.random.IntN(100) == 0 {
			time.Sleep(time.Duration(state.random.Int64N(int64(p.stall))))
		}
		return nil
	})
	sender.sleep = func(d time.Duration) time.Duration { return d + p.tick - d%max(p.tick, 1) }
	began := time.Now()
	result, err := sender.Run(ctx)
	state.took = time.Since(began)
	return result, state.traffic, err
}
