package alert

import (
	"cmp"
	"slices"
	"time"

	"charms/server/internal/store"
)

const (
	// raiseAfter outlasts a peer's reconnection, a failover and a server's restart.
	raiseAfter = 20 * time.Second
	// clearAfter keeps trouble that comes and goes to one alert.
	clearAfter = 10 * time.Second
)

// Tracker turns troubles, looked at again and again, into alerts that are raised once and cleared once.
type Tracker struct {
	// since is when each subject last began to differ from its alert: in trouble without one, or well with one.
	since map[store.AlertSubject]time.Time
}

// Look returns the alerts to raise, which have no ID, and those to clear. It
// returns them again until standing shows that they were saved.
func (t *Tracker) Look(now time.Time, found Troubles, standing []store.Alert) (changed []store.Alert) {
	since := map[store.AlertSubject]time.Time{}
	lasted := func(subject store.AlertSubject) time.Duration {
		since[subject] = cmp.Or(t.since[subject], now)
		return now.Sub(since[subject])
	}
	raised := map[store.AlertSubject]bool{}
	for _, a := range standing {
		raised[a.AlertSubject] = true
		if found[a.AlertSubject] == "" && lasted(a.AlertSubject) >= clearAfter {
			a.Cleared = now.UTC()
			changed = append(changed, a)
		}
	}
	for subject, text := range found {
		if !raised[subject] && lasted(subject) >= raiseAfter {
			changed = append(changed, store.Alert{AlertSubject: subject, Text: text, Raised: now.UTC()})
		}
	}
	t.since = since
	slices.SortFunc(changed, func(a, b store.Alert) int {
		return cmp.Or(cmp.Compare(slices.Index(Kinds(), a.Kind), slices.Index(Kinds(), b.Kind)), cmp.Compare(a.Text, b.Text))
	})
	return changed
}
