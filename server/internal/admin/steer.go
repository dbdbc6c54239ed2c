package admin

import (
	"context"
	"errors"
	"fmt"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// retryEvery is how soon the schedule is read again, if it could not be at first.
const retryEvery = time.Second

// Run gives the overlay the schedule and then every admin action, whichever
// program made it, until ctx ends. Run it while this server leads.
func (s *Service) Run(ctx context.Context) {
	for s.giveSchedule(ctx) != nil {
		if when.Sleep(ctx, retryEvery) != nil {
			return
		}
	}
	s.store.Watch(ctx, s.apply)
}

func (s *Service) apply(ctx context.Context, change store.Change) error {
	switch {
	case change.Node != 0:
		node, err := s.store.Node(ctx, change.Node)
		if errors.Is(err, store.ErrNotFound) { // it was deleted
			node, err = store.Node{ID: change.Node, Revoked: true}, nil
		}
		if err != nil {
			return err
		}
		s.overlay.NodeChanged(node.Member())
	case change.Ended != "":
		s.overlay.EndStream(change.Ended)
	case change.Resumed != "":
		s.overlay.ResumeStream(change.Resumed)
	case change.Schedule:
		return s.giveSchedule(ctx)
	}
	return nil
}

func (s *Service) giveSchedule(ctx context.Context) error {
	events, err := s.Events(ctx)
	if err != nil {
		return err
	}
	var nodes []store.Node
	if len(events) > 0 {
		if nodes, err = s.store.Nodes(ctx); err != nil {
			return err
		}
	}
	bookings := make([]live.Booking, len(events))
	audiences := map[string][]protocol.NodeID{} // the events of a series share one
	for i, e := range events {
		key := fmt.Sprintf("%q %q %t %v", e.Stream, e.Tags, e.Everyone, e.Hosts)
		hosts, known := audiences[key]
		if !known {
			for _, n := range e.Booked(nodes) {
				hosts = append(hosts, n.ID)
			}
			audiences[key] = hosts
		}
		bookings[i] = live.Booking{ID: int64(e.ID), Stream: e.Stream, Start: e.Start, End: e.End, Hosts: hosts}
	}
	s.overlay.ScheduleChanged(bookings)
	return nil
}
