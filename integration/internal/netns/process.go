package netns

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// Process is a program that runs in a namespace. It is killed when the test
// ends, and the end of its output is logged if the test failed.
type Process struct {
	ns    *Namespace
	cmd   *exec.Cmd
	log   string
	ended chan struct{}
}

// Start starts a program.
func (ns *Namespace) Start(program string, args ...string) *Process {
	tb := ns.net.tb
	tb.Helper()
	log, err := os.CreateTemp(ns.net.Dir, ns.Name+"-*.log")
	ns.must(err)
	defer func() { _ = log.Close() }()
	p := &Process{ns: ns, cmd: exec.Command(program, args...), log: log.Name(), ended: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr = log, log, dieWithParent()
	ns.must(ns.Do(p.cmd.Start))
	go func() {
		defer close(p.ended)
		_ = p.cmd.Wait() // Stop gives the status
	}()
	tb.Cleanup(func() {
		p.Stop(os.Kill)
		if tb.Failed() {
			output := p.Output()
			tb.Logf("%s at %s:\n%s", filepath.Base(program), ns.Name, output[max(0, len(output)-3000):])
		}
	})
	return p
}

// Confine has a command run in the namespace, whichever goroutine starts it, and die with the test.
func (ns *Namespace) Confine(cmd *exec.Cmd) {
	nsenter, err := exec.LookPath("nsenter")
	cmd.Args = append([]string{nsenter, "--net=" + pathOf(ns.file), cmd.Path}, cmd.Args[1:]...)
	cmd.Path, cmd.Err, cmd.SysProcAttr = nsenter, errors.Join(cmd.Err, err), dieWithParent()
}

// Output is all that it has printed.
func (p *Process) Output() string {
	text, _ := os.ReadFile(p.log) // Start made it
	return string(text)
}

// Stop sends a signal, waits for the end, and returns the exit status: -1 if
// the signal ended it.
func (p *Process) Stop(signal os.Signal) int {
	_ = p.cmd.Process.Signal(signal) // it may have ended already
	select {
	case <-p.ended:
	case <-time.After(15 * time.Second):
		p.ns.net.tb.Errorf("%s at %s ignored %v for 15 s", p.cmd.Path, p.ns.Name, signal)
		_ = p.cmd.Process.Kill()
		<-p.ended
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *Process) proc(file string) string {
	p.ns.net.tb.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.cmd.Process.Pid, file))
	p.ns.must(err)
	return string(text)
}

func (p *Process) number(text string) int64 {
	n, err := strconv.ParseInt(text, 10, 64)
	p.ns.must(err)
	return n
}

// CPU is the user and system time that it has used, to 10 ms.
func (p *Process) CPU() time.Duration {
	stat := p.proc("stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	return time.Duration(p.number(fields[11])+p.number(fields[12])) * 10 * time.Millisecond
}

// PeakMemory is the most bytes that it has had resident.
func (p *Process) PeakMemory() int64 {
	_, rest, _ := strings.Cut(p.proc("status"), "VmHWM:")
	kilobytes, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
	return p.number(kilobytes) << 10
}
