package monitor

import (
	"context"
	"sync/atomic"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/alert"
	"charms/server/internal/readiness"
	"charms/server/internal/store"
)

const (
	// horizon is how far ahead events are kept in view, and rereadEvery how often it moves on.
	horizon     = 24 * time.Hour
	rereadEvery = 5 * time.Minute

	// forecastEvery is how often v_readiness is renewed, for each forecastRows rows that it has.
	forecastEvery = 15 * time.Second
	forecastRows  = 5000
)

// agenda holds the events of the coming day in memory, with the nodes that they book.
type agenda struct {
	store  *store.Store
	latest atomic.Pointer[[]alert.Event]
	// watched and at tell how fresh latest is.
	watched int64
	at      time.Time
}

// events reports false until the first read.
func (a *agenda) events() ([]alert.Event, bool) {
	if latest := a.latest.Load(); latest != nil {
		return *latest, true
	}
	return nil, false
}

func (a *agenda) read(ctx context.Context) error {
	now, watched := time.Now().Round(0), a.store.Watched() // by the wall clock, which may jump
	if watched == a.watched && now.Sub(a.at).Abs() < rereadEvery {
		return nil
	}
	scheduled, err := a.store.Upcoming(ctx, now, now.Add(horizon))
	var nodes []store.Node
	if len(scheduled) > 0 && err == nil {
		nodes, err = a.store.Nodes(ctx)
	}
	if err != nil {
		return err
	}
	events := make([]alert.Event, len(scheduled))
	for i, e := range scheduled {
		events[i] = alert.Event{Scheduled: e, Nodes: e.Booked(nodes)}
	}
	a.latest.Store(&events)
	a.watched, a.at = watched, now
	return nil
}

func idsOf(nodes []store.Node) []protocol.NodeID {
	ids := make([]protocol.NodeID, len(nodes))
	for i := range nodes {
		ids[i] = nodes[i].ID
	}
	return ids
}

// forecaster keeps v_readiness.
type forecaster struct {
	store   *store.Store
	service *admin.Service
	agenda  *agenda

	next time.Time
	rows int
}

func (f *forecaster) show(ctx context.Context) error {
	events, _ := f.agenda.events()
	if len(events) == 0 && f.rows == 0 || time.Now().Before(f.next) {
		return nil
	}
	outlook, err := f.service.Outlook(ctx, time.Now(), time.Now().Add(horizon))
	if err != nil {
		return err
	}
	hosts, rows := map[store.ScheduleID][]readiness.Host{}, 0
	for _, e := range events {
		if time.Now().Before(e.End) {
			hosts[e.ID] = outlook.Readiness(e.Scheduled, 0).Hosts
			rows += len(hosts[e.ID])
		}
	}
	if err := f.store.ShowReadiness(ctx, hosts); err != nil {
		return err
	}
	f.rows, f.next = rows, time.Now().Add(forecastEvery*time.Duration(1+rows/forecastRows))
	return nil
}
