package mesh

import (
	"slices"
	"time"
)

// This file learns from answers that come after their round has given up. They
// show that UDP works, and how long the next round must wait.

// maxGivenUp covers half a minute of rounds in both families, or eight seconds of rechecks.
const maxGivenUp = 16

// giveUp keeps a survey that has had no answer.
func (d *discovery) giveUp(s *survey) {
	if !s.Result().Answered {
		d.givenUp = append(d.givenUp[max(0, len(d.givenUp)+1-maxGivenUp):], s)
	}
}

func (m *Mesh) handleLateAnswer(now time.Time, a arrival) {
	d := &m.discovery
	i := slices.IndexFunc(d.givenUp, func(s *survey) bool {
		return s.ports.holds(a) && s.Handle(now, a.socket, a.from, a.data) && s.Result().Answered
	})
	if i < 0 {
		return
	}
	late := d.givenUp[i]
	d.expected = late.Result().RTT
	if known := &d.known[late.family]; known.Answered {
		known.RTT = d.expected
	} else if d.round == nil || d.round.sockets == m.sockets {
		m.startRound(now, fullRound, m.sockets)
		m.advanceDiscovery(now)
	}
	// The other answers that are on their way must not start the round over.
	d.givenUp = slices.DeleteFunc(d.givenUp, func(s *survey) bool { return s.family == late.family })
}

// roundTrip is the best guess at the round trip to the server, or 0.
func (d *discovery) roundTrip(family int) time.Duration {
	if d.known[family].Answered {
		return d.known[family].RTT
	}
	return d.expected
}

// slowest is the longer round trip of the two families.
func (d *discovery) slowest() time.Duration { return max(d.roundTrip(ipv4), d.roundTrip(ipv6)) }
