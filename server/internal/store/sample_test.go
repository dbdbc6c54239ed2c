package store

import (
	"net/netip"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// sampleNow is the present moment of the sample overlay.
var sampleNow = time.Date(2026, 3, 5, 12, 0, 0, 0, time.UTC)

// The nodes of the sample overlay.
const (
	dishA protocol.NodeID = iota + 1
	dishB
	room1
	room2
	room3
	stranger
)

// credentials are what the sample's users hold.
type credentials struct{ Invite, Cookie, RevokedCookie, Token protocol.Secret }

const sampleKey = "the sample's key"

// fillSample gives every view some rows: two dishes, three classrooms, a
// lecture yesterday and one now.
func fillSample(t testing.TB, s *Store) (c credentials) {
	ctx := t.Context()
	must(s.ServerKey(ctx, func() ([]byte, error) { return []byte(sampleKey), nil }))
	ok(t, s.Register(ctx, Contact{Servers: []string{"192.0.2.1:7443", "[2001:db8::1]:7443"}, Fingerprint: protocol.Fingerprint{1, 2, 3}}))
	ok(t, s.InitAdminToken(ctx, func(token protocol.Secret) error { c.Token = token; return nil }))
	ok(t, s.SetProgrammePublic(ctx, tester, true))
	dishes := invite(t, s, Invite{Role: protocol.RoleRelayer, MaxUses: 2, Note: "dishes"})
	c.Invite = invite(t, s, Invite{Role: protocol.RoleHost, Streams: []protocol.StreamName{"physics", "art"}, Note: "'; -- <b>"})
	invite(t, s, Invite{Role: protocol.RoleProbe, Expires: sampleNow})
	join(t, s, protocol.Hello{Secret: dishes, Name: "dish-a"})
	join(t, s, protocol.Hello{Secret: dishes, Name: "dish-b"})
	_, c.Cookie = join(t, s, protocol.Hello{Secret: c.Invite, Name: "room-1"})
	join(t, s, protocol.Hello{Secret: c.Invite, Name: "room-2"})
	join(t, s, protocol.Hello{Secret: c.Invite, Name: "ห้อง 3"})
	_, c.RevokedCookie = join(t, s, protocol.Hello{Secret: c.Invite, Name: "=1+1"})
	ok(t, s.DrainNode(ctx, "api 192.0.2.9", dishB, true))
	ok(t, s.RevokeNode(ctx, tester, stranger))
	ok(t, s.SetFootprints(ctx, tester, room1, []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}))
	for i, title := range []string{"Optics", "Waves"} {
		start := sampleNow.Add(time.Duration(2+48*i) * time.Hour)
		must(s.ScheduleEvent(ctx, tester, Scheduled{
			Title: title, Stream: "physics", Start: start, End: start.Add(time.Hour), Hosts: []BookedHost{{ID: room1}, {ID: stranger}},
		}))
	}
	term := newTerm(s, 1)
	recordSample(term.Mirror)
	term.show(t, samplePicture())
	fillTerm(t, s)
	fillRecordings(t, s)
	ok(t, s.SetBrowsers(t.Context(), map[Audience]int{{Stream: "physics", Node: 1}: 30}))
	return c
}

func recordSample(m *Mirror) {
	yesterday, lastMonth := sampleNow.Add(-26*time.Hour), sampleNow.AddDate(0, 0, -40)
	report := func(at time.Time, node, relayer protocol.NodeID, r protocol.StreamReport) {
		r.Stream, r.Rate, r.Packets, r.ReceivedBytes = "physics", 2_000_000, 1000, 1_000_000
		m.Sample(live.Sample{At: at, Node: node, Relayer: relayer, StreamReport: r})
	}
	type loss = protocol.LossCount
	report(lastMonth, dishB, 0, protocol.StreamReport{RelayedBytes: 9e9})
	report(yesterday, dishA, 0, protocol.StreamReport{Health: protocol.Repairing, RelayedBytes: 2.5e9, Dish: loss{Repaired: 40, Unrepaired: 2}})
	report(yesterday, room1, dishA, protocol.StreamReport{Health: protocol.Repairing, Viewers: 3, RelayedBytes: 0.7e9, Path: loss{Repaired: 9}})
	report(yesterday, room2, room1, protocol.StreamReport{Health: protocol.Narrow, Viewers: 1, Congestion: loss{Unrepaired: 30}})
	report(yesterday.Add(time.Minute), room2, room1, protocol.StreamReport{Viewers: 2, Path: loss{Unrepaired: 5}, Socket: loss{Unrepaired: 1}})
	report(sampleNow, room1, dishA, protocol.StreamReport{Viewers: 1, Path: loss{Unrepaired: 7}})
	for i, at := range []time.Time{lastMonth, yesterday, yesterday.Add(time.Minute)} {
		m.Event(live.Event{
			At: at, Kind: live.EventFailover, Stream: "physics", Node: room1, From: "dish-b", To: "dish-a",
			Cause: protocol.CauseSilence, Pause: time.Duration(200-20*i) * time.Millisecond,
		})
	}
	m.SessionEnded(live.Session{
		ID: 70, Stream: "physics", Host: room3, Relayer: dishA, Role: protocol.Main, Path: protocol.PathTunnel, LastResort: true,
		Created: yesterday, Opened: yesterday.Add(time.Second),
	}, yesterday.Add(time.Hour), "the host left")
	m.Measured(room1, 20_000_000)
}

func samplePicture() live.Picture {
	p := live.Picture{
		Streams: []live.Stream{{Name: "physics", Media: protocol.Media{Title: "Optics"}, Rate: 2_000_000, OnAir: true, Since: sampleNow, Sources: 2, Hosts: 2, Waiting: 1}},
		Offers:  []live.Offer{{Stream: "physics", Node: dishA, Source: true, Rate: 2_000_000, Hosts: 1, Room: 4}},
		Sessions: []live.Session{
			{ID: 71, Stream: "physics", Host: room1, Relayer: dishA, Role: protocol.Main, State: protocol.Active, Path: protocol.PathPublic, Opened: sampleNow,
				Quality: live.Quality{Health: protocol.Healthy, Rate: 2_000_000, RTT: 40500 * time.Microsecond, Loss: 0.25}},
			{ID: 72, Stream: "physics", Host: room1, Relayer: dishB, Role: protocol.Backup, State: protocol.Active},
			{ID: 73, Stream: "physics", Host: room2, Relayer: room1, Role: protocol.Main, State: protocol.Active},
			{ID: 74, Stream: "physics", Host: room2, Relayer: dishA, Role: protocol.Backup, State: protocol.Punching},
		},
		Waiting: []live.Waiting{{Stream: "physics", Host: room3, Since: sampleNow, Reason: "no relayer has room"}},
	}
	for id := dishA; id <= room3; id++ {
		p.Nodes = append(p.Nodes, live.Node{
			ID: id, Role: protocol.RoleHost, Online: true, Since: sampleNow, Addr: somewhere,
			UDP: id != room3, NAT: true, Mapping: protocol.Unknown, Filtering: protocol.Unknown,
		})
	}
	return p
}

// checkSample tries what the sample's users hold on a copy of its data.
func checkSample(t *testing.T, s *Store, c credentials) {
	t.Helper()
	ctx := t.Context()
	if key := must(s.ServerKey(ctx, nil)); string(key) != sampleKey {
		t.Errorf("the key is %q", key)
	}
	if contact := must(s.Contact(ctx)); len(contact.Servers) != 2 || contact.Fingerprint != (protocol.Fingerprint{1, 2, 3}) {
		t.Errorf("the contact is %v", contact)
	}
	if !must(s.IsAdminToken(ctx, c.Token)) || !must(s.ProgrammePublic(ctx)) {
		t.Error("the admin token or the programme's setting is lost")
	}
	if n, _ := join(t, s, protocol.Hello{Cookie: c.Cookie}); n.ID != room1 || n.Uplink != 20_000_000 || len(n.Footprints) != 1 || n.Allows("music") {
		t.Errorf("the cookie names %+v", n)
	}
	_, _, err := s.Join(ctx, protocol.Hello{Cookie: c.RevokedCookie}, somewhere)
	refused(t, err, ErrRevoked, "revoked")
	if n, _ := join(t, s, protocol.Hello{Secret: c.Invite, Name: "Room-1"}); n.Name != "Room-1-7" {
		t.Errorf("a new node is named %q", n.Name)
	}
}
