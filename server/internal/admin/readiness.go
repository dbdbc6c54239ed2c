package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/readiness"
	"charms/server/internal/store"
)

const (
	// assumedRate stands in for a stream that no dish has heard: a lecture in standard definition.
	assumedRate protocol.Rate = 2_000_000
	// dishLapse is how long before a stream's last offer a dish must have offered it to count as one of its dishes.
	dishLapse = 30 * day
)

// Readiness says how an event would go if it began now.
type Readiness struct {
	Event store.ScheduleID `json:"event"`
	Rate  protocol.Rate    `json:"rate_bps"`
	// RateAssumed is set if the rate was neither given nor ever heard.
	RateAssumed bool `json:"rate_assumed"`
	// Dishes are the connected nodes that are expected to have the stream.
	Dishes []store.BookedHost `json:"dishes"`
	readiness.Forecast
	// NotJoined names the schools that the event would book, had they used their invites.
	NotJoined []string `json:"not_joined"`
	Warnings  []string `json:"warnings,omitempty"`
}

// Readiness estimates who will get an event's stream, at the given rate or else its last known.
func (s *Service) Readiness(ctx context.Context, id store.ScheduleID, rate protocol.Rate) (Readiness, error) {
	event, err := s.store.Event(ctx, id)
	if err != nil {
		return Readiness{}, err
	}
	outlook, err := s.Outlook(ctx, event.Start, event.End)
	if err != nil {
		return Readiness{}, err
	}
	r := outlook.Readiness(event, rate)
	slips, err := s.Warnings(ctx, event, outlook.nodes)
	if err != nil {
		return r, err
	}
	invites, err := s.store.Invites(ctx)
	r.Warnings, r.NotJoined = append(slips, r.Warnings...), notJoined(event, invites, outlook.nodes)
	return r, err
}

// notJoined names each school once whose invite the event would book. One that has a node may hold a spare invite.
func notJoined(event store.Scheduled, invites []store.Invite, nodes []store.Node) []string {
	names, seen := []string{}, map[string]bool{"": true}
	for _, n := range nodes {
		seen[strings.ToLower(n.Name)] = !n.Revoked
	}
	for _, invite := range invites {
		key, allowed := strings.ToLower(invite.Name), store.Node{Role: invite.Role, Streams: invite.Streams}
		if !seen[key] && invite.Uses == 0 && !invite.Revoked && allowed.Plays() && allowed.Allows(event.Stream) && event.Covers(invite.Tags) {
			names, seen[key] = append(names, invite.Name), true
		}
	}
	slices.Sort(names)
	return names
}

// Outlook is what is known of all nodes at one moment, from which the events of some span can be judged.
type Outlook struct {
	nodes     []store.Node
	prospects map[protocol.NodeID]readiness.Node
	sources   []store.Source
	events    []store.Scheduled
}

// Outlook reads the present state, and the events between two times.
func (s *Service) Outlook(ctx context.Context, from, to time.Time) (o Outlook, err error) {
	if o.events, err = s.store.Upcoming(ctx, from, to); err != nil {
		return o, err
	}
	if o.nodes, err = s.store.Nodes(ctx); err != nil {
		return o, err
	}
	if o.prospects, err = s.store.Prospects(ctx); err != nil {
		return o, err
	}
	o.sources, err = s.store.Sources(ctx)
	return o, err
}

// dishes returns the nodes that have lately offered a stream, and its last known rate.
func (o Outlook) dishes(stream protocol.StreamName) (dishes []readiness.Node, rate protocol.Rate) {
	var latest time.Time
	for _, source := range o.sources { // the latest first
		if source.Stream != stream {
			continue
		}
		rate, latest = cmp.Or(rate, source.Rate), cmp.Or(latest, source.Offered)
		if dish, known := o.prospects[source.Node]; known && latest.Sub(source.Offered) < dishLapse {
			dishes = append(dishes, dish)
		}
	}
	return dishes, rate
}

// cast returns who takes part in an event. For a stream that no dish has offered, every relayer that may publish it stands in.
func (o Outlook) cast(event store.Scheduled, rate protocol.Rate) (e readiness.Event, assumed bool) {
	dishes, heard := o.dishes(event.Stream)
	e = readiness.Event{Rate: cmp.Or(rate, heard, assumedRate), Dishes: dishes}
	for _, n := range o.nodes {
		switch prospect := o.prospects[n.ID]; {
		case prospect.Role == protocol.RoleLastResort && prospect.Online:
			e.LastResort += prospect.Capacity
		case prospect.Role == protocol.RoleRelayer && len(dishes) == 0 && n.Allows(event.Stream):
			e.Dishes = append(e.Dishes, prospect)
		}
	}
	for _, n := range event.Booked(o.nodes) {
		e.Booked = append(e.Booked, cmp.Or(o.prospects[n.ID], readiness.Node{ID: n.ID, Name: n.Name}))
	}
	return e, rate == 0 && heard == 0
}

// Readiness judges one event, beside the other streams that are scheduled at its time.
func (o Outlook) Readiness(event store.Scheduled, rate protocol.Rate) Readiness {
	e, assumed := o.cast(event, rate)
	r := Readiness{Event: event.ID, Rate: e.Rate, RateAssumed: assumed, Dishes: []store.BookedHost{}, NotJoined: []string{}}
	counted := map[protocol.StreamName]bool{event.Stream: true}
	for _, other := range o.events {
		if counted[other.Stream] || !other.Start.Before(event.End) || !event.Start.Before(other.End) {
			continue
		}
		if rival, _ := o.cast(other, 0); e.RunBeside(rival) {
			counted[other.Stream] = true
			r.Warnings = append(r.Warnings, fmt.Sprintf("%q runs at the same time, so the nodes that take part in both have only part of their uplink for this event", other.Title))
		}
	}
	r.Forecast = readiness.Estimate(e)
	for _, dish := range e.Dishes {
		if dish.Online {
			r.Dishes = append(r.Dishes, store.BookedHost{ID: dish.ID, Name: dish.Name})
		}
	}
	return r
}

// Count returns how many hosts have one of the verdicts.
func (r Readiness) Count(verdicts ...readiness.Verdict) (n int) {
	for _, host := range r.Hosts {
		if slices.Contains(verdicts, host.Verdict) {
			n++
		}
	}
	return n
}

// Uplinks says in a sentence whether they suffice.
func (r Readiness) Uplinks() string {
	switch {
	case len(r.Dishes) == 0:
		return "no dish of this stream is connected, so nobody would get it"
	case r.UplinksSuffice:
		return fmt.Sprintf("the uplinks suffice: the connected sites need %s, and there is %s", megabits(r.Needed), megabits(r.Available))
	}
	return fmt.Sprintf("the uplinks do not suffice: the connected sites need %s, and there is only %s; add a dish or a site with a wide uplink, or lower the rate",
		megabits(r.Needed), megabits(r.Available))
}

func megabits(rate protocol.Rate) string { return fmt.Sprintf("%.1f Mbit/s", float64(rate)/1e6) }

// DrainWarning says which streams would have no dish to feed them if a node were drained, or is empty.
func (s *Service) DrainWarning(ctx context.Context, id protocol.NodeID) (string, error) {
	sources, err := s.store.Sources(ctx)
	if err != nil || !slices.ContainsFunc(sources, func(source store.Source) bool { return source.Node == id }) {
		return "", err
	}
	o, err := s.Outlook(ctx, time.Time{}, time.Time{}) // no event matters
	if err != nil {
		return "", err
	}
	var alone []protocol.StreamName
	for _, source := range sources {
		if source.Node != id {
			continue
		}
		dishes, _ := o.dishes(source.Stream)
		current := slices.ContainsFunc(dishes, func(dish readiness.Node) bool { return dish.ID == id })
		if current && !slices.ContainsFunc(dishes, func(dish readiness.Node) bool { return dish.ID != id && dish.Online && dish.Relays }) {
			alone = append(alone, source.Stream)
		}
	}
	if len(alone) == 0 {
		return "", nil
	}
	return fmt.Sprintf("it is the only dish that can feed %s: while it is drained, no further classroom can get that", quoted(alone)), nil
}
