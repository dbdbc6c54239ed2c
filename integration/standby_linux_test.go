package integration

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/testenv/postgres"
)

// Each server lists the two databases in another order, and reaches them through PgBouncer.
func TestALectureOutlastsThePromotionOfAStandbyDatabase(t *testing.T) {
	t.Parallel()
	internet, cluster := netns.New(t), postgres.NewCluster(t)
	primary := cluster.Primary()
	standby := cluster.Standby(primary)
	toPrimary, toStandby := cluster.Pooler(primary, "session"), cluster.Pooler(standby, "session")
	serverProgram, peerProgram := netns.Program(t, "charms-server"), netns.Program(t, "charms-peer")

	var servers []*netns.Process
	var invite func(role string) string
	for name, url := range map[string]string{"first": cluster.URL("charms", toPrimary, toStandby), "second": cluster.URL("charms", toStandby, toPrimary)} {
		site, data := internet.Site(name, netns.SiteConfig{}), []string{"--data", filepath.Join(internet.Dir, name), "--db", url}
		server := site.Start(serverProgram, append([]string{"serve", "--no-last-resort"}, data...)...)
		internet.Until(faultPatience, "server", func() bool { return strings.Contains(server.Output(), "the server is listening") })
		servers = append(servers, server)
		invite = func(role string) string {
			return strings.TrimSpace(site.Run(serverProgram, append([]string{"invite", "--role", role}, data...)...))
		}
	}
	logged := func(words string) int { return strings.Count(servers[0].Output()+servers[1].Output(), words) }
	join := func(m *netns.Machine, role string, flags ...string) {
		m.Start(peerProgram, append([]string{
			role, "--join", invite(role), "--state", filepath.Join(internet.Dir, m.Name), "--name", m.Name, "--stream", netns.Stream, "--uplink", "50M",
		}, flags...)...)
	}
	view := func(name string) *meter.Sink {
		m := internet.Site(name, netns.SiteConfig{}).Machine
		sink := meter.Listen(t, m, netns.Out)
		join(m, "host", "--out", "rtp://"+netns.Out.String())
		return sink
	}
	sdp := filepath.Join(internet.Dir, "lecture.sdp")
	if err := os.WriteFile(sdp, []byte(thin.SDP(netns.Group)), 0o600); err != nil {
		t.Fatal(err)
	}
	internet.Broadcast(thin)
	join(internet.Site("dish", netns.SiteConfig{Dish: true}).Machine, "relayer", "--source", sdp, "--interface", "sat0")
	room := view("room")
	flows(t, internet, room)
	if leaders := logged("this server leads"); leaders != 1 {
		t.Fatalf("%d servers have taken the lead", leaders)
	}

	standby.Exec("SELECT pg_promote()") // the old primary goes on granting its lock
	internet.Until(faultPatience, "step down", func() bool { return logged("no longer leads") > 0 })
	flows(t, internet, room, view("late"))
	if began, ended := logged("this server leads"), logged("no longer leads"); began-ended != 1 {
		t.Errorf("%d terms have begun, and %d have ended", began, ended)
	}
}

func TestAMistakeInTheDatabasesSettingsIsNamed(t *testing.T) {
	t.Parallel()
	internet := netns.New(t)
	server := internet.Site("server", netns.SiteConfig{}).Start(netns.Program(t, "charms-server"), "serve", "--data", internet.Dir,
		"--db", "postgres://charms:s3cret@127.0.0.1/charms?sslmode=verify-full&sslrootcert=/no/such.pem")
	if status := server.Stop(syscall.Signal(0)); status != 1 || !strings.Contains(server.Output(), "/no/such.pem") || strings.Contains(server.Output(), "s3cret") {
		t.Errorf("status %d, after: %s", status, server.Output())
	}
}
