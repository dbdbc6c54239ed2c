package admincli

import (
	"encoding/csv"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/server/internal/attendance"
	"charms/server/internal/store"
)

func TestTerm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := shell{t, t.TempDir()}
		st := s.start()
		defer st.Close()
		list := filepath.Join(t.TempDir(), "schools.csv")
		must(0, os.WriteFile(list, []byte("Scuola;Gruppo\r\nCitt\xe0;north\r\n=1+1;south\r\nVale;north\r\n"), 0o600))
		s.remarks("windows-1252", "invite", "import", list, "--dry-run")
		s.says("There are no invites", "invite", "list")
		rows := must(csv.NewReader(strings.NewReader(s.says("Città,north,,1,charms://", "invite", "import", list))).ReadAll())
		s.join(st, rows[1][4], "pc-1")
		s.join(st, rows[2][4], "pc-2")
		s.fails("cannot read the list", "invite", "import", list+".none")

		s.remarks(`no dish has ever offered a stream named "phsyics"`, "event", "schedule", "phsyics", "2000-03-20 09:00", "45m",
			"--repeat", "FREQ=WEEKLY;COUNT=10", "--zone", "Europe/Rome", "--tag", "north")
		must(0, st.NoteSources(t.Context(), []store.Source{{Stream: "physics", Node: 2, Rate: 3e6, Offered: time.Now()}}))
		s.says("2000-03-27 10:00 CEST to 2000-03-27 10:45 CEST. Booked hosts: 1. That makes 10 events, the last on 2000-05-22 10:00 CEST",
			"event", "edit", "2", "--all", "--stream", "physics", "--start", "2000-03-27 10:00")
		s.says("Booked hosts: 0", "event", "edit", "3", "--tag", "")
		s.says("Booked hosts: 2", "event", "edit", "3", "--everyone")
		s.says("Booked hosts: 1", "event", "edit", "3", "--no-everyone", "--book", "città")
		s.says("Booked hosts: 0", "event", "edit", "3", "--book", "")
		s.fails("what is to change", "event", "edit", "3", "--all")
		s.says("now ends at 2000-03-20 11:00 CET", "event", "extend", "1", "15m")
		s.fails("as in 15m", "event", "extend", "1", "15")
		s.says("DTSTART:20000327T080000Z", "event", "calendar")

		s.says("given to", "node", "tag", "north", "=1+1")
		s.says("Ready: 0 of 2 booked hosts Rate: 3 Mbit/s Uplinks: no dish of this stream is connected, so nobody would get it Not joined: Vale", "event", "readiness", "1")
		s.says("taken from", "node", "untag", "north", "=1+1")
		s.fails("no server is running", "event", "rehearse", "1")
		s.remarks(`only dish that can feed "physics"`, "node", "drain", "=1+1")
		s.says("school.example", "node", "footprints", "città", "*.School.Example.")
		s.says("school.example - - north", "node", "list")

		must(0, st.SaveAttendance(t.Context(), store.Sitting{Event: 1}, 0, []attendance.Record{
			{Node: 1, Booked: true, Received: time.Hour, Watched: 44 * time.Minute, Viewers: 2}, {Node: 2, Missed: attendance.Missed{Offline: time.Hour}},
		}))
		s.says("deleted", "node", "delete", "=1+1")
		s.says("=1+1 0 0 none offline for 60 min Città 60 44 good", "event", "report", "1")
		s.says("trouble '=1+1,no,0,0,0,none,0,offline for 60 min Città,yes,60,44,2,good,0,", "event", "report", "1", "--csv")
		s.says("series", "event", "cancel", "5", "--all")
		s.says("No event", "event", "list")
		s.says("no alerts", "alert")
		s.says("sent nowhere", "alert", "webhook")
	})
}
