package reach

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"charms/nat"
	"charms/protocol"
)

const (
	maxFailures = 64
	// maxSearches is how many port searches a node takes part in at once; each needs hundreds of sockets.
	maxSearches = 2
	// QuickSearches is how many searches follow each other at once. By calculation, under 0.2% of them fail.
	QuickSearches = 3
)

// Route is how a relayer can be joined to a host.
type Route struct {
	Verdict nat.Verdict
	// Local is set if the link is expected to stay on a LAN.
	Local bool
	// Barred says why it cannot be opened for now, or is empty.
	Barred string
}

// Plain reports whether a punch is worth trying now.
func (r Route) Plain() bool { return r.Barred == "" && r.Verdict <= nat.Try }

// Unsure reports whether the link may well not open.
func (r Route) Unsure() bool { return r.Local || r.Verdict != nat.Direct }

// Between returns the route from a relayer to a host.
func Between(now time.Time, relayer, host *Network) Route {
	f := host.failures[relayer.serial]
	r := Route{Verdict: Verdict(relayer, host)}
	switch {
	case now.Before(f.until):
		r.Barred = f.why
	case relayer.Tunnel || host.Tunnel:
		r.Verdict = min(r.Verdict, nat.Try)
	case !f.apart && Nearby(relayer, host):
		r.Verdict, r.Local = nat.Direct, true
	case !host.Reach.UDP:
		r.Barred = "UDP is blocked at the host"
	case !relayer.Reach.UDP:
		r.Barred = "UDP is blocked there"
	case r.Verdict == nat.Impossible:
		r.Barred = "the two networks allow no direct link"
	case r.Verdict == nat.Search && max(relayer.Searches, host.Searches) >= maxSearches:
		r.Barred = "it needs a port search, and others are under way"
	}
	return r
}

// ToBrowser returns the route to a browser, of which only the site is known. It finds its own way by ICE.
func ToBrowser(now time.Time, relayer, browser *Network) Route {
	switch f := browser.failures[relayer.serial]; {
	case now.Before(f.until):
		return Route{Barred: f.why}
	case relayer.Tunnel:
	case relayer.Sites.Meet(browser.Sites):
		return Route{Local: true}
	case !relayer.Reach.UDP:
		return Route{Barred: "UDP is blocked there"}
	case relayer.Reach.Mapping != protocol.EndpointIndependent:
		return Route{Verdict: nat.Try}
	}
	return Route{}
}

// Nearby reports whether two nodes seem to share a LAN. Peers do not give
// their prefix lengths, so it takes a wide one and lets the punch decide.
func Nearby(a, b *Network) bool {
	return a.Sites.Meet(b.Sites) && slices.ContainsFunc(a.locals, func(x netip.AddrPort) bool {
		lan := netip.PrefixFrom(x.Addr(), 64)
		if x.Addr().Is4() {
			lan = netip.PrefixFrom(x.Addr(), 16)
		}
		return slices.ContainsFunc(b.locals, func(y netip.AddrPort) bool { return x != y && lan.Contains(y.Addr()) })
	})
}

// Verdict says how two nodes can be joined across the internet.
func Verdict(a, b *Network) nat.Verdict {
	switch {
	case !a.Reach.UDP || !b.Reach.UDP:
		return nat.Impossible
	case a.v6 && b.v6:
		return nat.Direct
	case a.v6 && !a.v4 || b.v6 && !b.v4:
		return nat.Impossible
	}
	v, oneSite := nat.Compatible(a.nat, b.nat), a.Sites.Meet(b.Sites)
	if oneSite && a.Reach.NAT && b.Reach.NAT {
		v = max(v, nat.Try) // the router may not loop traffic back
	}
	if v == nat.Search && (a.Reach.NoPortSearch || b.Reach.NoPortSearch || !a.proven || !b.proven || oneSite) {
		return nat.Impossible
	}
	return v
}

// Record counts a node's failed punches since one last succeeded.
type Record struct {
	// Strikes are those as a host, and Misses those as a relayer.
	Strikes, Misses int
	// RestUntil is when it next tries a punch that it could do without.
	RestUntil time.Time
}

// failure is what a host holds against a relayer, while neither's Reach changes.
type failure struct {
	count int
	until time.Time
	why   string
	// apart is set once the two have shown that they are not on one LAN.
	apart bool
}

// Avoids reports whether the host keeps away from a relayer for now.
func (w *Network) Avoids(now time.Time, relayer *Network) bool {
	return now.Before(w.failures[relayer.serial].until)
}

// Failures counts the host's links from a relayer that have failed.
func (w *Network) Failures(relayer *Network) int { return w.failures[relayer.serial].count }

// Avoid keeps the host from a relayer: for the given time at first, and twice
// as long each time after, up to 64 times.
func (w *Network) Avoid(now time.Time, relayer *Network, first time.Duration, why string) {
	w.note(relayer, func(f *failure) {
		f.until, f.why = now.Add(first<<min(f.count, 6)), why
		f.count++
	})
}

// Forgive forgets the host's failures with a relayer.
func (w *Network) Forgive(relayer *Network) { delete(w.failures, relayer.serial) }

// PunchFailed takes in that a link from a relayer did not open by the given route.
func (w *Network) PunchFailed(now time.Time, relayer *Network, tried Route) {
	const pause, why = 5 * time.Second, "a punch between the two failed"
	if w.Tunnel || relayer.Tunnel {
		w.Avoid(now, relayer, time.Second, why) // there is nothing else to try
		return
	}
	w.Strikes++
	relayer.Misses++
	if w.Strikes >= QuickSearches {
		w.RestUntil = now.Add(pause << min(w.Strikes-QuickSearches, 5))
	}
	w.Avoid(now, relayer, pause, why)
	w.note(relayer, func(f *failure) {
		if tried.Verdict == nat.Search && f.count < QuickSearches {
			f.until = now
		}
		f.apart = f.apart || tried.Local && f.count > 1
	})
}

// Opened takes in that a link from a relayer is open, on a LAN or not.
func (w *Network) Opened(relayer *Network, local bool) {
	if w.Tunnel || relayer.Tunnel {
		return
	}
	w.Record, relayer.Record = Record{}, Record{}
	if !local && Nearby(relayer, w) {
		w.note(relayer, func(f *failure) { f.apart = true })
	}
}

func (w *Network) note(relayer *Network, change func(*failure)) {
	if w.failures == nil {
		w.failures = map[uint64]failure{}
	}
	f, known := w.failures[relayer.serial]
	if !known && len(w.failures) >= maxFailures {
		delete(w.failures, slices.MinFunc(slices.Sorted(maps.Keys(w.failures)), func(a, b uint64) int {
			return w.failures[a].until.Compare(w.failures[b].until)
		}))
	}
	change(&f)
	w.failures[relayer.serial] = f
}
