package monitor

import (
	"context"
	"time"

	"charms/server/internal/alert"
)

// alarms raises and clears alerts.
type alarms struct {
	*Monitor
	overlay Overlay
	agenda  *agenda
	tracker alert.Tracker
	// fresh is set while Monitor.standing is what the database holds.
	fresh bool
}

func (a *alarms) look(ctx context.Context) error {
	events, known := a.agenda.events()
	if !a.fresh {
		standing, err := a.store.Alerts(ctx, 0)
		if err != nil {
			return err
		}
		a.standing.Store(&standing)
		a.fresh = true
	}
	if !known {
		return nil
	}
	now := time.Now()
	changed := a.tracker.Look(now, alert.Find(now, a.overlay.Snapshot(), events), a.Alerts())
	if len(changed) == 0 {
		return nil
	}
	a.fresh = false // also after an error, since the change may have been made
	if err := a.store.SaveAlerts(ctx, changed, alert.Message); err != nil {
		return err
	}
	for _, one := range changed {
		if one.Cleared.IsZero() {
			a.log.Warn("an alert is raised", "kind", one.Kind, "text", one.Text)
		} else {
			a.log.Info("an alert is over", "kind", one.Kind, "text", one.Text)
		}
	}
	return nil
}
