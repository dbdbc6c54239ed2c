package server

import (
	"context"
	"encoding/json"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"charms/internal/statedir"
	"charms/protocol"
	"charms/server/internal/store"
)

// lastResortFile keeps the last resort's invite, so that a restart need not write to the database.
const lastResortFile = "last-resort-invite"

type keptInvite struct {
	ID      store.InviteID `json:"id"`
	Created time.Time      `json:"created"`
	Secret  string         `json:"secret"`
}

// lastResortInvite returns the URL by which the peer beside this server joins.
func (s *server) lastResortInvite(ctx context.Context) (string, error) {
	path := filepath.Join(s.config.Data, lastResortFile)
	kept, ok := s.readInvite(ctx, path)
	if !ok {
		invite, secret, err := s.store.LastResortInvite(ctx, actor)
		if err != nil {
			return "", err
		}
		kept = keptInvite{ID: invite.ID, Created: invite.Created, Secret: string(secret)}
		data, err := json.Marshal(kept)
		if err != nil {
			return "", err
		}
		if err := statedir.WriteFile(path, data); err != nil {
			return "", err
		}
	} else if err := s.store.KeepLastResortInvite(ctx, kept.ID); err != nil {
		s.log.Warn("the last resort's invite is not marked as this server's until the next start", "cause", err)
	}
	inside := netip.AddrPortFrom(s.addresses.inside(), s.port).String()
	others := slices.DeleteFunc(slices.Clone(*s.servers.Load()), func(server string) bool { return server == inside })
	return protocol.Invite{Servers: append([]string{inside}, others...), Fingerprint: s.fingerprint, Secret: protocol.Secret(kept.Secret)}.URL(), nil
}

// readInvite reports whether the file holds an invite that the database still honours.
func (s *server) readInvite(ctx context.Context, path string) (kept keptInvite, ok bool) {
	data, err := os.ReadFile(path)
	if err != nil || json.Unmarshal(data, &kept) != nil || kept.Secret == "" {
		return kept, false
	}
	invites, _ := s.store.Invites(ctx)
	return kept, slices.ContainsFunc(invites, func(invite store.Invite) bool {
		return invite.ID == kept.ID && invite.Created.Equal(kept.Created) && invite.State(time.Now()) == store.InviteOpen
	})
}
