package relay

import (
	"sync"
	"time"
)

const (
	// lateTimer is more than a busy machine with time to spare makes a timer wait.
	lateTimer = 25 * time.Millisecond
	// strainSpell outlasts the start of many programs at once.
	strainSpell = 5 * time.Second
)

// strain tells from the lateness of timers whether the node is short of CPU,
// whichever program is using it up.
type strain struct {
	mu           sync.Mutex
	timers, late int
	overloaded   bool
	// since is when the timers last agreed with overloaded.
	since time.Time
}

func (s *strain) note(lateness time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timers++
	if lateness > lateTimer {
		s.late++
	}
}

// judge changes its mind once the timers have said so for a whole strainSpell.
func (s *strain) judge(now time.Time) (overloaded bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	strained := s.late*3 > s.timers
	s.timers, s.late = 0, 0
	if strained == s.overloaded || s.since.IsZero() {
		s.since = now
	} else if now.Sub(s.since) >= strainSpell {
		s.overloaded, s.since = strained, now
	}
	return s.overloaded
}
