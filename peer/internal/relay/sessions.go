package relay

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"charms/peer/internal/mesh"
	"charms/protocol"
)

const (
	// maxSessions bounds a node's links, backups included.
	maxSessions = 4096
	// maxPulls bounds a stream's upstream links.
	maxPulls = 16
)

// Identify tells the engine which node it is, so that it can see a loop.
func (e *Engine) Identify(self protocol.NodeID) {
	now := e.lock()
	defer e.unlock()
	e.self = self
	for _, s := range e.streams {
		s.trace(now)
	}
}

// Open adds a session, and its stream if need be. The link waits for Route.
func (e *Engine) Open(session *protocol.Session) error {
	now := e.lock()
	defer e.unlock()
	if e.ends[session.ID] != nil {
		return errors.New("the session exists already")
	}
	if len(e.ends) >= maxSessions {
		return fmt.Errorf("this node has %d links already", maxSessions)
	}
	s, err := e.streamFor(session, now)
	if err != nil {
		return err
	}
	l, err := newLink(s, session)
	if err != nil {
		return err
	}
	if session.Side == protocol.SideRelayer {
		f := newFeed(l)
		e.ends[l.id], s.feeds = f, append(s.feeds, f)
		return nil
	}
	p := &pull{link: l}
	e.ends[l.id], s.pulls = p, append(s.pulls, p)
	s.assign(p, session.Role, now)
	return nil
}

func (e *Engine) streamFor(session *protocol.Session, now time.Time) (*liveStream, error) {
	if err := session.Media.Check(); err != nil {
		return nil, err
	}
	s := e.streams[session.Stream]
	ownSource, same := s != nil && s.dish != nil, s != nil && s.media.Same(session.Media)
	switch {
	case session.Fill && !ownSource:
		return nil, errors.New("this node has no source of that stream")
	case session.Side == protocol.SideHost && ownSource && !session.Fill:
		return nil, errors.New("this node has its own source of that stream")
	case ownSource && !same:
		return nil, errors.New("this node's source has other media")
	case same && session.Side == protocol.SideHost && len(s.pulls) >= maxPulls:
		return nil, fmt.Errorf("this node has %d relayers already", maxPulls)
	case same:
		if !ownSource {
			s.media = session.Media
		}
		return s, nil
	case s != nil:
		e.drop(s, now)
	}
	return e.addStream(session.Stream, session.Media, now), nil
}

// Route opens a session's link or changes its routes. moved is set if it now
// takes another path.
func (e *Engine) Route(id protocol.SessionID, routes mesh.Routes) (state Link, moved, ok bool) {
	now := e.lock()
	defer e.unlock()
	end := e.ends[id]
	if end == nil {
		return Link{}, false, false
	}
	l := end.base()
	moved = !l.open || l.routes.Path != routes.Path || l.routes.Channels[0].Addr.Addr() != routes.Channels[0].Addr.Addr()
	if !l.open {
		l.heard = now
	}
	l.routes, l.open = routes, true
	if moved {
		end.routed(now)
	}
	return l.state(), moved, true
}

// Assign gives one of this host's sessions another role.
func (e *Engine) Assign(id protocol.SessionID, role protocol.SessionRole) {
	now := e.lock()
	defer e.unlock()
	if p, ok := e.ends[id].(*pull); ok {
		p.stream.assign(p, role, now)
		p.stream.step(now)
	}
}

// Close forgets a session, and returns the state that it had.
func (e *Engine) Close(id protocol.SessionID) (Link, bool) {
	now := e.lock()
	defer e.unlock()
	end := e.ends[id]
	if end == nil {
		return Link{}, false
	}
	state := end.base().state()
	e.remove(end, now)
	end.base().stream.step(now)
	return state, true
}

// lose forgets a session of the engine's own accord.
func (e *Engine) lose(end end, reason string, now time.Time) {
	state := end.base().state()
	state.State, state.Reason = protocol.Lost, reason
	e.remove(end, now)
	e.emit(Lost{state})
	e.wakeBy(now)
}

func (e *Engine) remove(end end, now time.Time) {
	s := end.base().stream
	delete(e.ends, end.base().id)
	// The slices are copied, since a tick may be walking them.
	switch end := end.(type) {
	case *feed:
		end.stop()
		s.feeds = slices.DeleteFunc(slices.Clone(s.feeds), func(f *feed) bool { return f == end })
	case *pull:
		end.detach()
		s.pulls = slices.DeleteFunc(slices.Clone(s.pulls), func(p *pull) bool { return p == end })
		s.forget(end, now)
	}
}

// Sessions returns the state of every session.
func (e *Engine) Sessions() []protocol.SessionState {
	e.lock()
	defer e.unlock()
	states := make([]protocol.SessionState, 0, len(e.ends))
	for _, end := range e.ends {
		states = append(states, end.base().state().SessionState)
	}
	return states
}

// Leave tells every host to move to another relayer. They are fed until they have.
func (e *Engine) Leave() {
	now := e.lock()
	defer e.unlock()
	e.leaving = true
	for _, end := range e.ends {
		if f, ok := end.(*feed); ok {
			f.tick(now)
		}
	}
}

// Load returns the number of hosts being fed, and the rate sent to them.
func (e *Engine) Load() (hosts int, rate protocol.Rate) {
	e.lock()
	defer e.unlock()
	for _, s := range e.streams {
		rate += protocol.Rate(s.hosts) * s.rate()
	}
	return e.hosts(), rate
}

func (e *Engine) hosts() (n int) {
	for _, s := range e.streams {
		n += s.hosts
	}
	return n
}
