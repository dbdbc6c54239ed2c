package store

import (
	"sync"
	"time"

	"charms/internal/clock"
)

// jumpGrace is how long pruning leaves a jump ahead out of account, so that it can be put right.
const jumpGrace = 7 * 24 * time.Hour

// wallClock follows the jumps of the wall clock.
type wallClock struct {
	mu    sync.Mutex
	watch clock.Watch
}

// lookAtClock logs a jump of the wall clock. It returns the time by which
// history is judged old, and when the clock last jumped, if ever.
func (s *Store) lookAtClock() (cautious, jumped time.Time) {
	s.clock.mu.Lock()
	cautious = s.wall().Round(0)
	jump := s.clock.watch.Look(time.Now(), cautious)
	watch := s.clock.watch
	s.clock.mu.Unlock()
	if jump != 0 {
		s.log.Warn("this machine's clock has jumped: streams go on, and the schedule follows the new time; if that is wrong, set the clock right",
			"by", jump.Round(time.Second), "now", cautious.UTC())
	}
	if watch.Unsettled(jumpGrace) {
		cautious = cautious.Add(-max(watch.Shift, 0))
	}
	return cautious, watch.Jumped
}
