package store

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/attendance"
	"charms/server/internal/live"
	"charms/server/internal/readiness"
)

// fillTerm gives the views of a term some rows, in the sample overlay.
func fillTerm(t testing.TB, s *Store) {
	ctx := t.Context()
	ok(t, s.TagNodes(ctx, tester, []protocol.NodeID{room1, room2}, func([]Tag) ([]Tag, error) { return []Tag{"north"}, nil }))
	ok(t, s.NoteSources(ctx, []Source{{"physics", dishA, 2_000_000, sampleNow}}))
	records := []attendance.Record{
		{Node: room1, Booked: true, Received: 45 * time.Minute, Watched: 40 * time.Minute, Viewers: 2, Packets: 1000},
		{Node: room2, Booked: true, Received: 30 * time.Minute, Thinned: 30 * time.Minute, Missed: attendance.Missed{Offline: 15 * time.Minute}},
	}
	ok(t, s.SaveAttendance(ctx, Sitting{Event: 1}, 2_000_000, records))
	r := must(s.AskRehearsal(ctx, tester, Rehearsal{Event: 2, Rate: 3_000_000, Length: time.Minute}))
	ok(t, s.AdvanceRehearsal(ctx, r.ID, RehearsalFinished, ""))
	ok(t, s.SaveAttendance(ctx, Sitting{2, r.ID}, r.Rate, records))
	ok(t, s.ShowReadiness(ctx, map[ScheduleID][]readiness.Host{1: {{ID: room1, Verdict: readiness.Ready}}}))
	ok(t, s.SetWebhook(ctx, tester, Webhook{"http://127.0.0.1:1/", "whsec_"}, ""))
	missing := Alert{AlertSubject: AlertSubject{"host-missing", 1, "physics", room2}, Text: "room-2 is missing", Raised: sampleNow}
	ok(t, s.SaveAlerts(ctx, []Alert{missing}, func([]Alert) []byte { return []byte("{}") }))
}

func TestAttendanceReadsBack(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		fillSample(t, s)
		expect(t, s, "SELECT host, minutes_received, minutes_watched, quality, trouble FROM v_attendance ORDER BY host",
			"room-1|45|40|good|NULL", "room-2|30|0|partial|its own link was too narrow for 30 min; offline for 15 min")
		if got := must(s.Attendance(t.Context(), Sitting{Event: 1})); len(got) != 2 || got[0].Name != "room-2" || got[0].Missed.Offline != 15*time.Minute {
			t.Errorf("the records are %+v", got)
		}
		narrowAt := func() protocol.Rate { return must(s.Prospects(t.Context()))[room2].NarrowAt }
		whole := []attendance.Record{{Node: room2, Received: time.Minute}}
		if ok(t, s.SaveAttendance(t.Context(), Sitting{Event: 2}, 1_000_000, whole)); narrowAt() != 2_000_000 {
			t.Errorf("after a lower rate came whole, the link is too narrow for %v", narrowAt())
		}
		if ok(t, s.SaveAttendance(t.Context(), Sitting{Event: 2}, 2_000_000, whole)); narrowAt() != 0 {
			t.Errorf("after the same rate came whole, the link is too narrow for %v", narrowAt())
		}
	})
}

func TestViewAndGoBookTheSameNodes(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		for i, with := range []Invite{
			{Role: protocol.RoleHost}, {Role: protocol.RoleHost, Tags: []Tag{"a", `b"`}}, {Role: protocol.RoleRelayer, Tags: []Tag{"c"}},
			{Role: protocol.RoleHost, Tags: []Tag{"a"}, Streams: []protocol.StreamName{"other"}}, {Role: protocol.RoleProbe, Tags: []Tag{"a"}},
			{Role: protocol.RoleHost, Tags: []Tag{"a"}, Streams: []protocol.StreamName{"x"}},
			{Role: protocol.RoleHost, Tags: []Tag{"a"}}, {Role: protocol.RoleHost, Tags: []Tag{"a"}},
		} {
			with.Name = fmt.Sprint(i + 1)
			join(t, s, protocol.Hello{Secret: invite(t, s, with), Name: "ignored"})
		}
		audiences := []Scheduled{{}, {Everyone: true}, {Tags: []Tag{"a"}}, {Tags: []Tag{`b"`, "c"}, Hosts: []BookedHost{{ID: 1}, {ID: 2}, {ID: 8}}}}
		for i, e := range audiences {
			e.Stream, e.Start = "x", sampleNow.Add(time.Duration(i)*time.Hour)
			e.End = e.Start.Add(time.Hour)
			must(s.ScheduleEvent(t.Context(), tester, e))
		}
		ok(t, s.RevokeNode(t.Context(), tester, 7))
		ok(t, s.DeleteNode(t.Context(), tester, 8))
		for i, want := range [][]string{nil, {"1", "2", "3", "6"}, {"2", "6"}, {"1", "2", "3"}} {
			expect(t, s, fmt.Sprint("SELECT host FROM v_bookings WHERE event = ", i+1, " ORDER BY host"), want...)
			var got []string
			for _, n := range must(s.Event(t.Context(), ScheduleID(i+1))).Booked(must(s.Nodes(t.Context()))) {
				got = append(got, n.Name)
			}
			if !slices.Equal(got, want) {
				t.Errorf("event %d books %v, want %v", i+1, got, want)
			}
		}
	})
}

func TestDeletedNodeFreesItsNameButNotItsNumber(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		secret := invite(t, s, Invite{Role: protocol.RoleHost})
		old, cookie := join(t, s, protocol.Hello{Secret: secret, Name: "room"})
		ok(t, s.DeleteNode(t.Context(), tester, old.ID))
		refused(t, s.DeleteNode(t.Context(), tester, old.ID), ErrNotFound, "no node")
		_, _, err := s.Join(t.Context(), protocol.Hello{Cookie: cookie}, somewhere)
		refused(t, err, ErrBadCookie, "join again")
		join(t, s, protocol.Hello{Secret: secret, Cookie: cookie, Name: "room"})
		expect(t, s, "SELECT id, name FROM v_nodes", "2|room")
		expect(t, s, "SELECT node FROM v_events WHERE kind = 'node-deleted'", "room")
	})
}

func TestLastContact(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		joinAll(t, s, "leaves", "stays", "never")
		term := newTerm(s, 1)
		term.show(t, live.Picture{Nodes: []live.Node{{ID: 1, Online: true, Software: "1.0"}, {ID: 2, Online: true}}})
		before := now()
		term.show(t, live.Picture{Nodes: []live.Node{{ID: 2, Online: true}}})
		must(s.writer.Exec("UPDATE leader SET alive_at = $1", at(sampleNow))) // and then it was killed
		newTerm(s, 2).show(t, live.Picture{})
		if n := must(s.Node(t.Context(), 1)); n.LastContact.Before(before) || n.Software != "1.0" {
			t.Errorf("the node that left is %+v", n)
		}
		expect(t, s, "SELECT last_contact FROM v_nodes WHERE id > 1 ORDER BY id", "2026-03-05 12:00:00", "NULL")
	})
}

func TestEachServerHasOneLastResort(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, o Options) {
		start := func(s *Store, address string) protocol.NodeID {
			ok(t, s.Register(t.Context(), Contact{Servers: []string{address}}))
			_, secret, err := s.LastResortInvite(t.Context(), "server")
			ok(t, err)
			n, _ := join(t, s, protocol.Hello{Secret: secret, Name: "last-resort"})
			return n.ID
		}
		if first, again := start(s, "a:1"), start(open(t, o), "a:1"); first != again {
			t.Errorf("a server that lost its folder has the nodes %d and %d", first, again)
		}
		if s.postgres() && start(open(t, o), "b:1") != 2 {
			t.Error("a second server took the first one's last resort")
		}
	})
}

func TestANodeThatHasJoinedTakesANamedInviteOnce(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		n, cookie := join(t, s, protocol.Hello{Secret: invite(t, s, Invite{Role: protocol.RoleHost}), Name: "pc-17"})
		rejoin := func(secret protocol.Secret, want string) {
			t.Helper()
			join(t, s, protocol.Hello{Cookie: cookie, Secret: secret, Name: "pc-17", Role: protocol.RoleHost})
			expect(t, s, "SELECT name, tags, streams, invite FROM v_nodes", want)
		}
		rejoin(invite(t, s, Invite{Role: protocol.RoleHost, Name: "Narrower", Streams: []protocol.StreamName{"art"}}), "pc-17|NULL|NULL|1")
		named := invite(t, s, Invite{Role: protocol.RoleHost, Name: "Hill School", Tags: []Tag{"north"}})
		rejoin(named, `Hill School|["north"]|NULL|3`)
		ok(t, s.TagNodes(t.Context(), tester, []protocol.NodeID{n.ID}, func([]Tag) ([]Tag, error) { return nil, nil }))
		ok(t, s.RenameNode(t.Context(), tester, n.ID, "Hill"))
		rejoin(named, "Hill|NULL|NULL|3")
	})
}

func TestACancelledEventIsPastOnlyIfItWasAttended(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		joinAll(t, s, "room")
		for _, stream := range []protocol.StreamName{"attended", "rehearsed"} {
			id := must(s.ScheduleEvent(t.Context(), tester, Scheduled{Stream: stream, Start: sampleNow, End: sampleNow.Add(time.Hour)}))
			ok(t, s.SaveAttendance(t.Context(), Sitting{id, RehearsalID(id - 1)}, 0, []attendance.Record{{Node: 1}}))
			ok(t, s.CancelEvent(t.Context(), tester, id))
		}
		if past := must(s.PastEvents(t.Context(), sampleNow)); len(past) != 1 || past[0].Stream != "attended" || !must(s.ReportedEvent(t.Context(), 1)).Cancelled {
			t.Errorf("the past events are %+v", past)
		}
	})
}
