package portal

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/attendance"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

func TestRefusedFormsKeepWhatWasTyped(t *testing.T) {
	s := newSite(t)
	s.join("room 1")
	s.join("room 2")
	s.asAdmin("POST /schedule", eventForm("Optics", "physics")).expect(t, http.StatusSeeOther)
	with := func(field, value string) url.Values {
		form := eventForm("Waves", "maths", "room 1")
		form.Set(field, value)
		return form
	}
	for _, c := range []struct {
		path, why string
		form      url.Values
		status    int
	}{
		{"/schedule", "No host is named", with("hosts", "room 9"), 400},
		{"/schedule", "is not a time zone", with("zone", "Mars/Olympus"), 400},
		{"/schedule", "whole number of minutes", with("minutes", "99999999999999"), 400},
		{"/schedule", "over already", with("start", "2001-01-01T09:00"), 400},
		{"/schedule", "is taken at that time", with("stream", "physics"), 409},
		{"/invites", "number of uses", url.Values{"role": {"host"}, "note": {"North school"}, "uses": {"-3"}, "expires": {"7d"}, "streams": {"optics"}}, 400},
		{"/nodes/1/rename", "Another node is named", url.Values{"name": {"ROOM 2"}}, 409},
		{"/nodes/1/footprint", "not a network prefix", url.Values{"footprint": {"10.1.0.0/16\n10.2.0.0/99"}}, 400},
	} {
		a := s.asAdmin("POST "+c.path, c.form)
		a.expect(t, c.status, c.why)
		for _, typed := range c.form {
			a.expect(t, c.status, typed[0])
		}
	}
}

func TestNodeActions(t *testing.T) {
	s := newSite(t)
	id, _ := s.join("room 1")
	act := func(action string, form url.Values, notice string) store.Node {
		a := s.asAdmin("POST "+nodePath(id)+action, form)
		a.expect(t, http.StatusSeeOther)
		s.asAdmin("GET "+a.header.Get("Location"), nil).expect(t, http.StatusOK, notice)
		return must(s.store.Node(t.Context(), id))
	}
	if n := act("/rename", url.Values{"name": {" Library "}}, "new name"); n.Name != "Library" {
		t.Errorf("the name is %q", n.Name)
	}
	if n := act("/footprint", url.Values{"footprint": {"10.1.2.3/16, 2001:db8::/48\r\n192.0.2.9"}}, "saved"); fmt.Sprint(n.Footprints) != "[10.1.0.0/16 2001:db8::/48 192.0.2.9/32]" {
		t.Errorf("the footprint is %v", n.Footprints)
	}
	if !act("/drain", nil, "is drained").Drained || act("/undrain", nil, "may relay again").Drained {
		t.Error("draining was not stored")
	}
	for _, path := range []string{"/nodes/99", "/nodes/x/revoke", "/invites/99/revoke", "/events/99/cancel", "/static/none.css", "/none"} {
		s.asAdmin("GET "+path, nil).expect(t, http.StatusNotFound, "Not found")
	}
}

func TestInviteIsShownOnce(t *testing.T) {
	s := newSite(t)
	a := s.asAdmin("POST /invites", url.Values{"role": {"host"}, "expires": {"1d"}, "uses": {"3"}, "streams": {"a, b\r\nc\r\n"}})
	a.expect(t, http.StatusCreated, "charms-peer host --join charms://")
	_, rest, _ := strings.Cut(a.body, `<pre id="invite">`)
	text, _, _ := strings.Cut(rest, "<")
	secret := must(protocol.ParseInvite(text)).Secret
	invite := must(s.admin.Invites(t.Context()))[0]
	if invite.MaxUses != 3 || !slices.Equal(invite.Streams, []protocol.StreamName{"a, b", "c"}) || invite.Expires.Sub(invite.Created).Round(time.Hour) != 24*time.Hour {
		t.Errorf("stored %+v", invite)
	}
	if list := s.asAdmin("GET /invites", nil); strings.Contains(list.body, string(secret)) || !strings.Contains(list.body, "0 of 3") {
		t.Errorf("the list is:\n%s", list.body)
	}
	s.asAdmin(fmt.Sprintf("POST /invites/%d/revoke", invite.ID), nil).expect(t, http.StatusSeeOther)
	if _, _, err := s.store.Join(t.Context(), protocol.Hello{Secret: secret}, netip.Addr{}); err == nil {
		t.Error("a node joined by the revoked invite")
	}
}

func TestEndResumeAndCancel(t *testing.T) {
	s := newSite(t)
	s.lecture("a/b").show()
	s.asAdmin("POST /schedule", eventForm("Optics", "a/b")).expect(t, http.StatusSeeOther)
	for path, kind := range map[string]live.EventKind{
		"/stream/end?stream=a%2Fb": "stream-ended", "/stream/resume?stream=a%2Fb": "stream-resumed", "/events/1/cancel": "event-cancelled",
	} {
		s.asAdmin("POST "+path, nil).expect(t, http.StatusSeeOther)
		if e := must(s.store.Events(t.Context(), store.EventFilter{Limit: 1}))[0]; e.Kind != kind || e.Stream != "a/b" {
			t.Errorf("%s logged %+v", path, e)
		}
	}
	s.asAdmin("POST /stream/end?stream=none", nil).expect(t, http.StatusNotFound, "not found")
}

func TestWatchAndPlaylistsAreWrittenForTheVisitor(t *testing.T) {
	s := newSite(t)
	l := s.lecture("a/b c")
	l.serving("library", netip.MustParseAddrPort("10.0.0.5:8080"))
	l.show()
	check(s.admin.SetProgrammePublic(t.Context(), "test", true))
	if to := s.send("GET /watch?stream=a%2Fb+c", nil, nil).header.Get("Location"); to != "http://10.0.0.5:8080/watch/a%2Fb%20c" {
		t.Errorf("Watch leads to %q", to)
	}
	elsewhere := func(r *http.Request) {
		r.RemoteAddr = "203.0.113.9:4000"
		r.Header.Set("X-Forwarded-For", "192.0.2.1")
	}
	for _, list := range []string{"/playlist.m3u", "/playlist.smil", "/playlist.m3u?stream=a%2Fb+c"} {
		s.send("GET "+list, nil, nil).expect(t, http.StatusOK, "rtsp://10.0.0.5:8080/a%2Fb%20c")
		s.send("GET "+list, nil, elsewhere).expect(t, http.StatusNotFound, "Run a host")
	}
	s.send("GET /watch?stream=a%2Fb+c", nil, elsewhere).expect(t, http.StatusOK, "charms-peer host --join", "203.0.113.9")
	s.send("GET /watch?stream=other", nil, nil).expect(t, http.StatusNotFound, "neither on air nor on the programme")
}

func TestAServerThatStandsByDoesNotGuess(t *testing.T) {
	s := newSite(t)
	must(s.admin.ScheduleEvent(t.Context(), "test", admin.EventRequest{Stream: "physics", Start: time.Now(), End: time.Now().Add(time.Hour)}))
	check(s.admin.SetProgrammePublic(t.Context(), "test", true))
	s.overlay.picture.Store(&live.Picture{})
	for _, path := range []string{"/watch?stream=physics", "/playlist.m3u"} {
		s.send("GET "+path, nil, nil).expect(t, http.StatusServiceUnavailable, "standing by", "Only the server that leads")
	}
	if page := s.send("GET /", nil, nil).body; strings.Contains(page, "has not arrived") {
		t.Errorf("the programme is:\n%s", page)
	}
}

func TestTreeTellsOfADeathAndOfWhoWaits(t *testing.T) {
	s := newSite(t)
	dead, _ := s.join("north dish")
	l := s.lecture("physics")
	south := l.dish("south dish")
	moved := l.host("room 1", protocol.Healthy, south, 0)
	l.host("room 2", protocol.Degraded, moved, south)
	waits := l.waiting("room 3", "no relayer has room", live.PassedOver{Relayer: south, Name: "south dish", Reason: "its uplink is full"})
	l.Streams[0].Browsers = 7
	l.show()
	s.record(func(r live.Recorder) {
		r.Event(live.Event{At: time.Now().Add(-time.Hour), Kind: live.EventFailover, Stream: "physics", Node: waits, From: "room 2", To: "room 1"})
		r.Event(live.Event{At: time.Now(), Kind: live.EventLeave, Node: dead})
		r.Event(live.Event{
			At: time.Now(), Kind: live.EventFailover, Stream: "physics", Node: moved,
			From: "north dish", To: "south dish", Cause: protocol.CauseSilence, Pause: 180 * time.Millisecond,
		})
	})
	s.asAdmin("GET /stream?stream=physics", nil).expect(t, http.StatusOK,
		"<title>north dish: gone</title>", `class="link former gone"`, "north dish disconnected", "<dt>Browsers</dt><dd>7</dd>",
		"<title>room 1: just moved, no backup, feeds 1 host, healthy, main south dish</title>",
		"<title>room 2: degraded, main room 1, backup south dish</title>", "<title>room 3: waiting</title>",
		"room 1 moved from north dish to south dish with a pause of 180 ms: its main fell silent.", "Its uplink is full.")
	s.asAdmin("GET "+nodePath(waits), nil).expect(t, http.StatusOK, "No relayer has room.", "Its uplink is full.", "Port-restricted NAT")
	for show, name := range map[string]string{"exposed": "room 1", "trouble": "room 2", "waiting": "room 3", "offline": "north dish"} {
		s.asAdmin("GET /nodes?show="+show, nil).expect(t, http.StatusOK, ">1 node<", name)
	}
}

func TestNodePlotsLossByCause(t *testing.T) {
	s := newSite(t)
	id, _ := s.join("room 1")
	s.record(func(r live.Recorder) {
		r.Sample(live.Sample{At: time.Now().Add(-time.Minute), Node: id, StreamReport: protocol.StreamReport{
			Stream: "physics", Rate: 2_500_000, RTT: 42 * time.Millisecond, Packets: 990,
			Path: protocol.LossCount{Repaired: 30}, Dish: protocol.LossCount{Unrepaired: 10},
		}})
	})
	s.asAdmin("GET "+nodePath(id), nil).expect(t, http.StatusOK, "Received: last 2.5 Mbit/s", "On the path: last 3%",
		"At the dish: last 1%", "By congestion: none", "Never repaired: last 1%", "Round trip: last 42 ms")
}

func TestNodeListSearchesAndPages(t *testing.T) {
	s := newSite(t)
	l := s.lecture("physics")
	dish := l.dish("dish")
	for i := range 60 {
		l.host(fmt.Sprintf("room %02d", i), protocol.Healthy, dish, 0)
	}
	l.show()
	s.asAdmin("GET /nodes?q=ROOM", nil).expect(t, http.StatusOK, "60 nodes", "room 49", `href="/nodes?page=2&amp;q=ROOM"`)
	s.asAdmin("GET /nodes?q=ROOM&page=99", nil).expect(t, http.StatusOK, "Page 2 of 2", "room 50")
	s.asAdmin("GET /nodes?q=198.51.100.61", nil).expect(t, http.StatusOK, ">1 node<", "room 59")
	s.asAdmin("GET /nodes?q=%25&page=-1", nil).expect(t, http.StatusOK, "No node matches")

	packed := s.send("GET /stream?stream=physics&names", nil, func(r *http.Request) {
		r.AddCookie(s.cookie)
		r.Header.Set("Accept-Encoding", "gzip")
	})
	if page := must(io.ReadAll(must(gzip.NewReader(strings.NewReader(packed.body))))); !strings.Contains(string(page), ">room 59</text>") {
		t.Errorf("the large tree is:\n%s", page)
	}
}

func TestAnEventCancelledWhileItRanLeadsToItsReport(t *testing.T) {
	s := newSite(t)
	room, _ := s.join("room 1")
	event := must(s.admin.ScheduleEvent(t.Context(), "test", admin.EventRequest{Stream: "physics", Start: time.Now(), End: time.Now().Add(time.Hour)}))
	check(s.store.SaveAttendance(t.Context(), store.Sitting{Event: event.ID}, 0, []attendance.Record{{Node: room, Received: time.Minute}}))
	s.asAdmin("POST /events/1/cancel", nil).expect(t, http.StatusSeeOther)
	s.asAdmin("GET /events", nil).expect(t, http.StatusOK, "Cancelled", `href="/events/1/report"`)
	s.asAdmin("GET /events/1/report", nil).expect(t, http.StatusOK, "room 1", "1 min", "was cancelled")
}
