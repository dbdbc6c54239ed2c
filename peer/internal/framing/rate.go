package framing

import (
	"math"
	"time"

	"charms/peer/internal/mpeg"
)

const (
	pcrRate = 300 * mpeg.ClockRate
	pcrSpan = 300 << 33
	// steadyRun is how many PCRs in a row must agree with the count of packets before the rate is taken as constant.
	steadyRun = 8
	// lateShare is the most datagrams that may come late by chance, for that to be worth a wait.
	lateShare = 0.1
)

// clockVerdict is what a packet's PCR says.
type clockVerdict int

const (
	clockSilent    clockVerdict = iota // there is none, or it proves nothing
	clockAgrees                        // nothing is missing since the last
	clockAhead                         // packets are missing since the last
	clockRestarted                     // it has gone back unannounced
)

// rate finds the losses that counters miss: those of null packets, of packets
// without payload, and of sixteen of a PID. In a stream that is stuffed to a
// constant rate, two PCRs tell exactly how many packets lie between them.
type rate struct {
	pid     mpeg.PID
	pcr     int64
	begun   bool
	since   int64 // packets since that PCR
	excused bool  // a loss among them is known

	// The run of PCRs that have agreed.
	ticks, packets int64
	agreed         int
	stuffed        bool
	late           float64 // the share of datagrams that come late
}

func (r *rate) steady() bool { return r.agreed >= steadyRun && r.stuffed }

func (r *rate) excuse() { r.excused = true }

// follow counts every packet.
func (r *rate) follow(p mpeg.Packet) clockVerdict {
	const forgotten = 1 << 14 // packets, after which another PID's clock will do
	r.since++
	if !p.Intact() {
		return clockSilent
	}
	r.stuffed = r.stuffed || p.PID() == mpeg.NullPID
	pcr, ok := p.PCR()
	if !ok || r.begun && p.PID() != r.pid && r.since < forgotten {
		return clockSilent
	}
	verdict := clockSilent
	ticks := (pcr-r.pcr+pcrSpan+pcrSpan/2)%pcrSpan - pcrSpan/2
	switch {
	case !r.begun || p.PID() != r.pid || p.Discontinuity():
		*r = rate{}
	case ticks < -pcrRate: // a sloppy muxer's PCR wavers by less
		*r, verdict = rate{}, clockRestarted
	case !r.excused:
		verdict = r.compare(ticks)
	}
	r.pid, r.pcr, r.begun, r.since, r.excused = p.PID(), pcr, true, 0, false
	return verdict
}

func (r *rate) compare(ticks int64) clockVerdict {
	missing := math.Inf(1)
	if r.ticks > 0 {
		missing = float64(ticks)*float64(r.packets)/float64(r.ticks) - float64(r.since)
	}
	switch {
	case math.Abs(missing) < 0.5:
		r.ticks, r.packets, r.agreed = r.ticks+ticks, r.packets+r.since, min(r.agreed+1, 4*steadyRun)
		return clockAgrees
	case missing > 0 && r.steady():
		r.agreed -= steadyRun / 2 // if it goes on, it is a new rate
		return clockAhead
	}
	r.ticks, r.packets, r.agreed, r.stuffed = ticks, r.since, 0, false
	return clockSilent
}

// surprised takes the pause before a datagram of some packets, and reports
// whether it has room for a lost one, in a stream whose datagrams come evenly.
func (r *rate) surprised(pause time.Duration, packets int) bool {
	const memory = 64 // datagrams
	if !r.steady() {
		return false
	}
	usual := float64(packets) * float64(r.ticks) / float64(r.packets) / pcrRate
	late := pause.Seconds() > max(1.5*usual, usual+time.Millisecond.Seconds())
	r.late -= r.late / memory
	if late {
		r.late += 1.0 / memory
	}
	return late && r.late < lateShare
}
