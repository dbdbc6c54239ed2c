package integration

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer"
)

// schedule books everyone for event 1.
func (w *world) schedule(in, length time.Duration) {
	w.Helper()
	start := time.Now().Add(in)
	w.admin("events", fmt.Sprintf(`{"stream": %q, "start": %q, "end": %q, "everyone": true}`,
		lecture, start.Format(time.RFC3339), start.Add(length).Format(time.RFC3339)))
}

func (w *world) expectRows(query string, want ...string) {
	w.Helper()
	if got := w.ask(query); !slices.Equal(got, want) {
		w.Errorf("%s\n got %q\nwant %q", query, got, want)
	}
}

// idle is a classroom in which nobody has opened a player.
func idle(c *peer.Config) { c.Stream, c.Out = "", "" }

func TestAnExtendedEventPlaysOnAndItsAttendanceIsTaken(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		w.relayer("dish", behindNAT)
		room, away := w.host("room", behindNAT), w.host("away", behindNAT, idle)
		w.host("empty", behindNAT, idle)
		w.plays(room, 3*time.Second)
		w.must(away.stop())
		w.schedule(0, 18*time.Second)
		time.Sleep(15 * time.Second)
		w.admin("events/1/extend", `{"by": "12s"}`)
		time.Sleep(13 * time.Second)
		if w.whole(room, 100*time.Millisecond); len(w.ask("SELECT id FROM v_session_history WHERE role = 'main' AND ended_at IS NOT NULL AND host <> 'away'")) > 0 {
			w.Error("a session ended before the new end")
		}
		time.Sleep(4 * time.Second)
		w.starved(room)
		w.expectRows(`SELECT printf('%s %.1f %d %s %s', host, minutes_received, minutes_watched > 0.35, quality, substr(trouble, 1, 7))
			FROM v_attendance WHERE host <> 'dish' ORDER BY host`, "away 0.0 0 none offline", "empty 0.5 0 good ", "room 0.5 1 good ")

		w.admin("events/1/extend", `{"by": "1m"}`) // the admin has noticed only now
		time.Sleep(3 * time.Second)
		w.expectRows("SELECT host FROM v_sessions WHERE role = 'main' AND state = 'active' ORDER BY host", "empty", "room")
	})
}

func TestARehearsalFindsTheWeakLinksAndShowsNothing(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.relayer("dish", behindNAT)
		room := w.host("room", behindNAT)
		narrow, blocked := behindNAT, behindNAT
		narrow.Link.Down, blocked.NAT = 250e3, simnet.UDPBlocked
		w.host("narrow", narrow, idle)
		w.host("blocked", blocked, idle)
		away := w.host("away", behindNAT, idle)
		time.Sleep(5 * time.Second)
		w.must(away.stop())
		w.schedule(time.Hour, time.Hour)
		time.Sleep(time.Second)
		w.admin("events/1/rehearsal", `{"rate_bps": 400000, "length": "30s"}`)
		time.Sleep(50 * time.Second)
		w.expectRows("SELECT state FROM v_rehearsals", "finished")
		w.expectRows("SELECT host || ' ' || quality FROM v_rehearsal_hosts WHERE host <> 'dish' ORDER BY host", "away none", "blocked good", "narrow thinned", "room good")
		w.expectRows("SELECT host || ' ' || verdict FROM v_readiness WHERE host <> 'dish' ORDER BY host", "away offline", "blocked last-resort", "narrow thinned", "room ready")
		if room.sink.Wait(w.ctx, time.Millisecond) {
			w.Error("the test packets reached a player")
		}
		w.expectRows("SELECT stream FROM v_streams", "lecture")
	})
}

// The dish has room for one host, which holds it for the stream even while that is silent.
func TestARehearsalRunsBetweenLecturesAndGivesWayToTheNext(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		w.relayer("dish", behindNAT, maxHosts(1))
		room := w.host("room", behindNAT)
		w.plays(room, 3*time.Second)
		w.schedule(time.Hour, time.Hour)
		time.Sleep(3 * time.Second)
		if status, answer := w.post("events/1/rehearsal", "{}"); status != http.StatusConflict || !strings.Contains(answer, "is live") {
			w.Errorf("during a lecture: %d %s", status, answer)
		}
		w.stopEncoder()
		time.Sleep(15 * time.Second)
		w.admin("events/1/rehearsal", "{}")
		time.Sleep(7 * time.Second)
		w.expectRows("SELECT quality FROM v_rehearsal_hosts WHERE host = 'room'", "good")
		w.broadcast()
		time.Sleep(5 * time.Second)
		w.whole(room, 23*time.Second)
		w.expectRows("SELECT state || ': ' || reason FROM v_rehearsals", `stopped: it gave way to the live stream "lecture"`)
	})
}

// The dish has room for one host, and neither host passes the stream on.
func TestReadinessAndAlertsTellOfWhatGoesWrong(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		const standing = "SELECT kind FROM v_alerts WHERE cleared_at IS NULL ORDER BY kind"
		keeps := func(c *peer.Config) { c.NoRelay = true }
		w.relayer("dish", behindNAT, maxHosts(1))
		w.host("one", behindNAT, idle, keeps)
		w.host("two", behindNAT, idle, keeps)
		away := w.host("away", behindNAT, idle)
		time.Sleep(5 * time.Second)
		w.must(away.stop())
		w.schedule(time.Minute, 5*time.Second)
		time.Sleep(25 * time.Second)
		w.expectRows("SELECT verdict FROM v_readiness WHERE host <> 'dish' ORDER BY verdict", "no-room", "offline", "ready")
		w.expectRows(standing, "host-missing", "no-signal")
		w.broadcast()
		time.Sleep(25 * time.Second)
		w.expectRows(standing, "host-missing", "no-room")
		time.Sleep(30 * time.Second)
		w.expectRows(standing)
		w.expectRows("SELECT quality || ' ' || coalesce(substr(trouble, 1, 19), '') FROM v_attendance WHERE host IN ('one', 'two') ORDER BY 1", "good ", "none no relayer had room")
	})
}

func TestADishThatLosesPowerIsNotBlamedOnTheClassroom(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		dish := w.relayer("dish", behindNAT)
		w.plays(w.host("room", behindNAT), 3*time.Second)
		w.schedule(0, 70*time.Second)
		time.Sleep(10 * time.Second)
		w.kill(dish)
		time.Sleep(45 * time.Second)
		w.expectRows("SELECT kind FROM v_alerts WHERE node IS NULL", "no-signal")
		time.Sleep(20 * time.Second)
		w.expectRows("SELECT quality FROM v_attendance WHERE host = 'room' AND trouble LIKE 'no dish had the stream on air for 5_ s'", "good")
	})
}
