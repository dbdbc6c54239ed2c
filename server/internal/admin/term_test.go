package admin

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/attendance"
	"charms/server/internal/live"
	"charms/server/internal/readiness"
	"charms/server/internal/store"
)

// expectProgramme checks each event's number, start in UTC, minutes and title.
func (r *rig) expectProgramme(want string) {
	r.tb.Helper()
	var got []string
	for _, e := range must(r.Events(r.tb.Context())) {
		got = append(got, fmt.Sprintf("%d %s %.0f %s", e.ID, e.Start.Format("01-02 15:04"), e.End.Sub(e.Start).Minutes(), e.Title))
	}
	if strings.Join(got, ", ") != want {
		r.tb.Errorf("the programme is\n%s, want\n%s", strings.Join(got, ", "), want)
	}
}

// In 2000, Rome's clocks went forward on 26 March.
const series = `{"stream": "art", "start": "2000-03-13 09:00", "end": "2000-03-13 09:45", "zone": "Europe/Rome", "repeat": "FREQ=WEEKLY;COUNT=3"}`

func TestSeries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.call("POST events", series, 201, `"events":3,"last_start":"2000-03-27T07:00:00Z","booked":0,"warnings":["no dish has ever offered`)
		r.expectProgramme("1 03-13 08:00 45 art, 2 03-20 08:00 45 art, 3 03-27 07:00 45 art")
		r.call("POST events", strings.Replace(series, "03-13", "03-06", 2), 409, "2000-03-13 08:00 UTC")

		r.call("PATCH events/2", `{"title": "Guest", "end": "2000-03-20 10:00"}`, 200, `"events":1`)
		r.call("PATCH events/1", `{"start": "2000-03-20 09:00", "all": true}`, 200, `"events":3`)
		r.expectProgramme("1 03-20 08:00 45 art, 2 03-27 07:00 60 Guest, 3 04-03 07:00 45 art")
		r.call("PATCH events/1", `{"start": "2000-03-27 09:30"}`, 409, "Guest")

		r.call("PATCH events/2", `{"repeat": "FREQ=DAILY;COUNT=2"}`, 200, `"series":1`)
		r.expectProgramme("1 03-20 08:00 45 art, 2 03-27 07:00 60 Guest, 4 03-28 07:00 60 Guest")
		r.call("GET programme.ics", "", 200, "UID:event-2@0700000000000000.charms\r\nSEQUENCE:3\r\n")

		time.Sleep(time.Until(time.Date(2000, 3, 20, 8, 10, 0, 0, time.UTC)))
		r.call("PATCH events/2", `{"start": "2000-03-27 11:00", "title": "Colour", "all": true}`, 200, "")
		r.expectProgramme("1 03-20 08:00 45 Colour, 2 03-27 09:00 60 Colour, 4 03-28 09:00 60 Colour")

		r.call("POST events/1/extend", `{"by": "15m"}`, 200, `"end":"2000-03-20T09:00:00Z"`)
		time.Sleep(time.Hour)
		r.call("PATCH events/1", `{"title": "x"}`, 400, "is over")
		r.call("POST events/1/extend", `{"by": "15m"}`, 200, `"end":"2000-03-20T09:25:00Z"`)
		time.Sleep(time.Hour)
		r.call("POST events/1/extend", `{"by": "15m"}`, 400, "schedule a new one")
		r.call("POST events/2/cancel-series", "", 204, "")
		r.expectProgramme("")
		r.call("GET events?past", "", 200, `"id":1,"title":"Colour"`)
	})
}

func TestTermRefusalsSayWhatToWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.call("POST events", series, 201, "")
		for _, c := range []struct {
			line, body string
			status     int
			words      string
		}{
			{"POST events", `{"stream": "a", "start": "next Monday"}`, 400, `the field \"start\": \"next Monday\" is not a time: write \"2030-03-01 09:00\"`},
			{"POST events", `{"stream": "a", "end": "2000-02-01 09:00"}`, 400, "add an offset"},
			{"POST events", `{"stream": "a", "start": 9}`, 400, `\"start\" cannot be a JSON number`},
			{"POST events", `{"stream": "a", "repeat": "FREQ=DAILY;COUNT=2", ` + lecture + `}`, 400, "needs a time zone"},
			{"POST events", `{"stream": "a", "zone": "Rome", ` + lecture + `}`, 400, "Europe/Paris"},
			{"POST events", `{"stream": "charms-rehearsal-1", ` + lecture + `}`, 400, "kept for rehearsals"},
			{"PATCH events/1", `{"tags": "a"}`, 400, `the field \"tags\"`},
			{"PATCH events/1", `{"stream": "law", "hosts": [2]}`, 400, "does not allow"},
			{"PATCH events/9", `{}`, 404, "no event 9"},
			{"POST events/1/extend", `{"by": "15"}`, 400, "as in 15m"},
			{"POST events/1/rehearsal", `{"rate_bps": 2}`, 400, "800k"},
			{"POST events/1/rehearsal", `{}`, 409, "no server is running"},
			{"GET events/1/rehearsal", "", 404, "not been rehearsed"},
			{"PUT nodes/1/footprints", `{"footprints": ["192.0.2"]}`, 400, "DNS suffix"},
			{"PUT nodes/1/footprints", `{"footprints": ["http://example.org"]}`, 400, "DNS suffix"},
			{"PUT nodes/1/tags", `{"tags": ["` + strings.Repeat("x", 41) + `"]}`, 400, "the most is 40"},
			{"POST invites/import", `{"list": "Hill\nVale\nhill"}`, 400, "lines 1 and 3"},
			{"POST invites/import", `{"list": "Hill\nVale\u001b"}`, 400, "line 2: "},
			{"PUT webhook", `{"url": "alerts.example.org"}`, 400, "https://"},
			{"POST webhook/test", "", 404, "no webhook"},
		} {
			r.call(c.line, c.body, c.status, c.words)
		}
		if invites := must(r.Invites(t.Context())); len(invites) != 2 {
			t.Errorf("a refused list left %d invites", len(invites)-2)
		}
	})
}

func TestBookingsFollowTags(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.run()
		hears := func(want string) {
			t.Helper()
			time.Sleep(time.Second)
			if heard := r.overlay.heard(); !strings.HasSuffix(heard, want) {
				t.Errorf("the overlay heard %q, want %q", heard, want)
			}
		}
		list := ImportRequest{InviteRequest: InviteRequest{Role: protocol.RoleHost, Tags: []string{"All"}}, List: []byte("school,tags\nHill,North\nVale,north\n")}
		imported := must(r.ImportSchools(t.Context(), "test", list))
		r.call("POST events", `{"stream": "law", "tags": ["NORTH"], `+lecture+`}`, 201, `no node has the tag \"north\" yet`)
		hears("schedule law[]")
		_, _, err := r.store.Join(t.Context(), protocol.Hello{Secret: must(protocol.ParseInvite(imported.Invites[0].URL)).Secret, Name: "pc-17"}, netip.Addr{})
		ok(t, err)
		hears("schedule law[3]")
		r.call("GET nodes", "", 200, `"name":"Hill","role":"host","tags":["all","north"]`)
		r.call("GET events/1/readiness", "", 200, `"not_joined":["Vale"]`)
		r.call("PUT nodes/1/tags", `{"tags": ["north"]}`, 204, "")
		hears("schedule law[3 1]")
		r.call("DELETE nodes/3", "", 204, "")
		hears("schedule law[1]; node 3  drained=false revoked=true []")
		r.call("PATCH events/1", `{"stream": "art", "everyone": true}`, 200, `"booked":2`)
		hears("schedule art[1 2]")

		r.call("POST invites/import", `{"list": "vale\nDale"}`, 201, "1 of the schools had an invite already")
		r.call("POST invites/import", `{"list": "Vale", "replace": true}`, 201, `"id":6`)
		r.call("GET invites", "", 200, `"uses":0,"revoked":true`)
	})
}

func TestDrainingTheOnlyDishWarns(t *testing.T) {
	r := newRig(t)
	ok(t, r.store.NoteSources(t.Context(), []store.Source{{Stream: "art", Node: 1, Offered: time.Now()}}))
	for node, want := range map[string]bool{"1": true, "2": false} {
		w := serve(r.api, bearing(request("POST nodes/"+node+"/drain", ""), r.token))
		if warning := w.Header().Get("Charms-Warning"); w.Code != http.StatusNoContent || strings.Contains(warning, `only dish that can feed "art"`) != want {
			t.Errorf("node %s: %d, with the warning %q", node, w.Code, warning)
		}
	}
}

func TestWebhookIsSetTestedAndKeptSecret(t *testing.T) {
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/hidden" {
			http.NotFound(w, r)
		}
	}))
	defer receiver.Close()
	r := newRig(t)
	r.call("PUT webhook", `{"url": "`+receiver.URL+`/wrong"}`, 200, `"secret":"whsec_`)
	r.call("POST webhook/test", "", 502, "404 Not Found")
	r.call("PUT webhook", `{"url": "`+receiver.URL+`/hidden"}`, 200, "")
	r.call("POST webhook/test", "", 204, "")
	r.call("GET webhook", "", 200, `{"target":"`+receiver.URL+`","deliveries":[]}`)
	if log := fmt.Sprint(r.events()); strings.Contains(log, "hidden") || strings.Contains(log, "whsec") {
		t.Errorf("the log holds a secret: %s", log)
	}
	r.call("DELETE webhook", "", 204, "")
	r.call("GET webhook", "", 200, `"target":""`)
}

func TestASeriesMovedToAnotherZoneKeepsOneTimeOfDay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.call("POST events", strings.Replace(series, "Europe/Rome", "UTC", 1), 201, "")
		r.call("PATCH events/1", `{"zone": "Europe/Rome", "start": "2000-03-13 09:00", "all": true}`, 200, "")
		r.expectProgramme("1 03-13 08:00 45 art, 2 03-20 08:00 45 art, 3 03-27 07:00 45 art")
		r.call("PATCH events/1", `{"zone": "Asia/Tokyo", "all": true}`, 200, "")
		r.expectProgramme("1 03-13 08:00 45 art, 2 03-20 08:00 45 art, 3 03-27 08:00 45 art")
	})
}

func TestAnEventCancelledWhileItRanKeepsItsReport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.call("POST events", series, 201, "")
		time.Sleep(time.Until(time.Date(2000, 3, 13, 8, 20, 0, 0, time.UTC)))
		ok(t, r.store.SaveAttendance(t.Context(), store.Sitting{Event: 1}, 0, []attendance.Record{{Node: 1, Received: 20 * time.Minute}}))
		r.call("POST events/1/cancel-series", "", 204, "")
		time.Sleep(30 * day)
		r.call("GET events/1/report", "", 200, `"minutes_received":20,`)
		r.call("GET events/1/report", "", 200, `"warnings":["the event was cancelled, and is counted up to then"]`)
		r.call("GET events/2/report", "", 404, "no event 2")
		if past := must(r.PastEvents(t.Context())); len(past) != 1 || !past[0].Cancelled {
			t.Errorf("the past events are %+v", past)
		}
	})
}

func TestASchoolThatHasJoinedIsNotMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.call("POST events", `{"stream": "law", "everyone": true, `+lecture+`}`, 201, "")
		r.call("POST invites/import", `{"list": "Vale", "expires_in": "1s"}`, 201, "")
		time.Sleep(time.Second)
		r.call("POST invites/import", `{"list": "One\nVale"}`, 201, "")
		r.call("GET events/1/readiness", "", 200, `"not_joined":["Vale"]`)

		r.call("POST invites/import", `{"list": "Vale\nDale", "dry_run": true}`, 201, "1 of the schools had an invite already, and keep it")
		r.call("POST invites/import", `{"list": "Vale\nDale", "dry_run": true, "replace": true}`, 201, "1 of the schools had an invite already, which stops working")
		if invites := must(r.Invites(t.Context())); len(invites) != 5 || invites[0].Revoked {
			t.Errorf("the dry runs left %+v", invites)
		}
	})
}

func TestEventsAtTheSameTimeShareTheUplinks(t *testing.T) {
	host := func(id protocol.NodeID, capacity protocol.Rate) readiness.Node {
		easy := nat.Type{Mapping: nat.EndpointIndependent, Filtering: nat.EndpointIndependent}
		return readiness.Node{ID: id, Online: true, UDP: true, NAT: easy, Capacity: live.OnLink(capacity)}
	}
	o := Outlook{
		nodes:     []store.Node{{ID: 2, Role: protocol.RoleHost}, {ID: 3, Role: protocol.RoleHost}},
		prospects: map[protocol.NodeID]readiness.Node{1: host(1, 5e6), 2: host(2, 0), 3: host(3, 0), 4: host(4, 5e6)},
		sources:   []store.Source{{Stream: "art", Node: 1, Rate: 2e6}, {Stream: "law", Node: 1, Rate: 2e6}, {Stream: "maths", Node: 4, Rate: 2e6}},
	}
	event := func(stream protocol.StreamName, hour int, everyone bool) store.Scheduled {
		start := time.Date(2030, 3, 4, hour, 0, 0, 0, time.UTC)
		return store.Scheduled{Title: string(stream), Stream: stream, Start: start, End: start.Add(time.Hour), Everyone: everyone}
	}
	art := event("art", 9, true)
	for name, c := range map[string]struct {
		other           store.Scheduled
		ready, warnings int
	}{
		"from the same dish": {event("law", 9, true), 1, 1},
		"an hour later":      {event("law", 10, true), 2, 0},
		"among other nodes":  {event("maths", 9, false), 2, 0},
	} {
		o.events = []store.Scheduled{art, c.other}
		if r := o.Readiness(art, 0); r.Count(readiness.Ready) != c.ready || len(r.Warnings) != c.warnings {
			t.Errorf("%s: %+v", name, r)
		}
	}
}
