package peer

import (
	"context"
	"errors"
	"time"

	"charms/peer/internal/rehearsal"
	"charms/protocol"
)

// maxRehearsal bounds how long a server can have test packets sent.
const maxRehearsal = 15 * time.Minute

var errRehearsal = errors.New("that stream holds a rehearsal's test packets, and nothing to play")

// rehearse takes up the node's part in a rehearsal, and ends any earlier one. It needs n.mu.
func (n *node) rehearse(m *protocol.Rehearse) {
	if !m.Stream.IsRehearsal() {
		return
	}
	length := min(m.Length, maxRehearsal)
	for name, in := range n.streams {
		if name.IsRehearsal() {
			in.subscribed = false
			if in.stopRehearsal != nil {
				in.stopRehearsal()
			}
		}
	}
	defer n.review(time.Now())
	if length <= 0 {
		return
	}
	in, err := n.interestIn(m.Stream)
	if err != nil {
		n.log.Warn("this peer cannot take part in a rehearsal", "error", err)
		return
	}
	n.log.Info("taking part in a rehearsal, which shows nothing on any screen", "for", length)
	if m.Rate <= 0 {
		in.subscribed, in.lapses = true, time.Now().Add(length)
		return
	}
	ctx, stop := context.WithTimeout(n.life, length)
	in.reserved, in.stopRehearsal = true, stop
	n.jobs.Go(func() error {
		defer stop()
		if err := rehearsal.Send(ctx, publisher{n}, m.Stream, m.Rate); err != nil {
			n.log.Warn("this peer cannot send a rehearsal's test packets", "error", err)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		in.reserved = false
		return nil
	})
}
