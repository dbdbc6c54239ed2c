// Package rdns finds the DNS suffix that a visitor's address belongs to. Whoever
// owns an address can give it any name, so a name counts only if looking it up
// leads back to the address.
package rdns

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// patience is how long a visitor waits for the look-ups, before Watch goes by addresses alone.
	patience = 2 * time.Second
	// keptFor lets a class that presses Watch together make one look-up.
	keptFor = time.Minute
	maxKept = 4096
	// maxLookups bounds those under way, and maxNames the names of one address that are checked.
	maxLookups = 64
	maxNames   = 4
)

// Resolver is the part of a *net.Resolver that is used.
type Resolver interface {
	LookupAddr(ctx context.Context, addr string) ([]string, error)
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Matcher remembers its answers for a while. It is safe for concurrent use.
type Matcher struct {
	Resolver Resolver

	mu       sync.Mutex
	suffixes []string
	answers  map[netip.Addr]answer
	lookups  int
}

type answer struct {
	suffix string
	at     time.Time
}

// Match returns the longest of the suffixes, which are in lower case, that a name of the address ends in, or "".
func (m *Matcher) Match(ctx context.Context, addr netip.Addr, suffixes []string) string {
	if len(suffixes) == 0 || !addr.IsValid() {
		return ""
	}
	m.mu.Lock()
	if !slices.Equal(suffixes, m.suffixes) || len(m.answers) >= maxKept {
		m.suffixes, m.answers = suffixes, map[netip.Addr]answer{}
	}
	answers := m.answers
	if known, ok := answers[addr]; ok && time.Since(known.at) < keptFor || m.lookups >= maxLookups {
		m.mu.Unlock()
		return known.suffix
	}
	m.lookups++
	m.mu.Unlock()

	suffix := m.lookUp(ctx, addr, suffixes)

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.lookups--; ctx.Err() == nil { // a visitor who gave up has learned nothing
		answers[addr] = answer{suffix, time.Now()}
	}
	return suffix
}

func (m *Matcher) lookUp(ctx context.Context, addr netip.Addr, suffixes []string) (best string) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	names, _ := m.Resolver.LookupAddr(ctx, addr.String()) // most addresses have no name
	for _, name := range names[:min(len(names), maxNames)] {
		name = strings.ToLower(strings.TrimSuffix(name, "."))
		longest := ""
		for _, suffix := range suffixes {
			if len(suffix) > len(longest) && strings.HasSuffix("."+name, "."+suffix) {
				longest = suffix
			}
		}
		if len(longest) > len(best) && m.leadsTo(ctx, name, addr) {
			best = longest
		}
	}
	return best
}

func (m *Matcher) leadsTo(ctx context.Context, name string, addr netip.Addr) bool {
	addrs, _ := m.Resolver.LookupNetIP(ctx, "ip", name+".") // a failure confirms nothing
	return slices.ContainsFunc(addrs, func(a netip.Addr) bool { return a.Unmap() == addr })
}
