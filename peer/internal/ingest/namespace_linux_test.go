package ingest

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"charms/internal/testenv"
)

const insideVariable = "CHARMS_TEST_IN_NAMESPACE"

// sky is a second network namespace, from which multicast comes. Link n is
// satN here and beamN there, with 10.99.N.2 and 10.99.N.1, and the same in fd00:N::/64.
type sky struct {
	t      *testing.T
	thread int
	jobs   chan func()
}

// inNamespace runs a top-level test again in a process with a network of its own.
func inNamespace(t *testing.T, test func(*sky, *recorder), programs ...string) {
	testenv.Root(t)
	for _, program := range append(programs, "ip") {
		testenv.Program(t, program)
	}
	if os.Getenv(insideVariable) == t.Name() {
		test(newSky(t), newRecorder(t))
		return
	}
	// It starts before t.Parallel, so that all of them wait at once however few cores there are.
	var output strings.Builder
	again := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
	again.Env = append(os.Environ(), insideVariable+"="+t.Name())
	again.Stdout, again.Stderr = &output, &output
	again.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if err := again.Start(); err != nil {
		testenv.Missing(t, "network namespaces ("+err.Error()+")")
	}
	t.Parallel()
	err := again.Wait()
	if err == nil && strings.Contains(output.String(), "--- SKIP: "+t.Name()) {
		t.Skip(output.String())
	}
	if err != nil || !strings.Contains(output.String(), "--- PASS: "+t.Name()) {
		t.Fatalf("%v\n%s", err, output.String())
	}
}

func newSky(t *testing.T) *sky {
	s := &sky{t: t, jobs: make(chan func())}
	go func() {
		runtime.LockOSThread() // for good: the thread ends with the goroutine
		for job := range s.jobs {
			job()
		}
	}()
	t.Cleanup(func() { close(s.jobs) })
	s.do(func() error {
		s.thread = unix.Gettid()
		return unix.Unshare(unix.CLONE_NEWNET)
	})
	here(t, "ip link set lo up; cd /proc/sys/net/ipv4/conf; echo 0 >all/rp_filter; echo 0 >default/rp_filter")
	s.link(0)
	s.there("ip route add default dev beam0")
	return s
}

// do runs a job in the sky.
func (s *sky) do(job func() error) {
	s.t.Helper()
	done := make(chan error)
	s.jobs <- func() { done <- job() }
	if err := <-done; err != nil {
		s.t.Fatal(err)
	}
}

func shell(script string) error {
	if output, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", script, err, output)
	}
	return nil
}

func here(t *testing.T, script string) {
	t.Helper()
	if err := shell(script); err != nil {
		t.Fatal(err)
	}
}

func (s *sky) there(script string) {
	s.t.Helper()
	s.do(func() error { return shell(script) })
}

// link makes link n, always under the same indexes.
func (s *sky) link(n int) {
	s.t.Helper()
	const setUp = "ip addr add 10.99.%[2]d.%[3]d/24 dev %[1]s%[2]d; ip addr add fd00:%[2]d::%[3]d/64 dev %[1]s%[2]d nodad; ip link set %[1]s%[2]d up"
	here(s.t, fmt.Sprintf("ip link add sat%[1]d index 10%[1]d type veth peer name beam%[1]d index 20%[1]d netns %[2]d", n, s.thread))
	here(s.t, fmt.Sprintf(setUp, "sat", n, 2))
	s.there(fmt.Sprintf(setUp, "beam", n, 1))
}

// beam sends from an address of the sky, over some of its links.
type beam struct {
	conn  *net.UDPConn
	links []int
}

func (s *sky) beam(from string, links ...int) beam {
	b := beam{links: links}
	s.do(func() (err error) {
		b.conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(from), 0)))
		return err
	})
	s.t.Cleanup(func() { _ = b.conn.Close() })
	return b
}

// send ignores errors, as a link may be down.
func (b beam) send(to string, data []byte) {
	addr := net.UDPAddrFromAddrPort(netip.MustParseAddrPort(to))
	for _, n := range b.links {
		if addr.IP.To4() != nil {
			_, _ = ipv4.NewPacketConn(b.conn).WriteTo(data, &ipv4.ControlMessage{IfIndex: 200 + n, Src: b.conn.LocalAddr().(*net.UDPAddr).IP}, addr)
		} else {
			_, _ = ipv6.NewPacketConn(b.conn).WriteTo(data, &ipv6.ControlMessage{IfIndex: 200 + n}, addr)
		}
	}
}

// every calls send with a count every 10 ms, until it is stopped or the test ends.
func every(t *testing.T, send func(i int)) (stop func()) {
	stop = background(context.Background(), func(ctx context.Context) {
		ticker := time.NewTicker(10 * time.Millisecond)
		defer ticker.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			send(i)
			<-ticker.C
		}
	})
	t.Cleanup(stop)
	return stop
}

// broadcast sends RTP whose one byte of payload is a mark.
func (s *sky) broadcast(from, to string, mark byte, links ...int) (stop func()) {
	b := s.beam(from, links...)
	return every(s.t, func(i int) { b.send(to, rtpPacket(14, i, mark)) })
}

// spawn starts a program in the sky, which ends with the test.
func (s *sky) spawn(attributes syscall.SysProcAttr, command ...string) *exec.Cmd {
	s.t.Helper()
	cmd := exec.Command(command[0], command[1:]...)
	attributes.Pdeathsig = syscall.SIGKILL
	cmd.Stderr, cmd.SysProcAttr, cmd.Dir = os.Stderr, &attributes, "/"
	cmd.Env = []string{"HOME=/nonexistent", "PATH=" + os.Getenv("PATH")}
	s.do(cmd.Start)
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return cmd
}

// joinedOn reports whether any socket has a group of 239.1.1.0/24 on an interface.
func joinedOn(t *testing.T, name string) bool {
	t.Helper()
	output, err := exec.Command("ip", "maddr", "show", "dev", name).Output()
	if err != nil {
		t.Fatal(err)
	}
	return strings.Contains(string(output), "239.1.1.")
}
