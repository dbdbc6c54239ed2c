// Package landmark times the way to a bandwidth server. The server takes peers
// with like round trips to all of them to be near each other.
package landmark

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"charms/internal/binding"
	"charms/internal/netio"
)

// samples is how many round trips are timed, one after the other. The least has queued least.
const samples = 4

var errSilent = errors.New("it does not answer STUN")

// RoundTrip times STUN requests from a socket of its own on local, which may be
// the zero Addr. Expected is a guess at the result, or 0.
func RoundTrip(ctx context.Context, network netio.Network, local netip.Addr, to netip.AddrPort, expected time.Duration) (time.Duration, error) {
	socket, err := binding.Open(network, local)
	if err != nil {
		return 0, err
	}
	defer socket.Close()

	var found []time.Duration
	for range samples {
		rtt := socket.Ask(ctx, to, expected).RTT
		if rtt == 0 {
			break
		}
		found, expected = append(found, rtt), rtt
	}
	if len(found) == 0 {
		return 0, errSilent
	}
	return slices.Min(found), nil
}
