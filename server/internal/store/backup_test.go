package store

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"charms/protocol"
)

// contents is what the views that outlive a server hold, by view.
type contents map[string]viewContents

type viewContents struct{ Columns, Rows []string }

func lastingContents(t *testing.T, s *Store) contents {
	all := contents{}
	for _, view := range []string{
		"v_invites", "v_schedule", "v_bookings", "v_events", "v_session_history", "v_quality", "v_traffic", "v_audience",
		"v_tags", "v_sources", "v_rehearsals", "v_rehearsal_hosts", "v_attendance", "v_alerts", "v_deliveries",
	} {
		columns, rows := table(t, s.reader, "SELECT * FROM "+view)
		all[view] = viewContents{columns, rows}
	}
	columns, rows := table(t, s.reader, "SELECT id, name, role, address, udp, mapping, uplink_bps, drained, revoked, streams, footprints, invite, joined_at FROM v_nodes")
	all["v_nodes"] = viewContents{columns, rows}
	return all
}

func (want contents) check(t *testing.T, s *Store) {
	t.Helper()
	for view, v := range want {
		_, rows := table(t, s.reader, "SELECT "+strings.Join(v.Columns, ", ")+" FROM "+view)
		if slices.Sort(rows); len(rows) == 0 || !slices.Equal(rows, slices.Sorted(slices.Values(v.Rows))) {
			t.Errorf("%s\n got %q\nwant %q", view, rows, v.Rows)
		}
	}
}

func private(t *testing.T, path string) {
	t.Helper()
	if mode := must(os.Stat(path)).Mode(); runtime.GOOS != "windows" && mode&0o077 != 0 {
		t.Errorf("%s has the mode %v", path, mode)
	}
}

func TestBackupRestoresOnEitherEngine(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		credentials, want := fillSample(t, s), lastingContents(t, s)
		dir := filepath.Join(t.TempDir(), "it's 100% a #folder")
		ok(t, os.Mkdir(dir, 0o700))
		file := filepath.Join(dir, "backup.db")
		ok(t, s.Backup(t.Context(), file))
		private(t, file)
		refused(t, s.Backup(t.Context(), file), ErrConflict, "exists already")
		if left := must(os.ReadDir(dir)); len(left) != 1 {
			t.Errorf("the backup left %v", left)
		}
		for name, options := range engines {
			t.Run(name, func(t *testing.T) {
				o := options(t)
				must(Restore(t.Context(), file, o, false))
				restored := open(t, o)
				want.check(t, restored)
				expect(t, restored, "SELECT running, (SELECT count(*) FROM v_sessions) FROM v_server", "0|0")
				checkSample(t, restored, credentials)
				ok(t, restored.Register(t.Context(), Contact{Servers: []string{"new:1"}}))
				if got := must(restored.Contact(t.Context())).Servers; len(got) != 1 && (!s.postgres() || !restored.postgres()) {
					t.Errorf("invites would carry %v", got)
				}
				_, err := Restore(t.Context(), file, o, false)
				refused(t, err, ErrConflict, "already")
				expect(t, restored, "SELECT count(*) FROM v_nodes", "7")
			})
		}
	})
}

func TestMoveLeavesNoStaleDatabaseToActOn(t *testing.T) {
	t.Parallel()
	to := postgresOptions(t)
	s := open(t, Options{Dir: to.Dir, Create: true})
	credentials := fillSample(t, s)
	ok(t, s.Close())
	aside := must(Move(t.Context(), to))
	checkSample(t, open(t, to), credentials)
	_, err := Open(t.Context(), Options{Dir: to.Dir})
	refused(t, err, ErrNotFound, "--db")
	_, err = Move(t.Context(), to)
	refused(t, err, ErrNotFound, "--data")

	// The file is the way back, and a move that is refused leaves it in place.
	must(Restore(t.Context(), aside, Options{Dir: to.Dir}, false))
	_, err = Move(t.Context(), to)
	refused(t, err, ErrConflict, "already")
	checkSample(t, open(t, Options{Dir: to.Dir}), credentials)
}

func TestEveryTableIsCopiedOrLive(t *testing.T) {
	t.Parallel()
	s := open(t, sqliteOptions(t))
	expect(t, s, "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'live%' AND name NOT LIKE 'sqlite%' AND name <> '"+versionTable+"' ORDER BY 1",
		slices.Sorted(slices.Values(keptTables))...)
}

func TestRestoreDestroysNothing(t *testing.T) {
	t.Parallel()
	o, file := sqliteOptions(t), filepath.Join(t.TempDir(), "backup.db")
	s := open(t, o)
	joinAll(t, s, "early")
	ok(t, s.Backup(t.Context(), file))
	joinAll(t, s, "late")
	ok(t, s.Close())

	whole := must(os.ReadFile(file))
	for _, bad := range [][]byte{nil, []byte("a shopping list"), whole[:len(whole)/2]} {
		ok(t, os.WriteFile(file+".bad", bad, 0o600))
		_, err := Restore(t.Context(), file+".bad", o, true)
		refused(t, err, ErrDamaged, "backup")
	}
	aside := must(Restore(t.Context(), file, o, true))
	expect(t, open(t, o), "SELECT name FROM v_nodes", "early")
	old := must(openSQLiteFile(aside, "ro"))
	defer old.close()
	expect(t, &Store{database: old}, "SELECT name FROM v_nodes ORDER BY id", "early", "late")
}

// fixture is what a folder of testdata says about the database beside it.
type fixture struct {
	Credentials credentials
	Views       contents
}

// releasedVersions are the values that schemaVersion has had in releases.
var releasedVersions = []int{1}

// Every version must open the databases of all versions before it, and its
// own, whole. A release adds to releasedVersions, and the next run writes its fixture.
func TestFixtures(t *testing.T) {
	t.Parallel()
	for _, version := range releasedVersions {
		dir := filepath.Join("testdata", "v"+strconv.Itoa(version))
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) && version == schemaVersion {
			writeFixture(t, dir)
			t.Errorf("wrote %s: commit it, and never change it", dir)
		}
		var f fixture
		ok(t, json.Unmarshal(must(os.ReadFile(filepath.Join(dir, "contents.json"))), &f))
		o := sqliteOptions(t)
		ok(t, os.WriteFile(filepath.Join(o.Dir, FileName), must(os.ReadFile(filepath.Join(dir, FileName))), 0o600))
		s := open(t, o)
		f.Views.check(t, s)
		checkSample(t, s, f.Credentials)
		_, _, err := s.Join(t.Context(), protocol.Hello{Cookie: f.Credentials.Invite}, somewhere)
		refused(t, err, ErrBadCookie, "cookie")
	}
}

func writeFixture(t *testing.T, dir string) {
	s := open(t, Options{Dir: dir, Create: true})
	f := fixture{fillSample(t, s), lastingContents(t, s)}
	ok(t, s.Close())
	ok(t, os.WriteFile(filepath.Join(dir, "contents.json"), append(must(json.MarshalIndent(f, "", "\t")), '\n'), 0o600))
}
