package peer

import (
	"time"

	"charms/protocol"
)

// handle acts on a message from the server.
func (n *node) handle(body protocol.Body) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.past.handle(body)
	switch m := body.(type) {
	case *protocol.Error:
		n.refused(m)
	case *protocol.Session:
		n.openSession(m)
	case *protocol.Punch:
		n.mesh.Punch(m.Session)
	case *protocol.Assign:
		n.engine.Assign(m.Session, m.Role)
	case *protocol.Shares:
		if !n.engine.Order(m) {
			n.log.Debug("the server's list of mains cannot be followed", "stream", m.Stream)
		}
	case *protocol.Close:
		n.mesh.Close(m.Session)
		if link, ok := n.engine.Close(m.Session); ok {
			n.logLink("a link was closed", link, "reason", m.Reason)
		}
	case *protocol.ProbePath:
		n.probePath(m)
	case *protocol.Describe:
		n.engine.Describe(m.Stream, m.Media)
	case *protocol.Waiting:
		if in := n.streams[m.Stream]; in != nil && in.waiting != m.Reason {
			in.waiting = m.Reason
			n.log.Info("waiting for a relayer", "stream", m.Stream, "reason", m.Reason)
		}
	case *protocol.Subscribe:
		n.subscribe(m)
	case *protocol.Rehearse:
		n.rehearse(m)
	case *protocol.Viewer, *protocol.ViewerEnd:
		n.handleBrowser(m)
	case *protocol.Catalog:
		n.catalog.streams, n.catalog.at = m.Streams, time.Now()
		n.announce()
	case *protocol.Landmarks:
		n.landmarks = m.Landmarks[:min(len(m.Landmarks), protocol.MaxLandmarks)]
		n.announce()
	case *protocol.MeasureGrant:
		select {
		case n.grants <- m:
		default:
		}
	}
}

func (n *node) refused(e *protocol.Error) {
	in := n.streams[e.Stream]
	if in == nil {
		n.log.Warn("the server refused a message", "reason", e.Reason)
		return
	}
	if in.toldRefusal != e.Reason {
		in.toldRefusal = e.Reason
		n.log.Error("the server refused a stream", "stream", e.Stream, "reason", e.Reason)
	}
	in.refusal, in.refusedAt = e, time.Now()
	n.announce()
}
