package integration

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	_ "github.com/jackc/pgx/v5/stdlib" // to read the servers' views

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/testenv"
)

// These tests do real harm to the server's process and disk, in the middle of a lecture.

// faultPatience is for steps that take a few seconds, on a machine under load.
const faultPatience = time.Minute

// flows waits for more of the stream at each sink, and checks that all of it so far was whole.
func flows(t *testing.T, internet *netns.Internet, sinks ...*meter.Sink) {
	t.Helper()
	for i, sink := range sinks {
		before := sink.Result().Received
		internet.Until(faultPatience, "more packets", func() bool { return sink.Result().Received >= before+50 })
		if result := sink.Result(); !result.Whole() {
			t.Errorf("the stream is not whole at host %d: %v", i, result)
		}
	}
}

// sharedDatabase is an empty PostgreSQL schema, which is dropped after the test.
type sharedDatabase struct {
	*sql.DB
	t      *testing.T
	schema string
	config *pgconn.Config
}

func newSharedDatabase(t *testing.T) sharedDatabase {
	base := os.Getenv("CHARMS_TEST_POSTGRES")
	if base == "" {
		testenv.Missing(t, "a PostgreSQL URL in CHARMS_TEST_POSTGRES")
	}
	d := sharedDatabase{t: t, schema: "charms_test_" + strings.ToLower(rand.Text())}
	var err error
	if d.config, err = pgconn.ParseConfig(base); err != nil {
		t.Fatal(err)
	}
	if d.DB, err = sql.Open("pgx", base); err == nil {
		_, err = d.Exec("CREATE SCHEMA " + d.schema)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if _, err := d.Exec("DROP SCHEMA " + d.schema + " CASCADE"); err != nil {
			t.Error(err)
		}
		_ = d.Close()
	})
	return d
}

// urlAt brings the database to a machine's loopback, and returns its URL there.
func (d sharedDatabase) urlAt(m *netns.Machine) string {
	listener, err := m.ListenTCP(netip.MustParseAddrPort("127.0.0.1:0"))
	if err != nil {
		d.t.Fatal(err)
	}
	d.t.Cleanup(func() { _ = listener.Close() })
	carry := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // either end may go
		_ = to.Close()
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			network, address := pgconn.NetworkAddress(d.config.Host, d.config.Port)
			far, err := net.Dial(network, address)
			if err != nil {
				_ = near.Close()
				continue
			}
			go carry(far, near)
			go carry(near, far)
		}
	}()
	there := url.URL{
		Scheme: "postgres", User: url.UserPassword(d.config.User, d.config.Password),
		Host: listener.Addr().String(), Path: "/" + d.config.Database, RawQuery: "search_path=" + d.schema,
	}
	return there.String()
}

// mainOf returns the number of a host's open main session, or 0.
func (d sharedDatabase) mainOf(host string) (id int64) {
	err := d.QueryRow("SELECT coalesce(max(id), 0) FROM "+d.schema+".v_sessions WHERE host = $1 AND role = 'main' AND state = 'active'", host).Scan(&id)
	if err != nil {
		d.t.Fatal(err)
	}
	return id
}

func TestAnotherServerTakesOverFromALeaderThatIsKilled(t *testing.T) {
	t.Parallel()
	database, internet := newSharedDatabase(t), netns.New(t)
	serverProgram, peerProgram := netns.Program(t, "charms-server"), netns.Program(t, "charms-peer")
	serve := func(name, logs string) (*netns.Process, func(role string) string) {
		site := internet.Site(name, netns.SiteConfig{})
		data := []string{"--data", filepath.Join(internet.Dir, name), "--db", database.urlAt(site.Machine)}
		process := site.Start(serverProgram, append([]string{"serve", "--public-ip", site.Addr.String(), "--no-last-resort"}, data...)...)
		internet.Until(faultPatience, logs, func() bool { return strings.Contains(process.Output(), logs) })
		return process, func(role string) string {
			return strings.TrimSpace(site.Run(serverProgram, append([]string{"invite", "--role", role}, data...)...))
		}
	}
	leader, _ := serve("first", "this server leads")
	_, invite := serve("second", "the server is listening")
	join := func(m *netns.Machine, role string, flags ...string) {
		m.Start(peerProgram, append([]string{
			role, "--join", invite(role), "--state", filepath.Join(internet.Dir, m.Name), "--name", m.Name, "--stream", netns.Stream, "--uplink", "50M",
		}, flags...)...)
	}
	view := func(m *netns.Machine) *meter.Sink {
		sink := meter.Listen(t, m, netns.Out)
		join(m, "host", "--out", "rtp://"+netns.Out.String())
		internet.Until(faultPatience, "main for "+m.Name, func() bool { return database.mainOf(m.Name) != 0 })
		return sink
	}
	sdp := filepath.Join(internet.Dir, "lecture.sdp")
	if err := os.WriteFile(sdp, []byte(thin.SDP(netns.Group)), 0o600); err != nil {
		t.Fatal(err)
	}
	internet.Broadcast(thin)
	join(internet.Site("dish", netns.SiteConfig{Dish: true}).Machine, "relayer", "--source", sdp, "--interface", "sat0")
	room, lateSite := view(internet.Site("room", netns.SiteConfig{}).Machine), internet.Site("late", netns.SiteConfig{})
	flows(t, internet, room)
	session := database.mainOf("room")

	leader.Stop(os.Kill)
	killed := time.Now()
	late := view(lateSite.Machine)
	t.Logf("a new host was matched %.1f s after the leader was killed", time.Since(killed).Seconds())
	internet.Until(faultPatience, "old session at the new leader", func() bool { return database.mainOf("room") == session })
	flows(t, internet, room, late)
}

func TestAKilledServerKeepsWhatItsAPIConfirmed(t *testing.T) {
	t.Parallel()
	internet := netns.New(t)
	o := internet.Overlay(netns.SiteConfig{}, "", "--no-last-resort")
	token := strings.TrimSpace(o.Site.Run(netns.Program(t, "charms-server"), "token", "--data", o.Data))
	transport := &http.Transport{DialContext: func(ctx context.Context, _, address string) (net.Conn, error) { return o.Site.DialTCP(ctx, address) }}
	created := func(path, body string) bool {
		request, _ := http.NewRequest(http.MethodPost, "http://127.0.0.1:7480/api/v1/"+path, strings.NewReader(body)) // the URL is sound
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := transport.RoundTrip(request)
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusCreated
	}
	start := time.Now().Add(time.Hour)
	times := fmt.Sprintf(`"start": %q, "end": %q`, start.Format(time.RFC3339), start.Add(time.Hour).Format(time.RFC3339))

	var confirmed []string
	for range 5 {
		internet.Until(faultPatience, "portal", func() bool { return strings.Contains(o.Server.Output(), "the portal is open") })
		names := make(chan string)
		var admins sync.WaitGroup
		for path, body := range map[string]string{"invites": `{"role": "host", "note": %q}`, "events": `{"stream": %q, ` + times + "}"} {
			admins.Go(func() {
				for name := rand.Text(); created(path, fmt.Sprintf(body, name)); name = rand.Text() {
					names <- name
				}
			})
		}
		go func() { admins.Wait(); close(names) }()
		killAt := len(confirmed) + 1 + mathrand.IntN(40)
		for name := range names {
			if confirmed = append(confirmed, name); len(confirmed) == killAt {
				o.Server.Stop(os.Kill)
			}
		}
		if len(confirmed) < killAt {
			t.Fatal("the server refused a change before it was killed")
		}
		o.StartServer()
	}
	kept := o.Query("SELECT note FROM v_invites UNION SELECT stream FROM v_schedule")
	for _, name := range confirmed {
		if !slices.Contains(kept, name) {
			t.Errorf("lost: %s", name)
		}
	}
}

// smallDisk puts a file system of a few megabytes at a new folder.
func smallDisk(t *testing.T, dir string) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command("mount", "-t", "tmpfs", "-o", "size=8m,mode=0700", "tmpfs", dir).CombinedOutput(); err != nil {
		testenv.Missing(t, fmt.Sprintf("the right to mount a tmpfs (%v: %s)", err, output))
	}
	t.Cleanup(func() {
		if output, err := exec.Command("umount", "--lazy", dir).CombinedOutput(); err != nil {
			t.Errorf("umount: %v: %s", err, output)
		}
	})
}

func TestALectureOutlastsAFullDiskAKillAndADamagedDatabase(t *testing.T) {
	t.Parallel()
	internet := netns.New(t)
	smallDisk(t, filepath.Join(internet.Dir, "server"))
	o, program := internet.Overlay(netns.SiteConfig{}, thin.SDP(netns.Group)), netns.Program(t, "charms-server")
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	logs := func(p *netns.Process, words string) {
		t.Helper()
		internet.Until(faultPatience, fmt.Sprintf("%q in the log", words), func() bool { return strings.Contains(p.Output(), words) })
	}
	internet.Broadcast(thin)
	o.Relayer(internet.Site("dish", netns.SiteConfig{Dish: true}).Machine, "--uplink", "50M")
	room := o.Viewer(internet.Site("room", netns.SiteConfig{}).Machine, "--no-relay")
	backup := filepath.Join(internet.Dir, "backup.db")
	o.Site.Run(program, "backup", "--data", o.Data, backup)

	ballast := filepath.Join(o.Data, "ballast")
	if os.WriteFile(ballast, make([]byte, 8<<20), 0o600) == nil {
		t.Fatal("the disk is not full")
	}
	logs(o.Server, "free some space")
	logs(o.Site.Start(program, "invite", "--data", o.Data, "--role", "host"), "free some space")
	o.Server.Stop(os.Kill)
	o.StartServer()
	logs(o.Server, "a host has its main") // a known node needs no write
	flows(t, internet, room)
	must(os.Remove(ballast))
	logs(o.Server, "works again")
	late := o.Viewer(internet.Site("late", netns.SiteConfig{}).Machine, "--no-relay")
	if nodes := o.Query("SELECT name FROM v_nodes WHERE role <> 'last-resort' ORDER BY id"); !slices.Equal(nodes, []string{"dish", "room", "late"}) {
		t.Errorf("the nodes are %v", nodes)
	}
	flows(t, internet, room, late)

	o.Server.Stop(os.Interrupt)
	must(os.Truncate(filepath.Join(o.Data, "charms.db"), 5000))
	logs(o.Site.Start(program, "serve", "--data", o.Data), "is damaged")
	flows(t, internet, room)
	o.Site.Run(program, "restore", "--data", o.Data, "--replace", backup)
	o.StartServer()
	o.Parent("room", "main")
	flows(t, internet, room)
}
