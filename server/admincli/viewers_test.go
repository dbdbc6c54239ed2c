package admincli

import (
	"slices"
	"strings"
	"testing"

	"charms/protocol"
)

func TestAViewersInviteIsOneLink(t *testing.T) {
	s := shell{t, t.TempDir()}
	st := s.start()
	out := s.says("https://", "invite", "--role", "viewer", "--allow", "physics", "--expires-in", "12h")
	secret, ok := strings.CutPrefix(strings.TrimSuffix(out, "\n"), "https://192.0.2.1:7443/view#")
	invite, err := st.ViewerLink(t.Context(), protocol.Secret(secret))
	if !ok || err != nil || invite.Expires.IsZero() || !slices.Equal(invite.Streams, []protocol.StreamName{"physics"}) {
		t.Errorf("printed %q, which is %+v, %v", out, invite, err)
	}
}

func TestViewersSaysWhoMayWatch(t *testing.T) {
	s := shell{t, t.TempDir()}
	s.start()
	s.says("once the programme is public", "viewers", "anyone")
	s.says("", "programme", "public")
	s.says("Anyone who reaches this server may watch", "viewers", "anyone")
	s.says("needs a viewer's link", "viewers", "invited")
}
