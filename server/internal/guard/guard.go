// Package guard bounds what one address can take of the server. An IPv6
// network of 64 bits counts as one address.
package guard

import (
	"cmp"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// Remote returns the address of a host:port as package net writes it, or the zero Addr.
func Remote(address string) netip.Addr {
	parsed, _ := netip.ParseAddrPort(address)
	return parsed.Addr().Unmap().WithZone("")
}

// SiteOf returns what the machines behind one router have in common.
func SiteOf(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}

// Seats counts what is open, by address and in all. It is safe for concurrent use.
type Seats struct {
	PerAddress, Total int

	mu    sync.Mutex
	taken map[netip.Prefix]int
	all   int
}

// Take reports whether there was a seat. If so, it must be given back with Leave.
func (s *Seats) Take(addr netip.Addr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	site := SiteOf(addr)
	if s.all >= s.Total || s.taken[site] >= s.PerAddress {
		return false
	}
	if s.taken == nil {
		s.taken = map[netip.Prefix]int{}
	}
	s.taken[site]++
	s.all++
	return true
}

// Leave gives a seat back.
func (s *Seats) Leave(addr netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	site := SiteOf(addr)
	s.all--
	if s.taken[site]--; s.taken[site] == 0 {
		delete(s.taken, site)
	}
}

const (
	// FreeGuesses lets a class mistype an invite without shutting its school out.
	FreeGuesses = 30
	// GuessEvery is how often an address may guess after that.
	GuessEvery = 2 * time.Second
	// maxGuessers bounds the table. A full one forgets others rather than
	// refuse newcomers, so that no crowd can lock anyone out.
	maxGuessers = 8192
)

// Guesses slows down addresses that show wrong secrets. The zero value is
// ready, and it is safe for concurrent use.
type Guesses struct {
	// Free and Every, where set, replace FreeGuesses and GuessEvery.
	Free  int
	Every time.Duration

	mu     sync.Mutex
	bySite map[netip.Prefix]*rate.Limiter
}

// Allowed reports whether a secret from the address is to be checked at all.
func (g *Guesses) Allowed(addr netip.Addr) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	limiter := g.bySite[SiteOf(addr)]
	return limiter == nil || limiter.Tokens() >= 1
}

// Wrong counts a wrong secret.
func (g *Guesses) Wrong(addr netip.Addr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.bySite == nil {
		g.bySite = map[netip.Prefix]*rate.Limiter{}
	}
	site := SiteOf(addr)
	if g.bySite[site] == nil {
		for other := range g.bySite {
			if len(g.bySite) < maxGuessers {
				break
			}
			delete(g.bySite, other)
		}
		g.bySite[site] = rate.NewLimiter(rate.Every(cmp.Or(g.Every, GuessEvery)), cmp.Or(g.Free, FreeGuesses))
	}
	g.bySite[site].Reserve() // guesses made side by side all count
}
