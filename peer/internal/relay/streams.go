package relay

import (
	"fmt"
	"time"

	"charms/peer/internal/flow"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Identify tells the engine which node it is, so that it can see a loop.
func (e *Engine) Identify(self protocol.NodeID) {
	e.mu.Lock()
	e.self = self
	e.mu.Unlock()
	for _, r := range e.runners() {
		r.change(func(f *flow.Flow, _ time.Time) { f.Identify(self) })
	}
}

// begin starts a stream, in the place of any of that name.
func (e *Engine) begin(name protocol.StreamName, media protocol.Media, source bool) *runner {
	e.mu.Lock()
	old, r := e.streams[name], newRunner(e, name, media, source)
	e.streams[name] = r
	e.mu.Unlock()
	e.end(old)
	return r
}

// end ends a stream with its sessions and readers, and reports whether it had not ended already.
func (e *Engine) end(r *runner) (ended bool) {
	if r == nil {
		return false
	}
	e.mu.Lock()
	if e.streams[r.name] == r {
		delete(e.streams, r.name)
	}
	e.mu.Unlock()
	r.change(func(f *flow.Flow, now time.Time) {
		f.End(now)
		r.ended, ended = true, true
	})
	return ended
}

// Drop ends a stream that this node was receiving.
func (e *Engine) Drop(name protocol.StreamName) {
	if r := e.stream(name); r != nil && !r.source {
		e.end(r)
	}
}

// Describe updates the formats of a stream that this node receives.
func (e *Engine) Describe(name protocol.StreamName, media protocol.Media) {
	if r := e.stream(name); r != nil && !r.source && media.Check() == nil {
		r.change(func(f *flow.Flow, _ time.Time) {
			if f.Media().Same(media) {
				f.Describe(media)
			}
		})
	}
}

// Vacate tells a stream's hosts to move to other relayers, or stops telling
// them. It returns how many are still fed.
func (e *Engine) Vacate(name protocol.StreamName, on bool) (hosts int) {
	e.mu.RLock()
	r, leaving := e.streams[name], e.leaving
	e.mu.RUnlock()
	r.look(func(f *flow.Flow, _ time.Time) {
		f.Vacate(on || leaving, false)
		hosts, _ = f.Load()
	})
	return hosts
}

// Leave tells every host to move to another relayer. They are fed until they have.
func (e *Engine) Leave() {
	e.mu.Lock()
	e.leaving = true
	e.mu.Unlock()
	for _, r := range e.runners() {
		r.change(func(f *flow.Flow, _ time.Time) { f.Vacate(true, true) })
	}
}

// Publication takes a source's packets. It is safe for concurrent use.
type Publication struct{ runner *runner }

// Publish starts a stream from a source. It replaces one of that name that the
// node was receiving.
func (e *Engine) Publish(name protocol.StreamName, media protocol.Media) (*Publication, error) {
	if err := media.Check(); err != nil {
		return nil, err
	}
	if old := e.stream(name); old != nil && old.source {
		return nil, fmt.Errorf("two sources are named %q: give each its own --stream", name)
	}
	return &Publication{e.begin(name, media, true)}, nil
}

// Write copies packets into the stream, and sends them on.
func (p *Publication) Write(packets []stream.Heard) {
	p.runner.change(func(f *flow.Flow, now time.Time) { f.Write(packets, now) })
}

// Describe updates the stream's formats.
func (p *Publication) Describe(media protocol.Media) {
	p.runner.change(func(f *flow.Flow, _ time.Time) {
		if media.Check() == nil && len(media.Tracks) == len(f.Media().Tracks) {
			f.Describe(media)
		}
	})
}

// Close ends the stream, and reports whether it had not ended already.
func (p *Publication) Close() bool { return p.runner.engine.end(p.runner) }
