// Package when compares deadlines and waits for them.
package when

import (
	"context"
	"time"
)

// Sooner returns the earlier of two deadlines, where the zero time is never.
func Sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// Later returns the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Next returns the earliest of the times that lie after now, or the zero time.
func Next(now time.Time, times ...time.Time) (next time.Time) {
	for _, t := range times {
		if t.After(now) {
			next = Sooner(next, t)
		}
	}
	return next
}

// Sleep waits for d, or returns the cause if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
