package link

import (
	"time"

	"charms/peer/internal/envelope"
)

// Sizes here are UDP payloads.
const (
	// minMTU crosses any path: 1280 less the IPv6 and UDP headers.
	minMTU = 1232
	// MaxDatagram fits Ethernet over IPv4.
	MaxDatagram = 1472
	// mtuRounds of padding all go missing once in 4,000 times at 25% loss.
	mtuRounds = 6
	// mtuRetry is how often a busy link looks for a larger MTU.
	mtuRetry = time.Minute
	// blackHole is how many large datagrams must vanish in a row to show that
	// the MTU has shrunk. A mistake costs a round trip of split packets.
	blackHole = 8
)

// mtuLadder suits Ethernet over IPv4, IPv6 and PPPoE, and common tunnels.
var mtuLadder = [...]int{MaxDatagram, 1444, 1392, 1332}

// pathMTU finds the largest datagram that a link carries, without ICMP: by
// padding that the host acknowledges, and by large datagrams that vanish.
type pathMTU struct {
	size   int
	rounds int // left to send
	next   time.Time
	// arrived is the host's count of large datagrams. unanswered have been sent
	// since it last grew, the first of them at since.
	arrived    uint32
	unanswered int
	since      time.Time
}

func (m *pathMTU) reset(now time.Time) {
	*m = pathMTU{size: minMTU, rounds: mtuRounds, next: now, arrived: m.arrived}
}

// tries returns the sizes to try now. next is then the time of the next call.
func (m *pathMTU) tries(rtt time.Duration, playing bool, now time.Time) []int {
	if m.next.IsZero() || now.Before(m.next) {
		return nil
	}
	if m.rounds == 0 && playing {
		m.rounds = 2
	}
	larger := 0
	for m.rounds > 0 && larger < len(mtuLadder) && mtuLadder[larger] > m.size {
		larger++
	}
	m.rounds, m.next = max(0, m.rounds-1), now.Add(2*rtt+50*time.Millisecond)
	if m.rounds == 0 || larger == 0 {
		m.rounds, m.next = 0, now.Add(mtuRetry)
	}
	return mtuLadder[:larger]
}

func (m *pathMTU) sent(size int, now time.Time) {
	if size > minMTU {
		if m.unanswered++; m.unanswered == 1 {
			m.since = now
		}
	}
}

// feedback takes what the host has seen; lost is whether it misses any.
func (m *pathMTU) feedback(f *envelope.Feedback, lost bool, now time.Time) {
	m.size = max(m.size, min(int(f.Padding), MaxDatagram))
	switch {
	case int32(f.Large-m.arrived) > 0:
		m.arrived, m.unanswered = f.Large, 0
	case lost && m.unanswered >= blackHole && now.Sub(m.since) > f.RTT*3/2+20*time.Millisecond:
		m.reset(now)
	}
}

// parts returns into how many frames with that header a packet is split.
func (m *pathMTU) parts(size, header int) uint8 {
	room := m.size - envelope.Overhead - header
	return uint8(max(1, (size+room-1)/room))
}
