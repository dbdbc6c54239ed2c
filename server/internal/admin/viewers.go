package admin

import (
	"context"

	"charms/protocol"
	"charms/server/internal/store"
)

// ViewerPath is the page that plays in a browser.
const ViewerPath = "/view"

// inviteURL returns what the holder of an invite is given. A viewer's secret
// is in the fragment, which a browser puts in no request.
func inviteURL(role protocol.NodeRole, contact store.Contact, secret protocol.Secret) string {
	if role == protocol.RoleViewer {
		return "https://" + contact.Servers[0] + ViewerPath + "#" + string(secret)
	}
	return protocol.Invite{Servers: contact.Servers, Fingerprint: contact.Fingerprint, Secret: secret}.URL()
}

// WatchingIsOpen reports whether a browser may watch without a link.
func (s *Service) WatchingIsOpen(ctx context.Context) (bool, error) {
	public, err := s.store.ProgrammePublic(ctx)
	if err != nil || !public {
		return false, err
	}
	return s.store.AnyoneMayWatch(ctx)
}

// SetAnyoneMayWatch lets browsers watch a public programme without a link, or makes them need one.
func (s *Service) SetAnyoneMayWatch(ctx context.Context, by store.Actor, anyone bool) error {
	return s.store.SetAnyoneMayWatch(ctx, by, anyone)
}

func setViewers(c call) (any, error) {
	body, err := decode[struct {
		Anyone *bool `json:"anyone"`
	}](c.r)
	if err != nil {
		return nil, err
	}
	if body.Anyone == nil {
		return nil, invalid(`the field "anyone" is missing: send true or false`)
	}
	return nil, c.SetAnyoneMayWatch(c.ctx, c.by, *body.Anyone)
}
