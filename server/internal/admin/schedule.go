package admin

import (
	"context"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

const (
	maxTitle       = 200
	maxDescription = 2000
	maxBookedHosts = 10000
	// maxEventLength and maxNotice catch a mistyped year.
	maxEventLength = 31 * day
	maxNotice      = 3650 * day
)

// EventRequest asks for an event on the programme.
type EventRequest struct {
	// Title is the stream's name if empty.
	Title       string              `json:"title"`
	Description string              `json:"description"`
	Stream      protocol.StreamName `json:"stream"`
	Start       time.Time           `json:"start"`
	End         time.Time           `json:"end"`
	// Hosts are matched shortly before Start.
	Hosts []protocol.NodeID `json:"hosts"`
}

func (r EventRequest) check(now time.Time) error {
	if err := r.Stream.Check(); err != nil {
		return invalidError{err}
	}
	switch {
	case r.Start.IsZero() || r.End.IsZero():
		return invalid("an event needs a start and an end")
	case !r.End.After(r.Start):
		return invalid("the event must end after it starts")
	case !r.End.After(now):
		return invalid("the event would be over already, since it is now %s: check the date and the time zone", now.UTC().Format("2006-01-02 15:04 UTC"))
	case r.End.Sub(r.Start) > maxEventLength:
		return invalid("an event lasts at most 31 days: check the dates; a stream that is always on needs no event")
	case r.Start.Sub(now) > maxNotice:
		return invalid("the event starts more than ten years from now: check the year")
	case len(r.Hosts) > maxBookedHosts:
		return invalid("an event books at most %d hosts", maxBookedHosts)
	}
	if err := checkText("title", r.Title, maxTitle); err != nil {
		return err
	}
	return checkText("description", strings.ReplaceAll(r.Description, "\n", " "), maxDescription)
}

// ScheduleEvent puts an event on the programme.
func (s *Service) ScheduleEvent(ctx context.Context, by store.Actor, r EventRequest) (store.Scheduled, error) {
	r.Title = strings.TrimSpace(r.Title)
	r.Description = strings.TrimSpace(strings.ReplaceAll(r.Description, "\r\n", "\n"))
	r.Start, r.End = r.Start.Truncate(time.Millisecond).UTC(), r.End.Truncate(time.Millisecond).UTC()
	if r.Title == "" {
		r.Title = string(r.Stream)
	}
	if err := r.check(time.Now()); err != nil {
		return store.Scheduled{}, err
	}
	event := store.Scheduled{Title: r.Title, Description: r.Description, Stream: r.Stream, Start: r.Start, End: r.End, Hosts: []store.BookedHost{}}
	for _, id := range distinct(r.Hosts) {
		node, err := s.store.Node(ctx, id)
		switch {
		case err != nil:
			return store.Scheduled{}, err
		case node.Revoked:
			return store.Scheduled{}, invalid("the node %q cannot be booked: it is revoked", node.Name)
		case node.Role != protocol.RoleHost && node.Role != protocol.RoleRelayer:
			return store.Scheduled{}, invalid("the node %q cannot be booked: a %s does not play streams", node.Name, node.Role)
		case !node.Allows(r.Stream):
			return store.Scheduled{}, invalid("the node %q cannot be booked: its invite does not allow the stream %q", node.Name, r.Stream)
		}
		event.Hosts = append(event.Hosts, store.BookedHost{ID: id, Name: node.Name})
	}
	var err error
	event.ID, err = s.store.ScheduleEvent(ctx, by, event)
	return event, err
}

// Events returns the scheduled events that are not over, the earliest first.
func (s *Service) Events(ctx context.Context) ([]store.Scheduled, error) {
	return s.store.Schedule(ctx, time.Now())
}

// CancelEvent takes an event off the programme.
func (s *Service) CancelEvent(ctx context.Context, by store.Actor, id store.ScheduleID) error {
	return s.store.CancelEvent(ctx, by, id)
}
