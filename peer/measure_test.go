package peer

import (
	"context"
	"testing"
	"time"

	"charms/protocol"
)

// Taking it would leave the node one grant behind at every later measurement.
func TestAGrantFromAnEarlierConnectionIsNotUsed(t *testing.T) {
	inRig(t, func(r *rig) {
		n := r.node()
		r.start(n)
		time.Sleep(5 * time.Second)
		n.handle(&protocol.MeasureGrant{Ticket: protocol.Key("stale")})
		meshEvents{n}.Reached(protocol.Reach{UDP: true}, false)
		time.AfterFunc(time.Second, func() { n.handle(&protocol.MeasureGrant{Ticket: protocol.Key("fresh")}) })

		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		if grant, err := n.awaitGrant(ctx); err != nil || string(grant.Ticket) != "fresh" {
			r.Errorf("got %+v, %v", grant, err)
		}
	})
}
