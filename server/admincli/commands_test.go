package admincli

import (
	"encoding/json"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	_ "time/tzdata" // for a zone whose clocks change

	"charms/internal/cli"
	"charms/internal/statedir"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/calendar"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// shell runs commands on one data folder.
type shell struct {
	*testing.T
	dir string
}

func (s shell) run(args ...string) (status int, stdout, stderr string) {
	config := filepath.Join(s.TempDir(), "empty.toml")
	if err := os.WriteFile(config, nil, 0o600); err != nil {
		s.Fatal(err)
	}
	var grammar struct {
		cli.Common
		Commands
	}
	var out, problems strings.Builder
	status = cli.Program{Name: "charms-server", Grammar: &grammar}.Run(s.Context(), append(args, "--data", s.dir, "--config", config), &out, &problems)
	return status, out.String(), problems.String()
}

// remarks checks that a command succeeds, and tells the words beside its output.
func (s shell) remarks(words string, args ...string) {
	s.Helper()
	if status, out, remarks := s.run(args...); status != 0 || !strings.Contains(remarks, words) || strings.Contains(out, words) {
		s.Errorf("%q: status %d, want the remark %q in\n%s%s", args, status, words, out, remarks)
	}
}

// says returns what a command prints, which must hold the words, however they are spaced.
func (s shell) says(words string, args ...string) string {
	s.Helper()
	status, out, problems := s.run(args...)
	if status != 0 || !strings.Contains(strings.Join(strings.Fields(out), " "), words) {
		s.Errorf("%q: status %d, want %q in\n%s%s", args, status, words, out, problems)
	}
	return out
}

func (s shell) fails(words string, args ...string) {
	s.Helper()
	if status, out, problems := s.run(args...); status == 0 || out != "" || !strings.Contains(problems, words) {
		s.Errorf("%q: status %d, want a failure with %q in\n%s%s", args, status, words, out, problems)
	}
}

// start does to the folder what a server does when it starts.
func (s shell) start() *store.Store {
	st := must(store.Open(s.Context(), store.Options{Dir: s.dir, Create: true}))
	s.Cleanup(func() { st.Close() })
	if err := st.Register(s.Context(), store.Contact{Servers: []string{"192.0.2.1:7443"}}); err != nil {
		s.Error(err)
	}
	must(admin.EnsureToken(s.Context(), st, s.dir))
	return st
}

func (s shell) join(st *store.Store, url, name string) {
	s.Helper()
	hello := protocol.Hello{Secret: must(protocol.ParseInvite(url)).Secret, Name: name}
	if _, _, err := st.Join(s.Context(), hello, netip.Addr{}); err != nil {
		s.Fatal(err)
	}
}

func TestInvite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := shell{t, t.TempDir()}
		s.fails(`start "charms-server serve" once`, "invite", "--role", "host")
		started := make(chan *store.Store, 1)
		time.AfterFunc(time.Second, func() { started <- s.start() })
		url := s.says("charms://192.0.2.1:7443/", "invite", "--role", "host")
		if url != must(protocol.ParseInvite(url)).URL()+"\n" {
			t.Errorf("printed %q", url)
		}
		st := <-started
		s.join(st, url, "room")
		st.Close()

		s.says("charms://", "invite", "--role", "relayer", "--max-uses", "2", "--expires-in", "never", "--allow", "a,b", "--allow", "c", "--note", "'; --")
		s.says("revoked", "invite", "revoke", "1")
		s.says("2 relayer open 0 of 2 never a,b, c '; -- - - 1 host revoked 1", "invite", "list")
		s.says(`"url": "charms://`, "invite", "--role", "probe", "--json")
		s.remarks("This is invite 4.", "invite", "--role", "host")
		s.fails("--role", "invite")
		s.fails("relayer", "invite", "--role", "last-resort")
		s.fails("30d", "invite", "--role", "host", "--expires-in", "soon")
		s.fails("postgres://", "invite", "list", "--db", "charms.db")
	})
}

func TestLectureDay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := shell{t, t.TempDir()}
		st := s.start()
		url := s.says("charms://", "invite", "--role", "host")
		s.join(st, url, "id:2")
		s.join(st, url, "Room")
		s.says("Server: not running", "status")
		s.fails("no server is running", "stream", "end", "art")

		stopped := make(chan struct{})
		go func() {
			defer close(stopped)
			_ = st.NewMirror().Run(t.Context(), func() *live.Picture {
				return &live.Picture{
					Nodes:   []live.Node{{ID: 2, Online: true, Uplink: 50e6, Addr: netip.MustParseAddr("192.0.2.9")}},
					Streams: []live.Stream{{Name: "art", OnAir: true, Rate: 2e6, Hosts: 1, Media: protocol.Media{Title: "\x1b[2J<b>"}}},
				}
			})
		}()
		t.Cleanup(func() { <-stopped })
		synctest.Wait()

		s.says(`"id:2" is now "=1+1"`, "node", "rename", "id:1", "=1+1")
		s.says("drained", "node", "drain", "room")
		s.says("10.0.0.0/8", "node", "footprints", "room", "10.0.0.0/8")
		s.says("1 =1+1 host offline - - 0 - - - - - 2 Room host online, drained 192.0.2.9 50 Mbit/s 0 - 10.0.0.0/8 - now -", "node")
		s.says(`"ok": true`, "node", "undrain", "room", "--json")
		s.says("Booked hosts: 1", "event", "schedule", "art", "2000-02-01T09:00+07:00", "90m", "--title", "<script>", "--book", "=1+1")
		s.says(`"start": "2000-02-01T02:00:00Z", "end": "2000-02-01T03:30:00Z"`, "event", "list", "--json")
		s.says("art 1 <script>", "event")
		s.fails("not a time", "event", "schedule", "art", "tomorrow", "1h")
		s.fails("a length", "event", "schedule", "art", "now", "2d")
		s.says("cancelled", "event", "cancel", "1")
		s.says("No event", "event", "list")
		s.says("ended", "stream", "end", "art")
		s.says("on the air again", "stream", "resume", "art")
		s.says("public", "programme", "public")
		s.says("revoked", "node", "revoke", "=1+1")
		s.fails("no node named", "node", "revoke", "nobody")
		s.says("Nodes: 1 online, of 1 Programme: public STREAM STATE RATE SOURCES HOSTS WAITING VIEWERS TITLE art on air 2 Mbit/s 0 1 0 0 [2J<b>", "status")
		var status admin.Status
		if err := json.Unmarshal([]byte(s.says("{", "status", "--json")), &status); err != nil || !status.Running {
			t.Errorf("the status is %+v, %v", status, err)
		}
		if token := s.says("", "token"); len(token) < 26 || token == s.says("", "token", "--renew") {
			t.Error("the token was not printed, or not renewed")
		}
	})
}

func TestBackupAndRestore(t *testing.T) {
	s, spare := shell{t, t.TempDir()}, shell{t, filepath.Join(t.TempDir(), "new")}
	st := s.start()
	lock := must(statedir.Acquire(s.dir))
	defer lock.Close()
	url := s.says("charms://", "invite", "--role", "host")
	s.join(st, url, "early")
	folder := t.TempDir()
	s.says("holds the server's key", "backup", folder)
	file := must(filepath.Glob(filepath.Join(folder, "charms-*.db")))[0]

	s.fails("stop it first", "restore", file, "--replace")
	s.fails("--db postgres://", "move")
	spare.says("restored", "restore", file)
	spare.fails("--replace", "restore", file)
	spare.says("charms.db.replaced-", "restore", file, "--replace")
	spare.join(spare.start(), url, "late")
	spare.says("1 early host offline - - 0 - - - - - 2 late", "node", "list")
}

func TestParseTime(t *testing.T) {
	zone := must(time.LoadLocation("Europe/Berlin"))
	for text, want := range map[string]string{
		"2030-03-01 09:00":          "2030-03-01T08:00:00Z",
		" 2030-07-01t9:00:30 ":      "2030-07-01T07:00:30Z",
		"2030-03-01T09:00:00+07:00": "2030-03-01T02:00:00Z",
		"2030-03-01 09:00z":         "2030-03-01T09:00:00Z",
		"2030-03-31 02:30":          "clocks here skip",
		"2030-02-30 09:00":          "not a time",
	} {
		at, err := calendar.ParseTime(text, zone)
		got := at.UTC().Format(time.RFC3339)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}
