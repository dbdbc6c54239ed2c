package peer

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"charms/internal/clock"
	"charms/internal/when"
)

// A peer times everything on the monotonic clock, and trusts the server's key
// at any date. The wall clock matters only to the log, and to the certificates
// of --system-roots and of a proxy.

// clockLook puts the warning next to the jump in the log.
const clockLook = time.Second

// watchClock says when the wall clock jumps.
func (n *node) watchClock(ctx context.Context) error {
	var watch clock.Watch
	for going := true; going; going = when.Sleep(ctx, clockLook) == nil {
		wall := n.wall()
		if jump := watch.Look(time.Now(), wall); jump != 0 {
			n.log.Warn("this machine's clock has jumped, or the machine has slept: streams go on; if the time is wrong, set the clock right",
				"by", jump.Round(time.Second), "now", wall.UTC())
		}
	}
	return nil
}

// outOfDate reports whether a certificate was refused for its dates.
func outOfDate(err error) bool {
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	return ok && invalid.Reason == x509.Expired
}

// blameClock adds the likeliest cause to a refusal of a certificate's dates.
func (n *node) blameClock(err error) error {
	if !outOfDate(err) {
		return err
	}
	return fmt.Errorf("a certificate is not valid by this machine's clock, which says %s: set the clock right, "+
		"or have the certificate renewed (%w)", n.wall().UTC().Format("2006-01-02 15:04 MST"), err)
}
