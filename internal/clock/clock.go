// Package clock notices when the wall clock is set.
package clock

import "time"

// Tolerance is the largest step that is not taken for a jump.
const Tolerance = 5 * time.Second

// Watch compares the wall clock with the monotonic one. The zero value starts at its first Look.
type Watch struct {
	// Shift is the sum of all jumps, and Jumped the monotonic time of the last.
	Shift  time.Duration
	Jumped time.Time

	now, wall time.Time
}

// Look takes a reading of each clock, and returns how far the wall clock has
// jumped ahead since the last, or 0.
func (w *Watch) Look(now, wall time.Time) time.Duration {
	wall = wall.Round(0)
	first, jump := w.now.IsZero(), wall.Sub(w.wall)-now.Sub(w.now)
	w.now, w.wall = now, wall
	if first || jump.Abs() <= Tolerance {
		return 0
	}
	w.Shift, w.Jumped = w.Shift+jump, now
	return jump
}

// Unsettled reports whether the clock has jumped within the given time, and not been put back.
func (w *Watch) Unsettled(within time.Duration) bool {
	return w.Shift.Abs() > Tolerance && w.now.Sub(w.Jumped) < within
}
