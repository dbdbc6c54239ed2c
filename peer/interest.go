package peer

import (
	"fmt"
	"reflect"
	"time"

	"charms/peer/internal/fault"
	"charms/peer/internal/relay"
	"charms/protocol"
)

const (
	// maxStreams bounds the names that players, sources and the server can raise.
	maxStreams = 256
	// linger keeps a stream for a player that only reconnects, or a page that reloads.
	linger = 3 * time.Second
	// subscribeLapse is how long a Subscribe outlives its control connection.
	subscribeLapse = time.Minute
	// retryRefused is how often a refused stream is tried again.
	retryRefused = 10 * time.Second
	// rateChange is the change of rate that is worth a new Offer.
	rateChange = 0.15
)

// interest is why the node cares for a stream, and what it has told the server of it.
type interest struct {
	// reserved says that a source of this node will publish the name, and published that one has.
	reserved, published bool
	// players counts those who watch or wait, and left is when the last one went.
	players int
	left    time.Time
	// subscribed is the server's wish; it ends at lapses, unless that is zero.
	subscribed bool
	lapses     time.Time

	lastWanted time.Time
	// stopRehearsal is set on a dish that sends the stream as a rehearsal.
	stopRehearsal func()
	requested     bool
	offered       *protocol.Offer
	// waiting and refusal are the server's last word.
	waiting     string
	refusal     *protocol.Error
	refusedAt   time.Time
	toldRefusal string
	health      protocol.Health
	// judge is nil until the stream has come.
	judge   *judge
	verdict fault.Verdict
}

func (n *node) interestIn(name protocol.StreamName) (*interest, error) {
	if in := n.streams[name]; in != nil {
		return in, nil
	}
	if err := name.Check(); err != nil {
		return nil, err
	}
	if len(n.streams) >= maxStreams {
		return nil, fmt.Errorf("this peer is handling %d streams already", maxStreams)
	}
	n.streams[name] = &interest{}
	return n.streams[name], nil
}

func (in *interest) wanted(now time.Time) bool {
	return in.players > 0 || now.Sub(in.left) < linger || in.subscribed && (in.lapses.IsZero() || now.Before(in.lapses))
}

func (in *interest) reconnected(now time.Time) {
	if in.refusal = nil; in.subscribed && in.lapses.IsZero() {
		in.lapses = now.Add(subscribeLapse)
	}
}

// offers reports whether the node has the stream to give.
func (in *interest) offers(s *relay.Standing) bool { return s.Source || in.requested && s.Packets > 0 }

// offer returns the stream's Offer, and takes it as told.
func (in *interest) offer(s *relay.Standing) *protocol.Offer {
	in.offered = &protocol.Offer{Stream: s.Stream, Source: s.Source, Rate: s.Rate}
	if s.Source {
		in.offered.Media, in.offered.Fault = s.Media, string(in.verdict.Fault)
		in.offered.MissingTracks, in.offered.ListedTracks = in.verdict.MissingTracks, in.verdict.ListedTracks
	}
	return in.offered
}

// outdated reports whether the server needs a new Offer. A host's rate is its dish's.
func (in *interest) outdated(s *relay.Standing) bool {
	if in.offered == nil || in.offered.Source != s.Source {
		return true
	}
	if o := in.offered; s.Source && in.verdict != (fault.Verdict{Fault: fault.Fault(o.Fault), MissingTracks: o.MissingTracks, ListedTracks: o.ListedTracks}) {
		return true
	}
	change := float64(s.Rate - in.offered.Rate)
	return s.Source && (max(change, -change) > rateChange*float64(in.offered.Rate) || !reflect.DeepEqual(s.Media, in.offered.Media))
}

func (n *node) subscribe(m *protocol.Subscribe) {
	in, err := n.interestIn(m.Stream)
	if err != nil {
		n.log.Warn("the server's subscription cannot be followed", "error", err)
		return
	}
	in.subscribed, in.lapses = !m.Off, time.Time{}
	n.review(time.Now())
}

// review brings the server's picture in line with what the node wants and has.
func (n *node) review(now time.Time) {
	for name, in := range n.streams {
		retry := in.refusal != nil && now.Sub(in.refusedAt) > retryRefused
		if retry {
			in.refusal, in.offered = nil, nil
		}
		wanted := in.wanted(now) && !in.reserved && !in.published
		if wanted {
			in.lastWanted = now
		}
		hosts := n.engine.Vacate(name, !wanted && in.requested && !in.published)
		switch {
		case !wanted && in.requested && !in.published && hosts > 0 && now.Sub(in.lastWanted) < handOver:
			continue // its hosts move first
		case wanted && (!in.requested || retry):
			if !in.requested {
				n.log.Info("asking for the stream", "stream", name)
			}
			in.requested = true
			n.send(&protocol.Request{Stream: name})
		case !wanted && in.requested:
			n.log.Info("letting go of the stream", "stream", name)
			in.requested, in.offered, in.waiting = false, nil, ""
			n.send(&protocol.Release{Stream: name})
			n.engine.Drop(name)
		}
		if !in.wanted(now) && !in.reserved && !in.published {
			delete(n.streams, name)
		}
	}
	standings := n.engine.Standings()
	n.keepStreams(standings)
	for _, s := range standings {
		in := n.streams[s.Stream]
		if in == nil {
			continue
		}
		n.noteFault(in, &s, now)
		if in.offers(&s) && in.refusal == nil && in.outdated(&s) {
			n.send(in.offer(&s))
		}
		n.noteHealth(in, &s)
	}
}
