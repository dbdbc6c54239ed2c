package monitor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/attendance"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

const (
	// beatEvery is how soon a rehearsal gives way to a live stream.
	beatEvery = 100 * time.Millisecond
	// showEvery is how often the results so far are saved.
	showEvery = 2 * time.Second
	// overrun is how much longer than planned a node is told that its part lasts. It is ended on time, if the server lives.
	overrun = 5 * time.Second
	// askLapses is how long a request waits for a leader. Later, its admin is no longer watching.
	askLapses = time.Minute
)

var (
	errServerStopped = errors.New("the server stopped")
	errNoDish        = errors.New("no connected dish of this stream can send test packets: start one, or upgrade its charms-peer")
)

// conductor runs the rehearsals that admins ask for, one at a time.
type conductor struct {
	*Monitor
	overlay Overlay
	service *admin.Service
	// looked is set once it has seen all changes up to watched.
	looked  bool
	watched int64
}

func (c *conductor) look(ctx context.Context) error {
	watched := c.store.Watched()
	if c.looked && watched == c.watched {
		return nil
	}
	r, err := c.store.OpenRehearsal(ctx)
	switch {
	case err != nil || r.ID == 0:
	case r.State == store.RehearsalRunning || time.Since(r.Asked) > askLapses:
		err = c.finish(ctx, r, errServerStopped)
	default:
		err = c.conduct(ctx, r)
	}
	c.looked, c.watched = err == nil, watched
	return err
}

// finish ends a rehearsal, which was stopped unless why is nil.
func (c *conductor) finish(ctx context.Context, r store.Rehearsal, why error) error {
	if why != nil {
		c.log.Info("a rehearsal was stopped", "event", r.Event, "reason", why)
		return c.store.AdvanceRehearsal(ctx, r.ID, store.RehearsalStopped, why.Error())
	}
	c.log.Info("a rehearsal has finished", "event", r.Event)
	return c.store.AdvanceRehearsal(ctx, r.ID, store.RehearsalFinished, "")
}

func (c *conductor) conduct(ctx context.Context, r store.Rehearsal) error {
	ready, err := c.service.Readiness(ctx, r.Event, r.Rate)
	if errors.Is(err, store.ErrNotFound) {
		return c.finish(ctx, r, errors.New("the event was cancelled"))
	}
	if err != nil {
		return err
	}
	stream := protocol.RehearsalStream(int64(r.ID))
	p := performance{overlay: c.overlay, Rehearsal: r, register: attendance.NewRegister(stream, nil), told: map[protocol.NodeID]bool{}}
	for _, dish := range ready.Dishes {
		p.dishes = append(p.dishes, dish.ID)
	}
	for _, host := range ready.Hosts {
		p.hosts = append(p.hosts, host.ID)
	}
	if err := c.store.AdvanceRehearsal(ctx, r.ID, store.RehearsalRunning, ""); err != nil {
		return err
	}
	c.log.Info("a rehearsal begins", "event", r.Event, "rate", r.Rate, "hosts", len(p.hosts))
	s := &sitting{Sitting: store.Sitting{Event: r.Event, Rehearsal: r.ID}, Register: p.register}
	c.begin(s)
	playing, stop := context.WithCancelCause(ctx)
	var clerk sync.WaitGroup
	clerk.Go(func() { stop(c.keepShowing(playing, s)) })
	why := p.play(playing)
	stop(nil)
	clerk.Wait()
	c.end(s)
	if err := c.save(ctx, s, r.Rate); err != nil {
		return err
	}
	return c.finish(ctx, r, why)
}

// keepShowing saves the results so far, and returns when ctx ends or an admin
// has stopped the rehearsal. It runs apart, so that no database delays giving way.
func (c *conductor) keepShowing(ctx context.Context, s *sitting) error {
	for when.Sleep(ctx, showEvery) == nil {
		_ = c.save(ctx, s, 0) // the last save makes up for it, or tells
		if open, err := c.store.OpenRehearsal(ctx); err == nil && open.ID != s.Rehearsal {
			return errors.New("an admin stopped it")
		}
	}
	return nil
}

// performance is the part of a rehearsal that the nodes see.
type performance struct {
	store.Rehearsal
	overlay       Overlay
	register      *attendance.Register
	dishes, hosts []protocol.NodeID
	told          map[protocol.NodeID]bool
}

// play returns why it stopped early, or nil.
func (p *performance) play(ctx context.Context) error {
	defer p.dismiss()
	began := time.Now()
	for counted := began; counted.Sub(began) < p.Length; {
		picture := p.overlay.Snapshot()
		if i := slices.IndexFunc(picture.Streams, isLive); i >= 0 {
			return fmt.Errorf("it gave way to the live stream %q", picture.Streams[i].Name)
		}
		now := time.Now()
		left := p.Length - now.Sub(began) + overrun
		// Dishes begin together or not at all, since only then do they send the same packets.
		if len(p.told) == 0 && p.cue(picture, p.dishes, p.Rate, left) == 0 {
			return errNoDish
		}
		p.cue(picture, p.hosts, 0, left)
		if now.Sub(counted) >= lookEvery {
			p.register.Count(picture, p.hosts, min(now.Sub(counted), maxStep))
			counted = now
		}
		if when.Sleep(ctx, beatEvery) != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}

// isLive reports whether a real stream is heard, and somebody gets it or asks for it.
func isLive(s live.Stream) bool {
	return !s.Name.IsRehearsal() && s.OnAir && s.Heard() && s.Hosts+s.Waiting+s.Browsers > 0
}

// cue gives their part to the connected nodes that can take it and have none yet, and returns how many those were.
func (p *performance) cue(picture *live.Picture, nodes []protocol.NodeID, rate protocol.Rate, length time.Duration) (cued int) {
	for _, id := range nodes {
		if p.told[id] {
			continue
		}
		if n := picture.Node(id); n.Online && slices.Contains(n.Features, protocol.FeatureRehearsal) {
			p.overlay.Tell(id, &protocol.Rehearse{Stream: p.register.Stream(), Rate: rate, Length: length})
			p.told[id] = true
			cued++
		}
	}
	return cued
}

// dismiss frees the uplinks at once, and then tells the nodes.
func (p *performance) dismiss() {
	p.overlay.EndStream(p.register.Stream())
	for id := range p.told {
		p.overlay.Tell(id, &protocol.Rehearse{Stream: p.register.Stream()})
	}
}
