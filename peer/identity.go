package peer

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"charms/internal/version"
	"charms/internal/when"
	"charms/peer/internal/state"
	"charms/protocol"
)

const (
	// maxServers bounds the addresses that a peer remembers.
	maxServers = 16
	// saveRetry is shorter than it takes to free a disk and then restart the machine.
	saveRetry = 10 * time.Second
)

// identity is who the node is, and where its server is.
type identity struct {
	folder *state.Folder
	log    *slog.Logger
	// invite is zero unless one was given.
	invite protocol.Invite
	name   string
	role   protocol.NodeRole

	mu           sync.Mutex
	state, saved state.State
	// failing is set from a save that failed until one succeeds.
	failing bool
}

func openIdentity(config Config) (*identity, error) {
	id := &identity{log: config.Log, name: config.Name, role: config.Role}
	if config.Join != "" {
		invite, err := protocol.ParseInvite(config.Join)
		if err != nil {
			return nil, err
		}
		id.invite = invite
	}
	if id.name != "" {
		if err := protocol.CheckNodeName(id.name); err != nil {
			return nil, err
		}
	}
	folder, saved, err := state.Open(config.StateDir)
	if err != nil {
		return nil, err
	}
	id.folder, id.state, id.saved = folder, saved, saved
	switch {
	case config.Join == "" && saved.Cookie == "":
		id.close()
		return nil, errors.New("this peer has not joined yet: give --join with the invite that your admin sent")
	case config.Join == "":
	case id.invite.Fingerprint == saved.Fingerprint:
		id.state.Servers = union(id.invite.Servers, saved.Servers)
	default: // another overlay; the old identity stays on disk until this one is accepted
		id.state = state.State{Servers: id.invite.Servers, Fingerprint: id.invite.Fingerprint}
	}
	if id.name == "" {
		if id.name = id.state.Name; id.name == "" {
			id.name, _ = os.Hostname() // the server names a node that has no wish
		}
	}
	return id, nil
}

func (id *identity) close() { _ = id.folder.Close() }

func (id *identity) current() state.State {
	id.mu.Lock()
	defer id.mu.Unlock()
	return id.state
}

func (id *identity) hello() *protocol.Hello {
	s := id.current()
	if s.Cookie == "" {
		s.Cookie = id.folder.FirstCookie(s.Fingerprint)
	}
	return &protocol.Hello{
		Secret: id.invite.Secret, Cookie: s.Cookie, Name: id.name, Role: id.role, Software: version.Short(),
		Features: protocol.FeaturesOf(protocol.FeatureShares, protocol.FeatureRehearsal, protocol.FeatureRecordings, protocol.FeatureLandmarks),
	}
}

// welcomed keeps what the server at the given address has said.
func (id *identity) welcomed(w *protocol.Welcome, server string) {
	loopback := id.onLoopback()
	id.update(func(s *state.State) {
		if w.Cookie != "" {
			s.Cookie = w.Cookie
		}
		s.Node, s.Name = w.Node, w.Name
		if !loopback {
			s.Servers = union(union(w.Servers, []string{server}), id.invite.Servers)
		} else {
			s.Servers = union(s.Servers, slices.DeleteFunc(slices.Clone(w.Servers), func(a string) bool { return !isLoopback(a) }))
		}
	})
}

// update changes the state and saves it. A disk that refuses stops nothing.
func (id *identity) update(change func(*state.State)) {
	id.mu.Lock()
	defer id.mu.Unlock()
	if change(&id.state); reflect.DeepEqual(id.state, id.saved) {
		return
	}
	err := id.folder.Save(id.state)
	switch {
	case err != nil && !id.failing:
		id.log.Warn("the peer's state was not saved: streams go on and it keeps trying, "+
			"but after a restart it may need its invite again", "error", err)
	case err == nil && id.failing:
		id.log.Info("the peer's state has now been saved")
	}
	if id.failing = err != nil; !id.failing {
		id.saved = id.state
	}
}

// keepSaving tries a failed save again until the disk takes it.
func (id *identity) keepSaving(ctx context.Context) error {
	for when.Sleep(ctx, saveRetry) == nil {
		id.mu.Lock()
		failing := id.failing
		id.mu.Unlock()
		if failing {
			id.update(func(*state.State) {})
		}
	}
	return nil
}

// onLoopback reports whether the server is reached on loopback alone.
func (id *identity) onLoopback() bool {
	return !slices.ContainsFunc(id.current().Servers, func(a string) bool { return !isLoopback(a) })
}

func isLoopback(hostPort string) bool {
	host, _, _ := net.SplitHostPort(hostPort)
	addr, _ := netip.ParseAddr(host)
	return addr.IsLoopback() || strings.EqualFold(host, "localhost")
}

func union(first, second []string) []string {
	all := slices.Clone(first)
	for _, s := range second {
		if !slices.Contains(all, s) {
			all = append(all, s)
		}
	}
	return all[:min(len(all), maxServers)]
}
