package monitor

import (
	"context"
	"errors"
	"time"

	"charms/protocol"
	"charms/server/internal/attendance"
	"charms/server/internal/store"
)

const (
	// saveEvery is the most attendance that a crash loses.
	saveEvery = 10 * time.Second
	// maxStep keeps a machine that stood still from counting time that it did not see.
	maxStep = 10 * time.Second
	// partingTimeout bounds the last write of a server that stops.
	partingTimeout = 2 * time.Second
)

// sitting is an event or a rehearsal whose attendance is being taken.
type sitting struct {
	store.Sitting
	*attendance.Register
	// rate is the highest at which the stream has run.
	rate           protocol.Rate
	counted, saved time.Time
}

// begin has a sitting given its stream's reports, until end.
func (m *Monitor) begin(s *sitting) { m.registers.Store(s.Stream(), s.Register) }

func (m *Monitor) end(s *sitting) { m.registers.CompareAndDelete(s.Stream(), s.Register) }

func (m *Monitor) save(ctx context.Context, s *sitting, rate protocol.Rate) error {
	return m.store.SaveAttendance(ctx, s.Sitting, rate, s.Records())
}

// roll takes the attendance of the events under way.
type roll struct {
	*Monitor
	overlay Overlay
	agenda  *agenda
	open    map[store.ScheduleID]*sitting
}

func (r *roll) call(ctx context.Context) error {
	events, _ := r.agenda.events()
	now, failures := time.Now(), []error{}
	for _, e := range events {
		if now.Before(e.Start) || !now.Before(e.End) {
			continue
		}
		if r.open[e.ID] == nil {
			earlier, err := r.store.Attendance(ctx, store.Sitting{Event: e.ID})
			if err != nil {
				failures = append(failures, err)
				continue
			}
			r.open[e.ID] = &sitting{Sitting: store.Sitting{Event: e.ID}, Register: attendance.NewRegister(e.Stream, earlier), counted: now.Add(-min(now.Sub(e.Start), lookEvery))}
		}
		// One whose stream was changed is saved below as if it were over, and opened anew.
		if s, picture := r.open[e.ID], r.overlay.Snapshot(); s.Stream() == e.Stream {
			r.begin(s)
			s.Count(picture, idsOf(e.Nodes), min(now.Sub(s.counted), maxStep))
			s.rate, s.counted = max(s.rate, picture.Stream(e.Stream).Rate), now
		}
	}
	for id, s := range r.open {
		var err error
		switch {
		case !s.counted.Equal(now):
			r.end(s)
			if err = r.save(ctx, s, s.rate); err == nil {
				delete(r.open, id)
			}
		case now.Sub(s.saved) >= saveEvery:
			s.saved, err = now, r.save(ctx, s, 0) // links are judged by the whole event
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// close saves what has been counted, for the next leader to go on from.
func (r *roll) close(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), partingTimeout)
	defer cancel()
	for _, s := range r.open {
		r.end(s)
		if err := r.save(ctx, s, 0); err != nil {
			r.log.Warn("the last seconds of attendance were not saved", "error", err)
		}
	}
}
