// Package cli is what the two programs share on the outside: flags that may
// also come from a variable or a file, logs, signals and exit statuses.
//
//	flag ─► CHARMS_ variable ─► [command] table ─► top of the file ─► default
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"charms/internal/logging"
	"charms/internal/version"
	"charms/internal/watchdog"
)

// The exit statuses, besides 0.
const (
	statusFailed      = 1
	statusUsage       = 2
	statusInterrupted = 130
)

// Common holds the flags of every command. A program's grammar embeds it.
type Common struct {
	Config    string           `placeholder:"FILE" help:"TOML file of flags (default: ${config})."`
	LogLevel  slog.Level       `placeholder:"LEVEL" help:"Least to log: debug, info, warn or error (default: info)."`
	LogFormat string           `enum:"text,json" default:"text" help:"Log as text or json."`
	Version   kong.VersionFlag `help:"Name this build."`

	// warnings wait here until there is a log.
	warnings []string
}

func (c *Common) common() *Common { return c }

// Grammar is a pointer to a kong grammar that embeds Common. The Run methods of
// its commands may take a context.Context, a *slog.Logger, and an io.Writer for
// what they print.
type Grammar interface{ common() *Common }

// Program describes one of the programs.
type Program struct {
	// Name is "charms-" and the name of its usual file, without ".toml".
	Name        string
	Description string
	Grammar     Grammar
	// Alone is set where the program has the process to itself. Its log then
	// also takes what libraries, and parts without a log of their own, have to say.
	Alone bool
}

// Main runs the command line and exits. The first signal ends the command's
// context, and a second one ends the program at once.
func (p Program) Main() {
	if runtime.GOOS != "windows" {
		// Go would end a crash with statusUsage, after which no service is
		// restarted. This way it prints every goroutine, and dies of SIGABRT.
		debug.SetTraceback("crash")
	}
	ctx, stop := context.WithCancel(watchdog.FromEnvironment().Start(context.Background()))
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	go func() {
		<-signals
		stop()
		<-signals
		os.Exit(statusInterrupted)
	}()
	p.Alone = true
	os.Exit(p.Run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// Run runs a command line, and returns its exit status.
func (p Program) Run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	command, err := p.Parse(args, stdout, stderr)
	if err != nil {
		fmt.Fprintf(stderr, "%s: %s\n", p.Name, logging.Escape(err.Error()))
		return statusUsage
	}
	if command == nil {
		return 0
	}
	common := p.Grammar.common()
	json := common.LogFormat == "json"
	log := logging.New(stderr, common.LogLevel, json)
	if p.Alone {
		slog.SetDefault(log)
	}
	for _, warning := range common.warnings {
		log.Warn(warning)
	}
	command.BindTo(ctx, (*context.Context)(nil))
	command.BindTo(stdout, (*io.Writer)(nil))
	switch err := command.Run(log); {
	case err == nil:
		return 0
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		return statusInterrupted
	case json:
		log.Error(err.Error())
	default:
		fmt.Fprintf(stderr, "%s: %s\n", p.Name, indented(err.Error()))
	}
	return statusFailed
}

// indented keeps an error's further lines, but none can pass for a log record.
func indented(text string) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	for i, line := range lines {
		lines[i] = logging.Escape(line)
	}
	return strings.Join(lines, "\n  ")
}

// Parse fills the Grammar. It returns no command if it has printed help or the version.
func (p Program) Parse(args []string, stdout, stderr io.Writer) (*kong.Context, error) {
	if len(args) == 0 {
		args = []string{"--help"}
	}
	usual := usualFiles(strings.TrimPrefix(p.Name, "charms-") + ".toml")
	found := &settings{usual: usual}
	printed := false
	parser, err := kong.New(p.Grammar,
		kong.Name(p.Name),
		kong.Description(p.Description+"\n\nAny flag can also come from a variable or the TOML file: "+
			`--log-level is CHARMS_LOG_LEVEL, or log-level = "debug".`),
		kong.Vars{"version": p.Name + " " + version.String(), "config": strings.Join(usual, ", or ")},
		kong.Writers(stdout, stderr),
		kong.Exit(func(int) { printed = true }),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true, WrapUpperBound: 110}),
		kong.Resolvers(found),
	)
	if err != nil {
		return nil, err
	}
	command, err := parser.Parse(rejoinInvite(args))
	switch {
	case printed:
		return nil, nil
	case found.err != nil:
		return nil, found.err
	case err != nil:
		return nil, fmt.Errorf("%s (see %s --help)", hideInvites(err.Error()), helpPath(p.Name, err))
	}
	common := p.Grammar.common()
	common.warnings = mistypedVariables(command.Model)
	if found.file != nil && found.file.warning != "" {
		common.warnings = append(common.warnings, found.file.warning)
	}
	return command, nil
}

func helpPath(program string, err error) string {
	if parse, ok := errors.AsType[*kong.ParseError](err); ok && parse.Context != nil && parse.Context.Selected() != nil {
		return program + " " + parse.Context.Selected().Path()
	}
	return program
}
