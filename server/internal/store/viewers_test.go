package store

import (
	"net/netip"
	"testing"

	"charms/protocol"
)

func TestViewerLinkGrantsNothingElse(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		link, host := invite(t, s, Invite{Role: protocol.RoleViewer}), invite(t, s, Invite{Role: protocol.RoleHost})
		_, cookie := join(t, s, protocol.Hello{Secret: host})
		for _, hello := range []protocol.Hello{
			{Secret: link},
			{Secret: link, Role: protocol.RoleViewer},
			{Secret: link, Role: protocol.RoleViewer, Cookie: cookie},
		} {
			_, _, err := s.Join(t.Context(), hello, netip.Addr{})
			refused(t, err, ErrForbidden, "only plays in a browser")
		}
		if found := must(s.ViewerLink(t.Context(), link)); found.Role != protocol.RoleViewer || found.Uses != 0 {
			t.Errorf("got %+v", found)
		}
		_, err := s.ViewerLink(t.Context(), host)
		refused(t, err, ErrBadSecret, "does not know this link")
	})
}

func TestBrowsersAreCounted(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		joinAll(t, s, "dish")
		ok(t, s.SetBrowsers(t.Context(), map[Audience]int{{Stream: "old"}: 1}))
		ok(t, s.SetBrowsers(t.Context(), map[Audience]int{{Stream: "physics", Node: 1, Invite: 7}: 30, {Stream: "physics"}: 2}))
		expect(t, s, "SELECT * FROM v_browsers ORDER BY browsers", "physics|NULL|NULL|2", "physics|dish|7|30")
	})
}
