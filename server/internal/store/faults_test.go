package store

import (
	"bufio"
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"charms/internal/testenv/postgres"
	"charms/protocol"
	"charms/server/internal/live"
)

func TestFilesArePrivate(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new")
	_, err := Open(t.Context(), Options{Dir: dir})
	refused(t, err, ErrNotFound, "serve")
	s := open(t, Options{Dir: dir, Create: true})
	joinAll(t, s, "a")
	expect(t, s, "PRAGMA journal_mode", "wal")
	for _, name := range []string{"", FileName, FileName + "-wal", FileName + "-shm"} {
		private(t, filepath.Join(dir, name))
	}
}

// A kill cannot show this, since the system's cache outlives it.
func TestConfirmedWritesWaitForTheDisk(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, o Options) {
		query, want := "PRAGMA synchronous", "2"
		if s.postgres() {
			o.URL = postgres.With(o.URL, "synchronous_commit", "on")
			s, query, want = open(t, o), "SHOW synchronous_commit", "on"
		}
		newTerm(s, 1).show(t, live.Picture{}) // does not wait, on the same connection
		var got string
		ok(t, s.write(t.Context(), func(ctx context.Context, tx *sql.Tx) error { return tx.QueryRowContext(ctx, query).Scan(&got) }))
		if got != want {
			t.Errorf("%s gives %s", query, got)
		}
	})
}

// refusedUntouched checks that the database is refused, and on SQLite that no byte of it changes.
func refusedUntouched(t *testing.T, o Options, kind error, words string) {
	t.Helper()
	path := filepath.Join(o.Dir, FileName)
	before, _ := os.ReadFile(path)
	_, err := Open(t.Context(), o)
	refused(t, err, kind, words)
	if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
		t.Error("the file was changed")
	}
}

func TestNewerAndForeignDataIsRefused(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, o Options) {
		must(s.writer.Exec("INSERT INTO "+versionTable+" (version_id, is_applied) VALUES ($1, true)", schemaVersion+1))
		ok(t, s.Close())
		refusedUntouched(t, o, ErrNewer, "newer version")

		var db *database
		if o.URL != "" {
			db = must(openPostgres(t.Context(), o.URL))
		} else {
			db = must(openSQLite(o.Dir, false))
		}
		must(db.writer.Exec("DROP TABLE " + versionTable))
		ok(t, db.close())
		refusedUntouched(t, o, ErrConflict, "another program")
	})
}

func TestDamageIsRefused(t *testing.T) {
	t.Parallel()
	o := sqliteOptions(t)
	s := open(t, o)
	fillSample(t, s)
	_, root := table(t, s.reader, "SELECT (rootpage - 1) * page_size FROM sqlite_master, pragma_page_size WHERE name = 'nodes'")
	ok(t, s.Close())
	whole := must(os.ReadFile(s.Name()))
	overwritten := func(offset int) []byte {
		damaged := bytes.Clone(whole)
		copy(damaged[offset:], bytes.Repeat([]byte{0xAA}, 64))
		return damaged
	}
	for _, damaged := range [][]byte{overwritten(0), overwritten(must(strconv.Atoi(root[0]))), whole[:len(whole)/2]} {
		ok(t, os.WriteFile(s.Name(), damaged, 0o600))
		refusedUntouched(t, o, ErrDamaged, "restore")
	}
}

func TestAFileThatCannotBeOpenedIsExplained(t *testing.T) {
	o := sqliteOptions(t)
	ok(t, os.MkdirAll(filepath.Join(o.Dir, FileName), 0o700)) // root could open any plain file
	refusedUntouched(t, o, errNoAccess, "must belong to the user")
}

func TestDamagedHistoryIsNamedAndShutsNoKnownNodeOut(t *testing.T) {
	t.Parallel()
	o := sqliteOptions(t)
	s := open(t, o)
	c := fillSample(t, s)
	_, root := table(t, s.reader, "SELECT (rootpage - 1) * page_size FROM sqlite_master, pragma_page_size WHERE name = 'events'")
	ok(t, s.Close())
	file := must(os.ReadFile(s.Name()))
	copy(file[must(strconv.Atoi(root[0])):], bytes.Repeat([]byte{0xAA}, 64))
	ok(t, os.WriteFile(s.Name(), file, 0o600))

	s = open(t, o)
	term := newTerm(s, 2)
	term.Event(live.Event{Kind: live.EventOnAir})
	refused(t, term.flush(t.Context(), &live.Picture{}, true), ErrDamaged, "restore")
	_, _, err := s.Join(t.Context(), protocol.Hello{Secret: c.Invite}, somewhere)
	refused(t, err, ErrDamaged, "restore")
	if n, _ := join(t, s, protocol.Hello{Cookie: c.Cookie}); n.ID != room1 {
		t.Errorf("the cookie names node %d", n.ID)
	}
	expect(t, s, "SELECT count(*), (SELECT sum(uses) FROM v_invites) FROM v_nodes", "6|6")
}

func TestFullDiskLosesNothing(t *testing.T) {
	t.Parallel()
	s := open(t, sqliteOptions(t))
	secret := invite(t, s, Invite{Role: protocol.RoleHost})
	_, cookie := join(t, s, protocol.Hello{Secret: secret})
	must(s.writer.Exec("PRAGMA max_page_count = 1")) // as large as it is now
	joined := 1
	for ; joined < 1000; joined++ {
		if _, _, err := s.Join(t.Context(), protocol.Hello{Secret: secret}, somewhere); err != nil {
			refused(t, err, ErrDiskFull, "free some space")
			break
		}
	}
	term := newTerm(s, 1)
	for range 100 {
		term.Event(live.Event{Kind: live.EventLeave, Detail: strings.Repeat("x", 500)})
	}
	refused(t, term.flush(t.Context(), &live.Picture{}, true), ErrDiskFull, "free some space")
	join(t, s, protocol.Hello{Cookie: cookie})

	must(s.writer.Exec("PRAGMA max_page_count = 1000000"))
	join(t, s, protocol.Hello{Secret: secret})
	term.show(t, live.Picture{})
	expect(t, s, "SELECT count(*), (SELECT uses FROM v_invites), (SELECT count(*) FROM v_events WHERE kind = 'leave') FROM v_nodes",
		fmt.Sprintf("%d|%[1]d|100", joined+1))
	ok(t, s.check(t.Context()))
}

func TestPasswordStaysOutOfErrors(t *testing.T) {
	_, err := Open(t.Context(), Options{URL: "postgres://me:hunter2@127.0.0.1:no-port/db"})
	if err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}

func TestPostgresMistakesAreExplained(t *testing.T) {
	t.Parallel()
	base := postgresOptions(t).URL
	for _, c := range []struct {
		parameter, value string
		kind             error
		words            string
	}{
		{"host", t.TempDir(), ErrNoAnswer, "check that PostgreSQL runs"},
		{"dbname", "charms_test_missing", ErrNoAnswer, "charms_test_missing"},
		{"search_path", "charms_test_missing", errNoSchema, "CREATE SCHEMA"},
	} {
		_, err := Open(t.Context(), Options{URL: postgres.With(base, c.parameter, c.value), Create: true})
		if refused(t, err, c.kind, c.words); strings.Contains(fmt.Sprint(err), "\n") {
			t.Errorf("%q is more than one line", err)
		}
	}
}

// victimVariable makes this test binary a server that is about to be killed.
const victimVariable = "STORE_TEST_VICTIM"

// beVictim confirms changes on standard output as fast as it can.
func beVictim(t *testing.T, dir, url string) {
	s := open(t, Options{Dir: dir, URL: url, Create: true})
	go func() { _ = s.NewMirror().Run(t.Context(), func() *live.Picture { p := samplePicture(); return &p }) }()
	for range 4 {
		go func() {
			for {
				secret := invite(t, s, Invite{Role: protocol.RoleHost})
				fmt.Println("invite", hash(secret))
				_, cookie := join(t, s, protocol.Hello{Secret: secret})
				fmt.Println("node", hash(cookie))
				stream := protocol.StreamName(newSecret())
				must(s.ScheduleEvent(t.Context(), tester, Scheduled{Stream: stream, Start: sampleNow, End: sampleNow.Add(time.Hour)}))
				fmt.Println("event", stream)
			}
		}()
	}
	_, _ = os.Stdin.Read(make([]byte, 1)) // ends with the parent
	os.Exit(1)
}

func TestKillLosesNothingConfirmed(t *testing.T) {
	if victim, is := os.LookupEnv(victimVariable); is {
		dir, url, _ := strings.Cut(victim, "\n")
		beVictim(t, dir, url)
	}
	onBoth(t, func(t *testing.T, s *Store, o Options) {
		ok(t, s.Close())
		var confirmed []string
		for range 6 {
			confirmed = append(confirmed, killAfter(t, o, 1+rand.IntN(60))...)
		}
		s = open(t, o)
		_, kept := table(t, s.reader, `SELECT 'invite ' || secret_hash FROM invites UNION SELECT 'node ' || cookie_hash FROM nodes
			UNION SELECT 'event ' || stream FROM v_schedule JOIN v_events USING (stream)`)
		all := strings.Join(kept, "\n")
		for _, line := range confirmed {
			if !strings.Contains(all, line) {
				t.Errorf("lost: %s", line)
			}
		}
		expect(t, s, "SELECT count(*) - (SELECT coalesce(sum(uses), 0) FROM v_invites) FROM v_nodes", "0")
		if !s.postgres() {
			ok(t, s.check(t.Context()))
		}
	})
}

// killAfter kills a victim once it has confirmed n changes, and returns all that it confirmed.
func killAfter(t *testing.T, o Options, n int) (confirmed []string) {
	victim := exec.Command(must(os.Executable()), "-test.run=^TestKillLosesNothingConfirmed$")
	victim.Env = append(os.Environ(), victimVariable+"="+o.Dir+"\n"+o.URL)
	victim.Stderr = os.Stderr
	must(victim.StdinPipe())
	lines := bufio.NewScanner(must(victim.StdoutPipe()))
	ok(t, victim.Start())
	for lines.Scan() {
		if confirmed = append(confirmed, lines.Text()); len(confirmed) == n {
			ok(t, victim.Process.Kill())
		}
	}
	if err := victim.Wait(); len(confirmed) < n {
		t.Fatalf("the victim ended by itself (%v): %q", err, confirmed)
	}
	return confirmed
}
