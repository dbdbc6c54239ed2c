package postgres

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"charms/internal/testenv"
)

// startWithin allows for a loaded machine.
const startWithin = 2 * time.Minute

// Cluster is PostgreSQL servers and poolers that a test runs. They listen only
// on sockets in one folder, where a port is just part of a name.
type Cluster struct {
	tb       testing.TB
	dir, bin string
	// owner is set when the test runs as root, which these programs refuse.
	owner *syscall.Credential
	ports int
}

// Server is one program of a Cluster.
type Server struct {
	cluster *Cluster
	port    int
	// Stop ends it at once, as a crash would.
	Stop func()
}

// NewCluster returns a Cluster without servers.
func NewCluster(tb testing.TB) *Cluster {
	tb.Helper()
	if testing.Short() {
		tb.Skip("starts PostgreSQL servers")
	}
	installed, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // Debian keeps it off the PATH
	initdb, err := filepath.EvalSymlinks(testenv.Program(tb, append([]string{"initdb"}, installed...)...))
	c := &Cluster{tb: tb, bin: filepath.Dir(initdb)}
	c.must(err)
	c.dir, err = os.MkdirTemp("", "charms-pg") // a test's own folder is too long for a socket
	c.must(err)
	tb.Cleanup(func() { _ = os.RemoveAll(c.dir) })
	if os.Geteuid() == 0 {
		nobody, err := user.Lookup("nobody")
		c.must(err)
		uid, _ := strconv.Atoi(nobody.Uid) // numbers on Linux
		gid, _ := strconv.Atoi(nobody.Gid)
		c.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		c.must(os.Chown(c.dir, uid, gid))
	}
	return c
}

func (c *Cluster) must(err error) {
	c.tb.Helper()
	if err != nil {
		c.tb.Fatal(err)
	}
}

func (c *Cluster) command(program string, args ...string) *exec.Cmd {
	command := exec.Command(program, args...)
	command.Dir, command.SysProcAttr = c.dir, &syscall.SysProcAttr{Credential: c.owner}
	return command
}

func (c *Cluster) run(tool string, args ...string) {
	c.tb.Helper()
	if out, err := c.command(filepath.Join(c.bin, tool), args...).CombinedOutput(); err != nil {
		c.tb.Fatalf("%s: %v\n%s", tool, err, out)
	}
}

func (c *Cluster) newServer() *Server {
	c.ports++
	return &Server{cluster: c, port: c.ports}
}

func (s *Server) path(suffix string) string {
	return filepath.Join(s.cluster.dir, strconv.Itoa(s.port)+suffix)
}

// start runs the server's program, and returns when it takes queries.
func (s *Server) start(program string, args ...string) {
	c := s.cluster
	log, err := os.Create(s.path(".log"))
	c.must(err)
	defer log.Close()
	command := c.command(program, args...)
	command.Stdout, command.Stderr = log, log
	c.must(command.Start())
	s.Stop = func() {
		_ = command.Process.Signal(syscall.SIGQUIT) // it may have been stopped already
		_ = command.Wait()
	}
	c.tb.Cleanup(s.Stop)
	for giveUp := time.Now().Add(startWithin); ; time.Sleep(20 * time.Millisecond) {
		conn, err := pgx.Connect(context.Background(), c.URL("postgres", s))
		if err == nil {
			c.must(conn.Close(context.Background()))
			return
		}
		if time.Now().After(giveUp) {
			said, _ := os.ReadFile(log.Name())
			c.tb.Fatalf("%s did not start: %v\n%s", program, err, said)
		}
	}
}

func (s *Server) startPostgres() *Server {
	s.start(filepath.Join(s.cluster.bin, "postgres"), "-D", s.path(""), "-p", strconv.Itoa(s.port), "-k", s.cluster.dir,
		"-c", "listen_addresses=", "-c", "fsync=off", "-c", "shared_buffers=16MB")
	return s
}

// Primary starts a new server. The user charms is no superuser, and owns the database charms.
func (c *Cluster) Primary() *Server {
	s := c.newServer()
	c.run("initdb", "-D", s.path(""), "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
	s.startPostgres()
	s.Exec("CREATE USER charms")
	s.Exec("CREATE DATABASE charms OWNER charms")
	return s
}

// Standby starts a hot standby that follows a primary.
func (c *Cluster) Standby(primary *Server) *Server {
	s := c.newServer()
	c.run("pg_basebackup", "-D", s.path(""), "-h", c.dir, "-p", strconv.Itoa(primary.port), "-U", "postgres", "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	return s.startPostgres()
}

// Pooler starts PgBouncer before a server, in the mode "session" or "transaction" and otherwise as it comes.
func (c *Cluster) Pooler(behind *Server, mode string) *Server {
	s, program := c.newServer(), testenv.Program(c.tb, "pgbouncer", "/usr/sbin/pgbouncer")
	c.must(os.WriteFile(s.path(".users"), []byte("\"charms\" \"\"\n\"postgres\" \"\"\n"), 0o644))
	c.must(os.WriteFile(s.path(".ini"), fmt.Appendf(nil,
		"[databases]\n* = host=%s port=%d\n[pgbouncer]\nunix_socket_dir = %[1]s\nlisten_port = %[3]d\nauth_type = trust\nauth_file = %s\npool_mode = %s\n",
		c.dir, behind.port, s.port, s.path(".users"), mode), 0o644))
	s.start(program, s.path(".ini"))
	return s
}

// Exec runs a statement as the superuser.
func (s *Server) Exec(statement string) {
	s.cluster.tb.Helper()
	Exec(s.cluster.tb, s.cluster.URL("postgres", s), statement)
}

// URL lists servers for a user, and names the database of the same name.
func (c *Cluster) URL(user string, servers ...*Server) string {
	var hosts, ports []string
	for _, s := range servers {
		hosts, ports = append(hosts, c.dir), append(ports, strconv.Itoa(s.port))
	}
	query := url.Values{"host": {strings.Join(hosts, ",")}, "port": {strings.Join(ports, ",")}, "sslmode": {"disable"}}
	return "postgres://" + user + "@/" + user + "?" + query.Encode()
}
