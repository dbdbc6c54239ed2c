// Package monitor is what the leading server does about events besides
// matching: it takes attendance, raises alerts, conducts rehearsals, and keeps
// what readiness goes by. It reads the overlay's picture from outside, so none
// of it lies in the way of a match.
//
//	store ─► agenda ─┬─► attendance ─┐
//	                 ├─► alerts ─────┼─► store ─► webhook
//	picture ─────────┼─► sources ────┤
//	                 └─► rehearsal ──┘
//
// Each job has a goroutine, so that a slow database or webhook holds up no other.
package monitor

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/alert"
	"charms/server/internal/attendance"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// lookEvery is how often each job looks whether it has something to do.
const lookEvery = time.Second

// Overlay is what a Monitor needs of the running server.
type Overlay interface {
	Snapshot() *live.Picture
	EndStream(name protocol.StreamName) bool
	// Tell sends a message to a node, if that is connected.
	Tell(node protocol.NodeID, body protocol.Body)
}

// Monitor is a live.Recorder that passes everything on to another, and reads the reports on their way.
type Monitor struct {
	live.Recorder
	store   *store.Store
	log     *slog.Logger
	courier alert.Courier

	// registers holds an *attendance.Register for each stream whose attendance is being taken.
	registers sync.Map
	standing  atomic.Pointer[[]store.Alert]
}

// New returns a Monitor, which does nothing until Run.
func New(st *store.Store, next live.Recorder, log *slog.Logger) *Monitor {
	return &Monitor{Recorder: next, store: st, log: log, courier: alert.Courier{Store: st, Log: log}}
}

// Sample implements live.Recorder.
func (m *Monitor) Sample(s live.Sample) {
	m.Recorder.Sample(s)
	if register, ok := m.registers.Load(s.Stream); ok {
		register.(*attendance.Register).Report(s.Node, s.StreamReport)
	}
}

// Alerts returns those that stand, while this server leads.
func (m *Monitor) Alerts() []store.Alert {
	if standing := m.standing.Load(); standing != nil {
		return *standing
	}
	return nil
}

// Undelivered counts the messages to the webhook that were given up.
func (m *Monitor) Undelivered() uint64 { return m.courier.Failed() }

// Run works until ctx ends. Run it while this server leads, beside the service's own Run.
func (m *Monitor) Run(ctx context.Context, overlay Overlay, service *admin.Service) {
	agenda := &agenda{store: m.store}
	roll := &roll{Monitor: m, overlay: overlay, agenda: agenda, open: map[store.ScheduleID]*sitting{}}
	var jobs sync.WaitGroup
	for what, job := range map[string]func(context.Context) error{
		"reading the programme":  agenda.read,
		"taking attendance":      roll.call,
		"raising alerts":         (&alarms{Monitor: m, overlay: overlay, agenda: agenda}).look,
		"calling the webhook":    func(ctx context.Context) error { return m.courier.Deliver(ctx, time.Now) },
		"noting the dishes":      (&dishes{store: m.store, overlay: overlay}).note,
		"updating v_readiness":   (&forecaster{store: m.store, service: service, agenda: agenda}).show,
		"conducting a rehearsal": (&conductor{Monitor: m, overlay: overlay, service: service}).look,
	} {
		jobs.Go(func() { m.repeat(ctx, what, job) })
	}
	jobs.Wait()
	roll.close(ctx)
	m.standing.Store(nil)
}

func (m *Monitor) repeat(ctx context.Context, what string, job func(context.Context) error) {
	complain := rate.Sometimes{Interval: time.Minute}
	for more := true; more; more = when.Sleep(ctx, lookEvery) == nil {
		if err := job(ctx); err != nil && ctx.Err() == nil {
			complain.Do(func() { m.log.Warn(what+" fails for now; running streams are not affected", "error", err) })
		}
	}
}
