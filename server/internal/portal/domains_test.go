package portal

import (
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"testing"

	"charms/server/internal/admin"
)

// hillNames gives every address a name at Hill School, which leads back to 203.0.113.1 alone.
type hillNames struct{}

func (hillNames) LookupAddr(context.Context, string) ([]string, error) {
	return []string{"pc.hill.example.org."}, nil
}

func (hillNames) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	return []netip.Addr{netip.MustParseAddr("203.0.113.1")}, nil
}

func TestWatchFollowsADNSSuffixThatIsConfirmed(t *testing.T) {
	s, log := newSite(t), slog.New(slog.DiscardHandler)
	s.Handler = New(Config{Admin: s.admin, Auth: admin.NewAuth(s.store, log), Store: s.store, Overlay: s.overlay, Resolver: hillNames{}, Log: log})
	l := s.lecture("physics")
	l.serving("district", netip.MustParseAddrPort("10.0.0.4:8580"))
	l.serving("hill", netip.MustParseAddrPort("10.0.0.5:8580"))
	l.show()
	check(s.admin.SetProgrammePublic(t.Context(), "test", true))
	check(s.admin.SetFootprints(t.Context(), "test", l.Nodes[0].ID, []string{"example.org"}))
	check(s.admin.SetFootprints(t.Context(), "test", l.Nodes[1].ID, []string{"hill.example.org"}))
	for visitor, want := range map[string]string{"203.0.113.1:4000": "http://10.0.0.5:8580/watch/physics", "203.0.113.2:4000": ""} {
		a := s.send("GET /watch?stream=physics", nil, func(r *http.Request) { r.RemoteAddr = visitor })
		if got := a.header.Get("Location"); got != want {
			t.Errorf("Watch leads %s to %q, want %q", visitor, got, want)
		}
	}
}
