//go:build unix

package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

// asProgram makes the test binary a program that is slow to stop.
const asProgram = "CLI_TEST_AS_PROGRAM"

type slowGrammar struct {
	Common
	Wait   waitCommand   `cmd:""`
	Crash  crashCommand  `cmd:""`
	Hang   hangCommand   `cmd:""`
	Damage damageCommand `cmd:""`
}

type waitCommand struct{}

// Run stops once it has been told to, and its input has ended.
func (waitCommand) Run(ctx context.Context, out io.Writer) error {
	fmt.Fprintln(out, "running")
	<-ctx.Done()
	fmt.Fprintln(out, "stopping")
	_, err := io.Copy(io.Discard, os.Stdin)
	return err
}

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		Program{Name: "charms-test", Grammar: new(slowGrammar)}.Main()
	}
	m.Run()
}

func TestOneSignalStopsCleanlyAndASecondAtOnce(t *testing.T) {
	home(t)
	t.Setenv(asProgram, "1")
	for _, c := range []struct {
		signals []os.Signal
		status  int
	}{
		{[]os.Signal{syscall.SIGINT}, 0},
		{[]os.Signal{syscall.SIGTERM}, 0},
		{[]os.Signal{syscall.SIGINT, syscall.SIGINT}, statusInterrupted},
		{[]os.Signal{syscall.SIGTERM, syscall.SIGTERM}, statusInterrupted},
		{[]os.Signal{syscall.SIGTERM, syscall.SIGINT}, statusInterrupted},
	} {
		t.Run(fmt.Sprint(c.signals), func(t *testing.T) {
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // only ends a program that hangs
			defer cancel()
			program := exec.CommandContext(ctx, os.Args[0], "wait")
			input, err := program.StdinPipe()
			must(err)
			output, err := program.StdoutPipe()
			must(err)
			must(program.Start())

			lines := bufio.NewScanner(output)
			for i, want := range []string{"running", "stopping"} {
				if !lines.Scan() || lines.Text() != want {
					t.Errorf("it said %q, not %q", lines.Text(), want)
				}
				if i < len(c.signals) {
					must(program.Process.Signal(c.signals[i]))
				} else {
					must(input.Close())
				}
			}
			if err := program.Wait(); program.ProcessState.ExitCode() != c.status {
				t.Errorf("it ended with %v, want status %d", err, c.status)
			}
		})
	}
}
