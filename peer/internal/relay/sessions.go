package relay

import (
	"errors"
	"fmt"
	"time"

	"charms/peer/internal/flow"
	"charms/peer/internal/mesh"
	"charms/protocol"
)

// maxSessions bounds a node's links, backups included.
const maxSessions = 4096

// Open adds a session, and its stream if need be. The link waits for Route.
func (e *Engine) Open(session *protocol.Session) error {
	e.mu.RLock()
	exists, count := e.sessions[session.ID] != nil, len(e.sessions)
	e.mu.RUnlock()
	switch {
	case exists:
		return errors.New("the session exists already")
	case count >= maxSessions:
		return fmt.Errorf("this node has %d links already", maxSessions)
	}
	r, err := e.streamFor(session)
	if err != nil {
		return err
	}
	e.mu.Lock()
	e.sessions[session.ID] = r
	e.mu.Unlock()
	err = errors.New("the node no longer has the stream")
	r.change(func(f *flow.Flow, _ time.Time) {
		if err = f.Open(session); err == nil && !r.source {
			f.Describe(session.Media)
		}
	})
	if err != nil {
		e.forget(session.ID)
	}
	return err
}

func (e *Engine) streamFor(session *protocol.Session) (*runner, error) {
	if err := session.Media.Check(); err != nil {
		return nil, err
	}
	r, same := e.stream(session.Stream), false
	r.look(func(f *flow.Flow, _ time.Time) { same = f.Media().Same(session.Media) })
	switch {
	case same:
		return r, nil
	case r != nil && r.source:
		return nil, errors.New("this node's source has other media")
	case session.Fill:
		return nil, errors.New("this node has no source of that stream")
	}
	return e.begin(session.Stream, session.Media, false), nil
}

func (e *Engine) session(id protocol.SessionID) *runner {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.sessions[id]
}

func (e *Engine) forget(id protocol.SessionID) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.sessions, id)
}

// Route opens a session's link or changes its routes. moved is set if it now
// takes another path.
func (e *Engine) Route(id protocol.SessionID, routes mesh.Routes) (state Link, moved, ok bool) {
	e.session(id).change(func(f *flow.Flow, now time.Time) {
		moved = f.Route(id, routes, now)
		state, ok = f.Link(id)
	})
	return state, moved, ok
}

// Assign gives one of this host's sessions another role.
func (e *Engine) Assign(id protocol.SessionID, role protocol.SessionRole) {
	e.session(id).change(func(f *flow.Flow, _ time.Time) { f.Assign(id, role) })
}

// Order says which sessions are to be this host's mains, and reports whether that can be done.
func (e *Engine) Order(shares *protocol.Shares) (ok bool) {
	e.stream(shares.Stream).change(func(f *flow.Flow, _ time.Time) { ok = f.Order(shares.Mains) })
	return ok
}

// Close forgets a session, and returns the state that it had.
func (e *Engine) Close(id protocol.SessionID) (state Link, ok bool) {
	e.session(id).change(func(f *flow.Flow, now time.Time) { state, ok = f.Close(id, now) })
	e.forget(id)
	return state, ok
}

// Sessions returns the state of every session.
func (e *Engine) Sessions() (states []protocol.SessionState) {
	for _, r := range e.runners() {
		r.look(func(f *flow.Flow, _ time.Time) {
			for _, l := range f.Links() {
				states = append(states, l.SessionState)
			}
		})
	}
	return states
}
