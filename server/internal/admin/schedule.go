package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/calendar"
	"charms/server/internal/store"
)

const (
	maxTitle       = 200
	maxDescription = 2000
	maxBookedHosts = 10000
	// maxSeriesBookings keeps a series to one short commit.
	maxSeriesBookings = 200_000
	// maxEventLength and maxNotice catch a mistyped year.
	maxEventLength = 31 * day
	maxNotice      = 3650 * day
	// feedKeeps is how long a past event stays in the calendar feed: a school year.
	feedKeeps = 366 * day
)

// EventRequest asks for an event on the programme.
type EventRequest struct {
	// Title is the stream's name if empty.
	Title       string
	Description string
	Stream      protocol.StreamName
	Start, End  time.Time
	// Hosts, the nodes with one of the Tags, or Everyone are matched shortly before Start.
	Hosts    []protocol.NodeID
	Tags     []string
	Everyone bool
	// Repeat is an iCalendar rule, which runs on the clocks of the Zone.
	Repeat, Zone string
}

// Saved is an event as it was scheduled or changed.
type Saved struct {
	store.Scheduled
	// Events counts it and the others of its series that were saved with it, and Last is the start of the last.
	Events int       `json:"events"`
	Last   time.Time `json:"last_start"`
	// Booked counts the nodes that it books now.
	Booked   int      `json:"booked"`
	Warnings []string `json:"warnings,omitempty"`
}

// tidyEvent puts an event into the form in which it is stored, and checks it.
func tidyEvent(e *store.Scheduled, now time.Time) error {
	e.Title = cmp.Or(strings.TrimSpace(e.Title), string(e.Stream))
	e.Description = strings.TrimSpace(strings.ReplaceAll(e.Description, "\r\n", "\n"))
	e.Start, e.End = e.Start.Truncate(time.Millisecond).UTC(), e.End.Truncate(time.Millisecond).UTC()
	if err := e.Stream.Check(); err != nil {
		return invalidError{err}
	}
	if _, err := calendar.Zone(cmp.Or(e.Zone, "UTC")); err != nil {
		return invalidError{err}
	}
	switch {
	case e.Stream.IsRehearsal():
		return invalid("the stream name %q is kept for rehearsals: choose another", e.Stream)
	case e.Start.IsZero() || e.End.IsZero():
		return invalid("an event needs a start and an end")
	case !e.End.After(e.Start):
		return invalid("the event must end after it starts")
	case !e.End.After(now):
		return invalid("the event would be over already, since it is now %s: check the date and the time zone", now.UTC().Format("2006-01-02 15:04 UTC"))
	case e.End.Sub(e.Start) > maxEventLength:
		return invalid("an event lasts at most 31 days: check the dates; a stream that is always on needs no event")
	case e.Start.Sub(now) > maxNotice:
		return invalid("the event starts more than ten years from now: check the year")
	}
	if err := checkText("title", e.Title, maxTitle); err != nil {
		return err
	}
	return checkText("description", strings.ReplaceAll(e.Description, "\n", " "), maxDescription)
}

// repeats returns an event at each time that its rule gives, or alone if it has none. Only the first keeps the ID.
func repeats(e store.Scheduled, now time.Time) ([]store.Scheduled, error) {
	if err := tidyEvent(&e, now); err != nil || e.Repeat == "" {
		return []store.Scheduled{e}, err
	}
	if e.Zone == "" {
		return nil, invalid("an event that repeats needs a time zone, such as Europe/Rome, so that it keeps its time of day when the clocks change")
	}
	zone, _ := calendar.Zone(e.Zone) // it was checked
	starts, err := calendar.Repeat(e.Repeat, e.Start, zone)
	if err != nil {
		return nil, invalidError{err}
	}
	if len(starts)*len(e.Hosts) > maxSeriesBookings {
		return nil, invalid("that is too many hosts to book by name so many times: give them a tag, and book that")
	}
	events, length := make([]store.Scheduled, len(starts)), e.End.Sub(e.Start)
	for i, start := range starts {
		e.Start, e.End = start, start.Add(length)
		if err := tidyEvent(&e, now); err != nil {
			return nil, err
		}
		events[i], e.ID = e, 0
	}
	return events, nil
}

// bookHosts checks that nodes can be booked by name for a stream.
func bookHosts(ids []protocol.NodeID, stream protocol.StreamName, nodes []store.Node) ([]store.BookedHost, error) {
	if len(ids) > maxBookedHosts {
		return nil, invalid("an event books at most %d hosts", maxBookedHosts)
	}
	byID := make(map[protocol.NodeID]*store.Node, len(nodes))
	for i := range nodes {
		byID[nodes[i].ID] = &nodes[i]
	}
	hosts := []store.BookedHost{}
	for _, id := range distinct(ids) {
		switch node := byID[id]; {
		case node == nil:
			return nil, missing("there is no node %d: \"charms-server node list\" shows them", id)
		case node.Revoked:
			return nil, invalid("the node %q cannot be booked: it is revoked", node.Name)
		case !node.Plays():
			return nil, invalid("the node %q cannot be booked: a %s does not play streams", node.Name, node.Role)
		case !node.Allows(stream):
			return nil, invalid("the node %q cannot be booked: its invite does not allow the stream %q", node.Name, stream)
		default:
			hosts = append(hosts, store.BookedHost{ID: id, Name: node.Name})
		}
	}
	return hosts, nil
}

// ScheduleEvent puts an event on the programme, as often as it repeats.
func (s *Service) ScheduleEvent(ctx context.Context, by store.Actor, r EventRequest) (Saved, error) {
	event := store.Scheduled{
		Title: r.Title, Description: r.Description, Stream: r.Stream, Start: r.Start, End: r.End,
		Everyone: r.Everyone, Repeat: calendar.TidyRule(r.Repeat), Zone: r.Zone,
	}
	nodes, err := s.store.Nodes(ctx)
	if err != nil {
		return Saved{}, err
	}
	if event.Tags, err = readTags(r.Tags); err != nil {
		return Saved{}, err
	}
	if event.Hosts, err = bookHosts(r.Hosts, r.Stream, nodes); err != nil {
		return Saved{}, err
	}
	events, err := repeats(event, time.Now())
	if err != nil {
		return Saved{}, err
	}
	if _, err := s.store.ScheduleEvents(ctx, by, events); err != nil {
		return Saved{}, err
	}
	return s.saved(ctx, events, nodes), nil
}

func (s *Service) saved(ctx context.Context, events []store.Scheduled, nodes []store.Node) Saved {
	first := events[0]
	warnings, _ := s.Warnings(ctx, first, nodes) // the event is saved, and must not seem to have failed
	last := slices.MaxFunc(events, func(a, b store.Scheduled) int { return a.Start.Compare(b.Start) })
	return Saved{Scheduled: first, Events: len(events), Last: last.Start, Booked: len(first.Booked(nodes)), Warnings: warnings}
}

// Warnings names what looks like a slip in an event: a stream that no dish has offered, or a tag that nobody has.
func (s *Service) Warnings(ctx context.Context, e store.Scheduled, nodes []store.Node) (warnings []string, err error) {
	known, err := s.KnownStreams(ctx)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(known, e.Stream) {
		const named = 8
		warning := fmt.Sprintf("no dish has ever offered a stream named %q: check the name against the dish's --stream, unless that dish has had no signal yet", e.Stream)
		if len(known) > 0 {
			warning += "; the streams offered so far include " + quoted(known[:min(len(known), named)])
		}
		warnings = append(warnings, warning)
	}
	for _, tag := range e.Tags {
		if !slices.ContainsFunc(nodes, func(n store.Node) bool { return slices.Contains(n.Tags, tag) }) {
			warnings = append(warnings, fmt.Sprintf("no node has the tag %q yet: those that get it are booked from then on", tag))
		}
	}
	return warnings, nil
}

// KnownStreams returns the streams that some dish has offered, the latest first.
func (s *Service) KnownStreams(ctx context.Context) ([]protocol.StreamName, error) {
	sources, err := s.store.Sources(ctx)
	names := make([]protocol.StreamName, len(sources))
	for i, source := range sources {
		names[i] = source.Stream
	}
	return distinct(names), err
}

// Events returns the scheduled events that are not over, the earliest first.
func (s *Service) Events(ctx context.Context) ([]store.Scheduled, error) {
	return s.store.Schedule(ctx, time.Now())
}

// PastEvents returns the events that are over or were cancelled while they ran, the latest first and without their hosts.
func (s *Service) PastEvents(ctx context.Context) ([]store.Scheduled, error) {
	return s.store.PastEvents(ctx, time.Now())
}

// Event returns one event, past or not.
func (s *Service) Event(ctx context.Context, id store.ScheduleID) (store.Scheduled, error) {
	return s.store.Event(ctx, id)
}

// Calendar returns the programme as an iCalendar feed, which names no node.
func (s *Service) Calendar(ctx context.Context) ([]byte, error) {
	contact, err := s.store.Contact(ctx)
	if err != nil {
		return nil, err
	}
	events, err := s.store.Programme(ctx, time.Now().Add(-feedKeeps))
	entries := make([]calendar.Entry, len(events))
	for i, e := range events {
		entries[i] = calendar.Entry{
			UID: fmt.Sprintf("event-%d@%x.charms", e.ID, contact.Fingerprint[:8]), Revision: e.Revision,
			Title: e.Title, Description: strings.TrimSpace(e.Description + "\n\nStream: " + string(e.Stream)), Start: e.Start, End: e.End,
		}
	}
	return calendar.Feed(entries, time.Now()), err
}
