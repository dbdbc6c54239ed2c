package integration

import (
	"context"
	"database/sql"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	_ "modernc.org/sqlite"

	"charms/integration/internal/netns"
	"charms/internal/testenv"
	"charms/protocol"
)

const (
	scaleDishes = 2
	// scaleMaxHosts is every peer's limit. A low one makes the tree deep, and matching hard.
	scaleMaxHosts = 4
	scaleCrowd    = 1000
	// scalePatience ends a step that hangs. The figures say whether one was quick.
	scalePatience = 3 * time.Minute
)

// BenchmarkScale runs one charms-server against a number of hosts, which ask for
// the stream 1,000 in a second. When all play, the server is killed and restarted.
func BenchmarkScale(b *testing.B) {
	for _, hosts := range []int{1000, 3000, 10000} {
		b.Run(strconv.Itoa(hosts), func(b *testing.B) {
			f := runScale(b, hosts, scaleCrowd, *benchWindow)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(f.join.Seconds(), "join-s")
			b.ReportMetric(f.crowd.Seconds(), "crowd-s")
			b.ReportMetric(float64(f.depth), "depth")
			b.ReportMetric(float64(f.leastDepth), "least-depth")
			b.ReportMetric(100*f.cores, "%core")
			b.ReportMetric(f.peakMB, "peak-MB")
			b.ReportMetric(f.back.Seconds(), "back-s")
			b.ReportMetric(f.viewsTrue.Seconds(), "views-s")
		})
	}
}

func TestScaleACrowdIsPlacedAndOutlivesTheServer(t *testing.T) {
	t.Logf("%+v", runScale(t, 300, 200, 0))
}

type scaleFigures struct {
	// join is for all first joins, and crowd until all of the last crowd play.
	join, crowd time.Duration
	// back and viewsTrue count from the restart.
	back, viewsTrue   time.Duration
	depth, leastDepth int
	// cores is the server's use while all play.
	cores, peakMB float64
}

func runScale(tb testing.TB, size, crowd int, window time.Duration) (f scaleFigures) {
	if runtime.GOOS != "linux" {
		testenv.Missing(tb, "Linux, whose loopback has an address for each peer")
	}
	server := newScaleServer(tb)
	ctx, cancel := context.WithCancel(tb.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()

	var online atomic.Int64
	invites := map[bool]protocol.Invite{true: server.invite("relayer"), false: server.invite("host")}
	peers := make([]*scalePeer, scaleDishes+size)
	began := time.Now()
	for i := range peers {
		p := &scalePeer{
			name: fmt.Sprint("peer-", i), dish: i < scaleDishes, invite: invites[i < scaleDishes], maxHosts: scaleMaxHosts, online: &online,
			addr: netip.AddrFrom4([4]byte{127, 1, byte(i / 250), byte(i%250 + 1)}), sessions: map[protocol.SessionID]*protocol.SessionState{},
		}
		peers[i] = p
		awaitScale(tb, "joins", func() bool { return int64(i)-online.Load() < 500 })
		running.Go(func() { p.run(ctx) })
	}
	allOnline := func() bool { return online.Load() == int64(len(peers)) }
	awaitScale(tb, "joins", allOnline)
	f.join = time.Since(began)

	hosts := peers[scaleDishes:]
	for from := 0; from < size; {
		batch := hosts[from:][:(size-from-1)%crowd+1] // the last is a whole crowd
		f.crowd, from = askTogether(tb, batch), from+len(batch)
	}
	f.depth, f.leastDepth = scaleDepth(tb, peers), leastScaleDepth(size)
	if f.depth > f.leastDepth+2 {
		tb.Errorf("the tree is %d deep, where capacity requires %d", f.depth, f.leastDepth)
	}

	if used := server.cpu(); window > 0 {
		time.Sleep(window)
		f.cores = (server.cpu() - used).Seconds() / window.Seconds()
	}
	f.peakMB = server.peakMB()

	server.kill()
	awaitScale(tb, "end of the connections", func() bool { return online.Load() == 0 })
	// The views give whole seconds, by which new rows must be told from old.
	time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second)))
	began = time.Now()
	server.start()
	awaitScale(tb, "reconnects", allOnline)
	f.back = time.Since(began)
	awaitScale(tb, "true views", func() bool { return server.showsMains(hosts, began) })
	f.viewsTrue = time.Since(began)
	f.peakMB = max(f.peakMB, server.peakMB())
	scaleDepth(tb, peers)
	return f
}

// askTogether has the hosts ask within a second, and returns when the last one played.
func askTogether(tb testing.TB, hosts []*scalePeer) time.Duration {
	began := time.Now()
	for i, p := range hosts {
		time.Sleep(time.Until(began.Add(time.Second * time.Duration(i) / time.Duration(len(hosts)))))
		p.request()
	}
	awaitScale(tb, "mains", func() bool {
		return !slices.ContainsFunc(hosts, func(p *scalePeer) bool { _, relayer := p.feed(); return relayer == 0 })
	})
	return time.Since(began)
}

// scaleDepth returns the depth of the tree, and fails unless every host is fed from a dish.
func scaleDepth(tb testing.TB, peers []*scalePeer) (deepest int) {
	parents, dishes := map[protocol.NodeID]protocol.NodeID{}, map[protocol.NodeID]bool{}
	for _, p := range peers {
		id, relayer := p.feed()
		parents[id], dishes[id] = relayer, p.dish
	}
	for id := range parents {
		depth := 0
		for at := id; !dishes[at]; at = parents[at] {
			if depth++; depth > len(peers) {
				tb.Fatalf("node %d is not fed from a dish", id)
			}
		}
		deepest = max(deepest, depth)
	}
	return deepest
}

func leastScaleDepth(hosts int) (depth int) {
	for level := scaleDishes * scaleMaxHosts; hosts > 0; level *= scaleMaxHosts {
		hosts -= level
		depth++
	}
	return depth
}

func awaitScale(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	for end := time.Now().Add(scalePatience); !done(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(end) {
			tb.Fatalf("still waiting for the %s after %v", what, scalePatience)
		}
	}
}

// scaleServer is a charms-server process on loopback.
type scaleServer struct {
	tb            testing.TB
	program, data string
	// ports are the TLS port and the two for STUN. They stay across a restart.
	ports   [3]string
	process *exec.Cmd
}

func newScaleServer(tb testing.TB) *scaleServer {
	s := &scaleServer{tb: tb, program: netns.Program(tb, "charms-server"), data: tb.TempDir()}
	s.choosePorts()
	tb.Cleanup(s.kill)
	s.start()
	return s
}

// scaleHost is an address that other tests leave alone, so that its free ports stay free.
const scaleHost = "127.2.0.1"

func (s *scaleServer) choosePorts() {
	tcp, err := net.Listen("tcp", scaleHost+":0")
	s.check(err)
	defer tcp.Close()
	_, s.ports[0], _ = net.SplitHostPort(tcp.Addr().String())
	for i := 1; i < len(s.ports); i++ {
		udp, err := net.ListenPacket("udp", scaleHost+":0")
		s.check(err)
		defer udp.Close()
		_, s.ports[i], _ = net.SplitHostPort(udp.LocalAddr().String())
	}
}

func (s *scaleServer) start() {
	s.process = exec.Command(s.program, "serve", "--data", s.data, "--bind", scaleHost, "--port", s.ports[0],
		"--stun-port", s.ports[1], "--alt-stun-port", s.ports[2], "--no-plain-portal", "--no-last-resort")
	log, err := os.Create(filepath.Join(s.data, "log"))
	s.check(err)
	defer log.Close()
	s.process.Stderr = log
	s.check(s.process.Start())
	awaitScale(s.tb, "server's port", func() bool {
		conn, err := net.Dial("tcp", net.JoinHostPort(scaleHost, s.ports[0]))
		return err == nil && conn.Close() == nil
	})
}

func (s *scaleServer) kill() {
	if s.process != nil && s.process.Process != nil && s.process.Process.Kill() == nil {
		_ = s.process.Wait() // it was killed
	}
}

func (s *scaleServer) invite(role string) protocol.Invite {
	url, err := exec.Command(s.program, "invite", "--data", s.data, "--role", role).Output()
	s.check(err)
	invite, err := protocol.ParseInvite(string(url))
	s.check(err)
	return invite
}

// showsMains reports whether v_sessions has every host's main, as learnt since the given time.
func (s *scaleServer) showsMains(hosts []*scalePeer, since time.Time) bool {
	db, err := sql.Open("sqlite", "file:"+filepath.Join(s.data, "charms.db")+"?mode=ro&_pragma=busy_timeout(5000)")
	s.check(err)
	defer db.Close()
	var mains int
	s.check(db.QueryRow("SELECT count(*) FROM v_sessions WHERE role = 'main' AND state = 'active' AND unixepoch(opened_at) >= ?",
		since.Unix()).Scan(&mains))
	return mains == len(hosts)
}

func (s *scaleServer) peakMB() float64 {
	return s.proc("status", `VmHWM:\s*(\d+) kB`)[0] * 1024 / 1e6
}

func (s *scaleServer) cpu() time.Duration {
	const tick = 10 * time.Millisecond
	ticks := s.proc("stat", `\) (?:\S+ ){11}(\d+) (\d+)`)
	return time.Duration(ticks[0]+ticks[1]) * tick
}

// proc returns the numbers that a pattern finds in one of the process's files.
func (s *scaleServer) proc(file, pattern string) (numbers []float64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", s.process.Process.Pid, file))
	s.check(err)
	match := regexp.MustCompile(pattern).FindSubmatch(text)
	if match == nil {
		s.tb.Fatalf("the server has stopped, or its %s has another form", file)
	}
	for _, digits := range match[1:] {
		number, _ := strconv.ParseFloat(string(digits), 64) // the pattern admits only digits
		numbers = append(numbers, number)
	}
	return numbers
}

func (s *scaleServer) check(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}
