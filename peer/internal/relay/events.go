package relay

import (
	"context"
	"sync"

	"charms/peer/internal/flow"
)

// maxEvents is far more than a node's links can raise between two calls of Events.
const maxEvents = 1 << 14

type eventQueue struct {
	// waiting holds a token while list is not empty.
	waiting chan struct{}
	mu      sync.Mutex
	list    []flow.Event
}

func (q *eventQueue) add(event flow.Event) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.list) < maxEvents {
		q.list = append(q.list, event)
	}
	select {
	case q.waiting <- struct{}{}:
	default:
	}
}

// Events waits for events, and returns them in order; none once ctx has ended.
func (e *Engine) Events(ctx context.Context) []flow.Event {
	q := &e.events
	select {
	case <-ctx.Done():
		return nil
	case <-q.waiting:
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	events := q.list
	q.list = nil
	return events
}
