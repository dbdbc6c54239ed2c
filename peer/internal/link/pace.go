package link

import "time"

const (
	// A lane is sent at up to gain times its own rate. maxGain gets a
	// two-second opening burst across in a quarter of a second; minGain still
	// catches up.
	minGain, maxGain = 1.2, 8.0
	// A backlog older than rampLag is sent at rampGain, and half as fast again
	// each round trip, until the host sees a queue grow.
	rampGain, rampLag = 2.0, 300 * time.Millisecond
	// minPace, in bytes a second, keeps thin lanes from ever waiting.
	minPace = 16e3
	// At minGain a burst is minBurst bytes. At maxGain it is a tenth of a
	// second of the lane, and at least maxBurst: a source's own bursts pass whole.
	minBurst, maxBurst = 1000, 96 << 10
	// paceTick is the least wait between two parts of a paced burst.
	paceTick = 2 * time.Millisecond
	// mostLate bounds the burst that makes up for a late timer.
	mostLate = 100 * time.Millisecond

	// Repair may add these shares to the media sent. The first mends 40% loss.
	repairShare, congestedShare = 0.75, 0.15
	// congestedSavings bounds the unspent budget of a narrow link, in bytes.
	congestedSavings = 32 << 10
)

// bucket is a token bucket, in bytes. It may be overdrawn by one packet.
type bucket struct {
	tokens float64
	filled time.Time
}

// refill adds pace bytes for each second that has passed, up to depth.
func (b *bucket) refill(pace, depth float64, now time.Time) {
	b.tokens, b.filled = min(depth, b.tokens+pace*now.Sub(b.filled).Seconds()), now
}

// ready returns when an overdrawn bucket may send again.
func (b *bucket) ready(pace float64) time.Time {
	return b.filled.Add(max(paceTick, time.Duration(-b.tokens/pace*float64(time.Second))))
}

// pacer keeps a link's bursts within what its path has shown it can take.
type pacer struct {
	gain    float64
	changed time.Time
	// backlog is set while one is being sent. ceiling is the gain to work back
	// up to, or 0 once the path has shown its limit.
	backlog bool
	ceiling float64
}

// beginBacklog starts gently, since the path may be only a little wider than the stream.
func (p *pacer) beginBacklog(now time.Time) {
	*p = pacer{gain: min(p.gain, rampGain), changed: now, backlog: true, ceiling: max(p.gain, p.ceiling)}
}

// ramp speeds a backlog up, and ends it once the link has caught up.
func (p *pacer) ramp(caughtUp bool, rtt time.Duration, now time.Time) {
	switch {
	case caughtUp:
		p.gain, p.backlog, p.ceiling = max(p.gain, p.ceiling), false, 0
	case p.gain < p.ceiling && now.Sub(p.changed) > rtt+30*time.Millisecond:
		p.gain, p.changed = min(p.ceiling, p.gain*1.5), now
	}
}

// overrun slows down, at most once in the time that it takes to see the effect.
func (p *pacer) overrun(rtt time.Duration, now time.Time) {
	if now.Sub(p.changed) > rtt+20*time.Millisecond || p.gain == maxGain || p.ceiling > 0 {
		p.gain, p.changed, p.ceiling = max(minGain, p.gain/2), now, 0
	}
}

// relax speeds up again, slowly enough that a narrow link is rarely overrun.
func (p *pacer) relax(now time.Time) {
	if p.gain < maxGain && now.Sub(p.changed) > 2*time.Second {
		p.gain, p.changed = min(maxGain, p.gain*1.2), now
	}
}

// refill tops up the bucket of a lane that flows at rate bytes a second. A sender
// that comes late may make up for that: one that is short of CPU would otherwise
// send a packet a call, which costs the most, and fall ever further behind.
func (p *pacer) refill(b *bucket, rate float64, late time.Duration, now time.Time) {
	open := (p.gain - minGain) / (maxGain - minGain)
	pace := p.pace(rate)
	b.refill(pace, max(minBurst, pace*(2*paceTick+min(late, mostLate)).Seconds(), open*open*max(maxBurst, rate/10)), now)
}

func (p *pacer) pace(rate float64) float64 { return p.gain * max(rate, minPace) }

// budget bounds repair to a share of the media sent, so that a link too narrow
// for the stream is not also flooded with its retransmissions.
type budget struct {
	bytes     float64
	congested bool
}

// earn credits media that was sent. A second of the stream may be saved up.
func (b *budget) earn(bytes int, rate float64) {
	if b.congested {
		b.bytes = min(congestedSavings, b.bytes+congestedShare*float64(bytes))
	} else {
		b.bytes = min(max(rate, maxBurst), b.bytes+repairShare*float64(bytes))
	}
}

// spend reports whether a packet may be sent again. Sound and RTCP are small
// and matter most, so they may borrow.
func (b *budget) spend(bytes int, borrow bool) bool {
	if b.bytes <= 0 && (!borrow || b.bytes < -congestedSavings) {
		return false
	}
	b.bytes -= float64(bytes)
	return true
}
