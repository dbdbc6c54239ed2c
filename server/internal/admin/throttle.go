package admin

import (
	"net/netip"
	"sync"
	"time"

	"charms/server/internal/guard"
)

const (
	// An address may be wrong freeGuesses times in a row, and then once every guessEvery.
	freeGuesses = 10
	guessEvery  = 10 * time.Second
	// maxGuessers bounds the table. A full one forgets others rather than
	// refuse newcomers, so that no crowd can lock the admin out.
	maxGuessers = 4096
)

// throttle slows down the addresses that send wrong tokens. Each wrong one adds
// guessEvery to its sender's debt, which time pays off.
type throttle struct {
	mu     sync.Mutex
	paidAt map[netip.Prefix]time.Time
}

func overdrawn(paidAt time.Time) bool { return time.Until(paidAt) > (freeGuesses-1)*guessEvery }

func (t *throttle) blocked(from netip.Addr) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return overdrawn(t.paidAt[guard.SiteOf(from)])
}

// fail counts a wrong token, and reports whether its sender now has to wait.
func (t *throttle) fail(from netip.Addr) bool {
	key, now := guard.SiteOf(from), time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.paidAt == nil {
		t.paidAt = map[netip.Prefix]time.Time{}
	}
	paidAt, known := t.paidAt[key]
	if !known && len(t.paidAt) >= maxGuessers {
		for other := range t.paidAt {
			delete(t.paidAt, other)
			break
		}
	}
	if paidAt.Before(now) {
		paidAt = now
	}
	t.paidAt[key] = paidAt.Add(guessEvery)
	return overdrawn(t.paidAt[key])
}
