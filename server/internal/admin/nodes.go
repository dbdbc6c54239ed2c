package admin

import (
	"cmp"
	"context"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/net/idna"

	"charms/protocol"
	"charms/server/internal/store"
)

const maxFootprints = 256

// Node is a node that has joined, and what it is doing now.
type Node struct {
	store.Node
	store.Presence
}

// Nodes returns every node that has joined and was not deleted, by name.
func (s *Service) Nodes(ctx context.Context) ([]Node, error) {
	stored, err := s.store.Nodes(ctx)
	if err != nil {
		return nil, err
	}
	present, err := s.store.Presences(ctx)
	nodes := make([]Node, len(stored))
	for i, node := range stored {
		node.Uplink = cmp.Or(present[node.ID].UplinkNow, node.Uplink)
		if present[node.ID].Online {
			node.LastContact = time.Now().Truncate(time.Second).UTC()
		}
		nodes[i] = Node{node, present[node.ID]}
	}
	return nodes, err
}

// FindNode returns the node that a person means by its name, or by "id:" and its number.
func (s *Service) FindNode(ctx context.Context, name string) (store.Node, error) {
	name = strings.TrimSpace(name)
	if digits, ok := strings.CutPrefix(name, "id:"); ok {
		if id, err := strconv.ParseInt(digits, 10, 64); err == nil {
			return s.store.Node(ctx, protocol.NodeID(id))
		}
	}
	return s.store.NodeByName(ctx, name)
}

// RenameNode gives a node a name, which the peer's --name no longer changes.
func (s *Service) RenameNode(ctx context.Context, by store.Actor, id protocol.NodeID, name string) error {
	name = strings.TrimSpace(name)
	if err := protocol.CheckNodeName(name); err != nil {
		return invalidError{err}
	}
	return s.store.RenameNode(ctx, by, id, name)
}

// DrainNode moves a node's hosts elsewhere and gives it no more, or undoes that.
func (s *Service) DrainNode(ctx context.Context, by store.Actor, id protocol.NodeID, drained bool) error {
	return s.store.DrainNode(ctx, by, id, drained)
}

// RevokeNode ends a node's sessions, and shuts it out for good.
func (s *Service) RevokeNode(ctx context.Context, by store.Actor, id protocol.NodeID) error {
	return s.store.RevokeNode(ctx, by, id)
}

// DeleteNode ends a node's sessions, takes it off every list and frees its name.
func (s *Service) DeleteNode(ctx context.Context, by store.Actor, id protocol.NodeID) error {
	return s.store.DeleteNode(ctx, by, id)
}

// SetFootprints replaces what a node covers besides its own address. Each is
// written as 192.0.2.0/24, as a single address, or as a DNS suffix.
func (s *Service) SetFootprints(ctx context.Context, by store.Actor, id protocol.NodeID, written []string) error {
	if len(written) > maxFootprints {
		return invalid("a node covers at most %d prefixes and suffixes: use fewer, wider ones", maxFootprints)
	}
	var prefixes []netip.Prefix
	var domains []string
	for _, text := range written {
		if domain, ok := parseDomain(strings.TrimSpace(text)); ok {
			domains = append(domains, domain)
			continue
		}
		prefix, err := parsePrefix(strings.TrimSpace(text))
		if err != nil {
			return err
		}
		prefixes = append(prefixes, prefix)
	}
	return s.store.SetFootprints(ctx, by, id, distinct(prefixes), distinct(domains)...)
}

var domainNames = idna.New(idna.MapForLookup(), idna.VerifyDNSLength(true))

// parseDomain wants two labels, of which the last begins with a letter, so that no mistyped address passes for one.
func parseDomain(text string) (string, bool) {
	domain, err := domainNames.ToASCII(strings.Trim(strings.TrimPrefix(text, "*"), "."))
	last := strings.LastIndexByte(domain, '.') + 1
	return domain, err == nil && last > 0 && last < len(domain) && unicode.IsLetter(rune(domain[last]))
}

func parsePrefix(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil || prefix.Addr().Is4In6() {
		return netip.Prefix{}, invalid("%.60q is not a network prefix or a DNS suffix: write it as 192.0.2.0/24, 2001:db8::/48 or school.example.org", text)
	}
	return prefix.Masked(), nil
}
