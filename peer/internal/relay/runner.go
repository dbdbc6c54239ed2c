package relay

import (
	"sync"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/envelope"
	"charms/peer/internal/flow"
	"charms/peer/internal/link"
	"charms/protocol"
)

// runner gives one Flow its lock and its timer.
type runner struct {
	engine *Engine
	name   protocol.StreamName
	source bool

	mu    sync.Mutex
	flow  *flow.Flow
	ended bool
	// armed is what the timer is set to, or zero.
	timer *time.Timer
	armed time.Time
	// woken is the log's Order when the readers last saw it.
	readers []*Reader
	woken   uint64
}

func newRunner(e *Engine, name protocol.StreamName, media protocol.Media, source bool) *runner {
	r := &runner{engine: e, name: name, source: source, flow: flow.New(&e.node, name, media, source, time.Now())}
	r.flow.Identify(e.self)
	r.flow.Vacate(e.leaving, false)
	r.timer = time.AfterFunc(time.Hour, r.tick)
	r.timer.Stop()
	return r
}

// look asks the Flow something. It may be called on a nil runner, and then does nothing.
func (r *runner) look(ask func(f *flow.Flow, now time.Time)) {
	if r != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		ask(r.flow, time.Now())
	}
}

// change does something to a Flow that has not ended, and then all that follows from it.
func (r *runner) change(do func(f *flow.Flow, now time.Time)) {
	if r == nil {
		return
	}
	mail := r.step(func(f *flow.Flow, now time.Time) {
		if !r.ended {
			do(f, now)
		}
	})
	for !mail.Empty() {
		mail = r.step(flow.Transcribe(mail))
	}
}

// step is change, up to the mail.
func (r *runner) step(do func(f *flow.Flow, now time.Time)) link.Mail {
	mail, events := r.locked(do)
	for _, event := range events {
		if lost, ok := event.(flow.Lost); ok {
			r.engine.forget(lost.Session)
		}
	}
	return mail
}

func (r *runner) locked(do func(f *flow.Flow, now time.Time)) (link.Mail, []flow.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	do(r.flow, now)
	r.flow.Step(now)
	if order := r.flow.Log().Order(); order != r.woken || r.ended {
		r.woken = order
		for _, reader := range r.readers {
			reader.nudge()
		}
	}
	switch next := r.flow.Next(); {
	case next.IsZero() || r.ended:
		r.armed = time.Time{}
		r.timer.Stop()
	case !next.Equal(r.armed):
		r.armed = next
		r.timer.Reset(time.Until(next))
	}
	events := r.flow.TakeEvents()
	for _, event := range events { // under the lock, so that they stay in order
		r.engine.events.add(event)
	}
	return r.flow.TakeMail(), events
}

func (r *runner) tick() {
	r.change(func(_ *flow.Flow, now time.Time) {
		if !r.armed.IsZero() {
			r.engine.strain.note(now.Sub(r.armed))
		}
		r.armed = time.Time{}
	})
}

func (r *runner) receive(batch []netio.Datagram) {
	r.change(func(f *flow.Flow, now time.Time) {
		for i := range batch {
			id, _ := envelope.Session(batch[i].Data)
			f.Receive(id, &batch[i], now)
		}
	})
}

func (r *runner) viewers() (n int) {
	for _, reader := range r.readers {
		if reader.viewer {
			n++
		}
	}
	return n
}
