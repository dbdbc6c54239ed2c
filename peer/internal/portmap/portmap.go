// Package portmap asks a site's router to let UDP ports in: by PCP, NAT-PMP or
// UPnP, whichever it speaks.
//
// It talks to the default gateway and nobody else, and only through a
// netio.Network. The libraries for these protocols open sockets of their own
// and follow any device that answers, which is why none is used.
//
// A router's word is not proof: another NAT or a firewall may lie beyond it.
// So the address that it names is ignored, and the caller has each port tested.
package portmap

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"charms/internal/netio"
	"charms/internal/when"
)

const (
	// lease is how long the mappings of a program that crashed stay behind.
	lease = 10 * time.Minute
	// renewEvery also brings the mappings back after the router has restarted.
	// A router that grants less than twice as long is asked sooner.
	renewEvery, soonestRenewal = 2 * time.Minute, 5 * time.Second
	// Tries after a failure start soon, for a router that is still starting.
	firstRetry, longestRetry = 15 * time.Second, 10 * time.Minute
	// releaseWithin is how long a program that stops waits for the router, which
	// may take most of a second for each port.
	releaseWithin = 5 * time.Second
)

var errSilent = errors.New("no answer")

// Config says what to map.
type Config struct {
	Network netio.Network
	// Route finds the router. It is asked before each search.
	Route func() (Route, error)
	Ports []uint16
}

// Route is the way to the router.
type Route struct{ Local, Gateway netip.Addr }

// Mapping is the outcome of asking.
type Mapping struct {
	// Protocol is "PCP", "NAT-PMP" or "UPnP".
	Protocol string
	// External holds the router's port for each of Config.Ports, unless Err is set.
	External []uint16
	Err      error
}

// grant is one port that a router has mapped.
type grant struct {
	external uint16
	lasts    time.Duration
}

// router is a router as one protocol sees it.
type router interface {
	name() string
	// add maps or renews a port, to the wished one if it can.
	add(ctx context.Context, internal, wish uint16) (grant, error)
	remove(ctx context.Context, internal, external uint16)
}

// Keep maps the ports and renews them until ctx ends, and then releases them.
// It reports the outcome of each try.
func Keep(ctx context.Context, config Config, report func(Mapping)) {
	for retry := firstRetry; ; retry = min(2*retry, longestRetry) {
		held, err := find(ctx, config)
		if err == nil {
			retry, err = firstRetry, held.keep(ctx, report)
			held.release(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		report(Mapping{Err: err})
		if when.Sleep(ctx, retry) != nil {
			return
		}
	}
}

// find maps the ports by the first protocol that takes them all.
func find(ctx context.Context, config Config) (*holding, error) {
	route, err := config.Route()
	if err != nil {
		return nil, fmt.Errorf("cannot find the router: %w", err)
	}
	lan := &lan{network: config.Network, Route: route}
	var causes []string
	for _, r := range []router{newPCP(lan), natPMP{lan}, &upnp{lan: lan}} {
		h := &holding{router: r, internal: config.Ports}
		if err = h.renew(ctx); err == nil {
			return h, nil
		}
		h.release(ctx)
		causes = append(causes, r.name()+": "+err.Error())
	}
	return nil, fmt.Errorf("the router at %v maps no ports (%s): turn one of these on in its settings", route.Gateway, strings.Join(causes, "; "))
}

// holding is the ports that one router has mapped.
type holding struct {
	router             router
	internal, external []uint16
	renewIn            time.Duration
}

func (h *holding) renew(ctx context.Context) error {
	h.renewIn = renewEvery
	for i, port := range h.internal {
		wish := port
		if i < len(h.external) {
			wish = h.external[i]
		}
		granted, err := h.router.add(ctx, port, wish)
		if err != nil {
			return err
		}
		if i == len(h.external) {
			h.external = append(h.external, 0)
		}
		h.external[i] = granted.external
		h.renewIn = min(h.renewIn, max(granted.lasts/2, soonestRenewal))
	}
	return nil
}

// keep returns when ctx ends, or a renewal fails.
func (h *holding) keep(ctx context.Context, report func(Mapping)) error {
	for {
		report(Mapping{Protocol: h.router.name(), External: append([]uint16(nil), h.external...)})
		if err := when.Sleep(ctx, h.renewIn); err != nil {
			return err
		}
		if err := h.renew(ctx); err != nil {
			return fmt.Errorf("the router no longer maps the ports (%s: %w)", h.router.name(), err)
		}
	}
}

func (h *holding) release(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseWithin)
	defer cancel()
	for i, external := range h.external {
		h.router.remove(ctx, h.internal[i], external)
	}
}
