package peer

import (
	"sync/atomic"
	"testing"
	"time"
)

func TestAJumpOfTheClockIsLoggedOnceAndChangesNothing(t *testing.T) {
	inRig(t, func(r *rig) {
		var shift atomic.Int64
		n := r.node()
		n.wall = func() time.Time { return time.Now().Add(time.Duration(shift.Load())) }
		r.start(n)
		for _, to := range []time.Duration{0, 2 * time.Second, 48*time.Hour + 2*time.Second, -time.Hour + 2*time.Second} {
			shift.Store(int64(to))
			time.Sleep(time.Minute)
		}
		r.said(2, "clock has jumped")
		r.said(1, "by=48h0m0s now=2000-01-03T00:02:")
		r.said(1, "by=-49h0m0s now=1999-12-31T23:03:")
		r.said(1, "joined")
		if !n.connected() {
			r.Error("the peer lost its server")
		}
	})
}

func TestTheInvitesKeyIsTrustedAtAnyDate(t *testing.T) {
	inRig(t, func(r *rig) {
		r.config.SystemRoots = true
		r.start(r.node())
		time.Sleep(time.Second)
		r.said(1, "joined")
	})
}

// A machine without a battery starts in the past, until it has asked a time server.
func TestAPeerNamesAWrongClockAndKeepsTrying(t *testing.T) {
	inRig(t, func(r *rig) {
		r.config.SystemRoots = true
		r.invite.Fingerprint[0]++ // as behind a proxy that inspects TLS
		r.start(r.node())
		time.Sleep(90 * time.Second)
		r.said(2, "this machine's clock, which says 2000-01-01 00:0")
		r.said(0, "joined")
	})
}
