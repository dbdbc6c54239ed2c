package admin

import (
	"cmp"
	"context"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

const (
	defaultRehearsal = time.Minute
	// minRehearsal leaves time to judge after the links have opened.
	minRehearsal = 20 * time.Second
	maxRehearsal = 10 * time.Minute

	minRehearsalRate protocol.Rate = 100_000
	maxRehearsalRate protocol.Rate = 50_000_000
)

// Rehearsal is a rehearsal, and how it has reached each booked host so far.
type Rehearsal struct {
	store.Rehearsal
	Seconds float64   `json:"seconds"`
	Hosts   Attendees `json:"hosts"`
}

// Rehearse has the leading server send test packets to an event's hosts. A rate
// of 0 is the stream's last known, and a length of 0 a minute.
func (s *Service) Rehearse(ctx context.Context, by store.Actor, id store.ScheduleID, rate protocol.Rate, length time.Duration) (Rehearsal, error) {
	if length = cmp.Or(length, defaultRehearsal); length < minRehearsal || length > maxRehearsal {
		return Rehearsal{}, invalid("a rehearsal lasts from 20 seconds to 10 minutes")
	}
	if rate != 0 && (rate < minRehearsalRate || rate > maxRehearsalRate) {
		return Rehearsal{}, invalid("a rehearsal's rate is from %v to %v: write it with a unit, as in 800k or 2M", minRehearsalRate, maxRehearsalRate)
	}
	status, err := s.store.Status(ctx)
	if err != nil {
		return Rehearsal{}, err
	}
	ready, err := s.Readiness(ctx, id, rate)
	switch {
	case err != nil:
		return Rehearsal{}, err
	case !status.Running:
		return Rehearsal{}, conflict("no server is running, so nothing can be rehearsed: start \"charms-server serve\"")
	case len(ready.Hosts) == 0:
		return Rehearsal{}, conflict("event %d books no host, so there is nobody to rehearse with: book some first", id)
	case len(ready.Dishes) == 0:
		return Rehearsal{}, conflict("no dish of this stream is connected, and a dish has to send the test packets: start its charms-peer")
	}
	playing, err := s.store.LiveStreams(ctx)
	if err != nil {
		return Rehearsal{}, err
	}
	if playing = slices.DeleteFunc(playing, protocol.StreamName.IsRehearsal); len(playing) > 0 {
		return Rehearsal{}, conflict("the stream %q is live, and a rehearsal would take uplink from it: try again when it is over", playing[0])
	}
	asked, err := s.store.AskRehearsal(ctx, by, store.Rehearsal{Event: id, Rate: min(max(ready.Rate, minRehearsalRate), maxRehearsalRate), Length: length})
	return Rehearsal{asked, length.Seconds(), Attendees{}}, err
}

// LastRehearsal returns an event's latest rehearsal, or store.ErrNotFound.
func (s *Service) LastRehearsal(ctx context.Context, id store.ScheduleID) (Rehearsal, error) {
	r, err := s.store.LastRehearsal(ctx, id)
	if err != nil {
		return Rehearsal{}, err
	}
	if r.ID == 0 {
		return Rehearsal{}, missing("event %d has not been rehearsed", id)
	}
	records, err := s.store.Attendance(ctx, store.Sitting{Event: id, Rehearsal: r.ID})
	return Rehearsal{r, r.Length.Seconds(), attendees(records)}, err
}

// StopRehearsal ends an event's rehearsal, if that still runs.
func (s *Service) StopRehearsal(ctx context.Context, id store.ScheduleID) error {
	r, err := s.LastRehearsal(ctx, id)
	if err != nil {
		return err
	}
	return s.store.AdvanceRehearsal(ctx, r.ID, store.RehearsalStopped, "an admin stopped it")
}
