//go:build unix

package cli

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"

	"charms/internal/contain"
	"charms/internal/watchdog"
)

type crashCommand struct{}

func (crashCommand) Run() error {
	var table map[string]int
	table["lecture"]++ //nolint:staticcheck // the fault under test
	return nil
}

type hangCommand struct{}

func (hangCommand) Run(ctx context.Context) error {
	watchdog.Watch(ctx, "the engine", func() { <-ctx.Done() })
	<-ctx.Done()
	return nil
}

type damageCommand struct{}

// Run would survive its panic, had that left what is shared sound.
func (damageCommand) Run() error {
	_ = contain.Run(nil, "a request", crashCommand{}.Run)
	return contain.Run(nil, "a request", func() error {
		defer contain.Shared(func() error { return errors.New("a loop") })
		return crashCommand{}.Run()
	})
}

// The units do not restart after a usage error's status, which Go also gives a panic.
func TestACrashOrAHangEndsWithATraceAndUnlikeAUsageError(t *testing.T) {
	home(t)
	t.Setenv(asProgram, "1")
	t.Setenv("WATCHDOG_USEC", "200000")
	for command, says := range map[string]string{
		"crash": "crashCommand.Run", "hang": "the engine has hung",
		"damage": `(?s)"level":"ERROR".*panic: [^\n]*nil map[^\n]*\(a loop\).*crashCommand.Run`,
	} {
		program := exec.CommandContext(t.Context(), os.Args[0], command, "--log-format", "json")
		program.Dir = t.TempDir() // for a core file
		output, _ := program.CombinedOutput()
		if status := program.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGABRT || !regexp.MustCompile(says).Match(output) {
			t.Errorf("%s ended with %v:\n%.2000s", command, program.ProcessState, output)
		}
	}
}
