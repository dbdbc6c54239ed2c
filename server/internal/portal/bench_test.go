package portal

import (
	"database/sql"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/store"
)

// slowestPage is the longest that any page may take.
const slowestPage = 300 * time.Millisecond

// A busy year has four lectures every day, each for every school, and nothing is pruned.
const (
	pastEvents   = 4 * 365
	eventSpacing = 6 * time.Hour
)

// BenchmarkPages asks for every page during a lecture for 200 schools, with a
// year behind and a term ahead. It fails if one request, the first included, is too slow.
func BenchmarkPages(b *testing.B) {
	for engine, database := range engines {
		b.Run(engine, func(b *testing.B) {
			s, now := afterAYear(b, database(b))
			event, past := eventPath(now), eventPath(pastEvents/2)
			for _, path := range []string{
				"/", "/programme.ics", "/playlist.m3u", "/watch?stream=physics", "/schedule", "/events", event, event + "/edit", event + "/report",
				past, past + "/report", past + "/report.csv", "/streams", "/stream?stream=physics", "/stream?stream=physics&names", "/stream?stream=unused",
				"/nodes", "/nodes?tag=north&q=1", "/nodes/1", "/nodes/50", "/nodes/50?span=1d", "/nodes/50?span=7d", "/invites", "/invites/import", "/alerts",
				"/recordings", fmt.Sprint("/recordings/r", pastEvents),
			} {
				b.Run(strings.ReplaceAll(path, "/", "_"), func(b *testing.B) { timePage(b, s, path) })
			}
		})
	}
}

func timePage(b *testing.B, s *site, path string) {
	var worst time.Duration
	for b.Loop() {
		began := time.Now()
		a := s.send("GET "+path, nil, func(r *http.Request) {
			r.AddCookie(s.cookie)
			r.Header.Set("Accept-Encoding", "gzip")
		})
		if worst = max(worst, time.Since(began)); a.status >= http.StatusInternalServerError || a.status == http.StatusNotFound && path != "/playlist.m3u" {
			b.Fatalf("status %d:\n%s", a.status, a.body)
		}
	}
	if b.ReportMetric(worst.Seconds()*1000, "worst-ms"); worst > slowestPage {
		b.Errorf("it took %v", worst)
	}
}

// afterAYear returns a district's site, and the event that is under way.
func afterAYear(b *testing.B, database string) (*site, store.ScheduleID) {
	s, ctx := newSiteOn(b, database), b.Context()
	d, list := s.district(), ""
	for i := 1; i <= schoolCount; i++ {
		list += schoolName(i) + ",north\n"
	}
	request := admin.ImportRequest{InviteRequest: admin.InviteRequest{Role: protocol.RoleHost}, List: []byte(list)}
	for _, invite := range must(s.admin.ImportSchools(ctx, "test", request)).Invites {
		d.join("", must(protocol.ParseInvite(invite.URL)).Secret)
	}
	driver, source := "pgx", database
	if database == "" {
		driver, source = "sqlite", s.store.Name()
	}
	db := must(sql.Open(driver, source))
	defer db.Close()
	for _, statement := range yearOfHistory(time.Now()) {
		must(db.ExecContext(ctx, statement))
	}
	if driver == "pgx" { // over a year, autovacuum would have gathered the planner's statistics
		must(db.ExecContext(ctx, "ANALYZE"))
	}
	now := must(s.admin.ScheduleEvent(ctx, "test", admin.EventRequest{Stream: "physics", Start: time.Now(), End: time.Now().Add(time.Hour), Everyone: true})).ID
	start := time.Now()
	for range 4 {
		start = start.Add(eventSpacing)
		must(s.admin.ScheduleEvent(ctx, "test", admin.EventRequest{
			Stream: "physics", Start: start, End: start.Add(time.Hour), Tags: []string{"north"}, Repeat: "FREQ=DAILY;COUNT=100", Zone: "Europe/Rome",
		}))
	}
	d.show("physics")
	d.lead()
	for tick := time.Tick(50 * time.Millisecond); len(must(s.admin.Report(ctx, now)).Hosts) == 0; {
		<-tick
	}
	return s, now
}

// yearOfHistory writes the tables directly, since the server writes history only as time passes.
func yearOfHistory(now time.Time) []string {
	const upTo = "WITH RECURSIVE count(i) AS (SELECT CAST(1 AS BIGINT) UNION ALL SELECT i + 1 FROM count WHERE i < %d) "
	const everySchool = "FROM schedule e CROSS JOIN nodes n "
	const quality = `INSERT INTO quality (at, seconds, node_id, stream, relayer_id, health, viewers, reports, rate_sum, rtt_sum, jitter_sum, loss_ppm_sum, packets,
		received_bytes, relayed_bytes, dish_repaired, dish_unrepaired, socket_repaired, socket_unrepaired, path_repaired, path_unrepaired, congestion_repaired, congestion_unrepaired) `
	const figures = "n.id, e.stream, 1, 1, 1, 15, 30000000, 600000, 9000, 1500, 6000, 7500000, 0, 0, 0, 0, 0, 9, 0, 0, 0 "
	spacing, detailed := eventSpacing.Milliseconds(), now.Add(-48*time.Hour).UnixMilli()
	first := now.UnixMilli() - (pastEvents+1)*spacing
	return []string{
		fmt.Sprintf(upTo+`INSERT INTO schedule (id, title, description, stream, starts_at, ends_at, cancelled, everyone, series, rule, zone)
			SELECT i, 'Lecture ' || i, 'What it is about.', 'physics', %d + i * %d, %[2]d + i * %[3]d + 3600000, 0, 1, i / 40 + 1, 'FREQ=DAILY;COUNT=40', 'Europe/Rome' FROM count`,
			pastEvents, first, spacing),
		`INSERT INTO attendance (event_id, rehearsal_id, node_id, booked, received, watched, thinned, degraded, broken, offline, no_signal, no_room, unreachable,
			connecting, outdated, thinning, viewers, packets, repaired, dish_lost, socket_lost, path_lost, congestion_lost, quality)
			SELECT e.id, 0, n.id, 1, 3600000000, 3000000000, 0, 0, 0, 0, 0, 0, 0, 0, 0, '', 1, 700000, 900, 0, 0, 0, 0, 'good' ` + everySchool + "ORDER BY e.id, n.id",
		fmt.Sprintf(quality+"SELECT starts_at, 3600, "+figures+everySchool+"WHERE starts_at < %d ORDER BY e.id", detailed),
		fmt.Sprintf(upTo+quality+"SELECT starts_at + i * 30000, 30, "+figures+everySchool+"CROSS JOIN count WHERE starts_at >= %d ORDER BY 1", 120, detailed),
		// Each day every school connects, changes its relayer once and leaves.
		`INSERT INTO events (at, kind, node_id, stream, from_relayer, to_relayer)
			SELECT starts_at, CASE e.id % 4 WHEN 1 THEN 'join' WHEN 2 THEN 'move' ELSE 'leave' END, n.id, CASE e.id % 4 WHEN 2 THEN e.stream END, 'a', 'b' ` +
			everySchool + "WHERE e.id % 4 > 0 ORDER BY e.id",
		`INSERT INTO session_history (id, stream, host_id, relayer_id, role, path, fill, last_resort, created_at, opened_at, ended_at, reason)
			SELECT e.id * 1000 + n.id, e.stream, n.id, 1, 'main', 'public', 0, 0, starts_at, starts_at, ends_at, 'the event is over' ` + everySchool + "ORDER BY 1",
		`INSERT INTO recordings (id, stream, tracks, event_id, title, starts_at, ends_at, ended) SELECT 'r' || id, stream, 1, id, title, starts_at, ends_at, 1 FROM schedule`,
		// The dish keeps the whole year, and each school the last week.
		fmt.Sprintf(`INSERT INTO holdings (recording_id, node_id, whole, seconds, source, packets, shape, holes)
			SELECT 'r' || e.id, n.id, 1, 3600, 0, 700000, 0, 0 `+everySchool+"WHERE n.id = 1 OR e.id > %d", pastEvents-4*7),
		`INSERT INTO alerts (kind, event_id, stream, node_id, text, raised_at, cleared_at)
			SELECT 'host-missing', e.id, e.stream, n.id, n.name || ' is booked, and is not connected.', starts_at, ends_at ` + everySchool + "WHERE n.id % 20 = 0 ORDER BY e.id",
	}
}
