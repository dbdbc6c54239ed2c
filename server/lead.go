package server

import (
	"context"
	"slices"
	"sync"
	"time"

	"charms/internal/watchdog"
	"charms/internal/when"
	"charms/server/internal/live"
)

const (
	// serversEvery is how soon a new server is noticed.
	serversEvery = 2 * time.Second
	// standBackFor gives another server the first chance after a term has failed.
	standBackFor = time.Second
)

// lead decides whenever this server may, until ctx ends. It calls began at the
// start of each term.
func (s *server) lead(ctx context.Context, began func()) error {
	shared := s.config.DB != ""
	for {
		if shared {
			s.log.Info("standing by until this server may lead")
		}
		leading, resign, err := s.store.Lead(ctx)
		if err != nil {
			return err
		}
		err = s.term(leading, began)
		resign()
		if !shared || ctx.Err() != nil {
			return err
		}
		s.log.Warn("this server no longer leads, and has dropped its peers", "cause", err)
		if err := when.Sleep(ctx, standBackFor); err != nil {
			return err
		}
	}
}

// term runs all that only the leader does, and returns why it stopped.
func (s *server) term(ctx context.Context, began func()) error {
	nodes, err := s.store.Nodes(ctx)
	if err != nil {
		return err
	}
	members := make([]live.Member, len(nodes))
	for i, node := range nodes {
		members[i] = node.Member()
	}
	endings, err := s.store.Endings(ctx)
	if err != nil {
		s.log.Warn("streams that were ended may come back on the air", "cause", err)
	}
	s.refreshServers(ctx)
	s.past.Begin(ctx)

	ctx, stepDown := context.WithCancelCause(ctx)
	defer stepDown(nil)
	var workers sync.WaitGroup
	workers.Go(s.hub.Lead(ctx, members, endings))
	workers.Go(func() { stepDown(s.mirror.Run(ctx, s.hub.Snapshot)) })
	workers.Go(func() { s.past.Run(ctx) })
	workers.Go(func() { s.admin.Run(ctx) })
	workers.Go(func() { s.viewers.Run(ctx, s.hub) })
	workers.Go(func() { s.monitor.Run(ctx, s.hub, s.admin) })
	began()
	if s.config.DB != "" {
		s.log.Info("this server leads")
		s.followServers(ctx)
	}
	<-ctx.Done()
	watchdog.Await(ctx, "the end of the server's lead", workers.Wait)
	return context.Cause(ctx)
}

// followServers makes sure that peers know every server that could take over.
func (s *server) followServers(ctx context.Context) {
	ticker := time.NewTicker(serversEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			known := *s.servers.Load()
			s.refreshServers(ctx)
			if slices.ContainsFunc(*s.servers.Load(), func(server string) bool { return !slices.Contains(known, server) }) {
				s.log.Info("another server has joined, so peers connect again to learn its address")
				s.hub.Regreet()
			}
		case <-ctx.Done():
			return
		}
	}
}
