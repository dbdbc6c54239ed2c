package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"charms/cmd/charms-peer/internal/service"
)

type serviceCommand struct {
	Install   installCommand    `cmd:"" help:"Run a host or a relayer whenever Windows runs, and start it now."`
	Uninstall uninstallCommand  `cmd:"" help:"Stop and remove the service. Its settings, identity and log stay."`
	Run       runServiceCommand `cmd:"" hidden:"" help:"What Windows starts."`
}

type installCommand struct {
	Command []string `arg:"" passthrough:"" help:"host or relayer, and its flags. Without flags, the service keeps those that it had."`

	// flags is the command's flags as a file, or nil.
	flags []byte
}

func (*installCommand) Help() string {
	return "In a terminal that runs as administrator:\n\n    charms-peer service install host --join INVITE"
}

func (c *installCommand) Validate() (err error) {
	if len(c.Command) == 0 || !slices.Contains([]string{"host", "relayer"}, c.Command[0]) {
		return errors.New("say what the service runs: host or relayer, followed by its flags")
	}
	if len(c.Command) == 1 {
		return nil
	}
	if c.flags, err = program(new(grammar)).FileFor(c.Command); err != nil {
		return err
	}
	if slices.ContainsFunc(c.Command, isStateFlag) {
		return errors.New("the service has a state folder of its own: leave out --state")
	}
	return nil
}

func isStateFlag(arg string) bool { return arg == "--state" || strings.HasPrefix(arg, "--state=") }

func (c *installCommand) Run(out io.Writer) error {
	home, err := service.Install([]string{"service", "run", c.Command[0]}, c.flags)
	if err == nil {
		_, err = fmt.Fprintf(out, "The service %s runs, and starts with Windows.\nIts flags are in %s, and its log is %s.\n",
			service.Name, home.Config(), home.Log())
	}
	return err
}

type uninstallCommand struct{}

func (uninstallCommand) Run(out io.Writer) error {
	home, err := service.Uninstall()
	if err == nil {
		_, err = fmt.Fprintf(out, "The service %s is removed. Its settings, identity and log stay in %s.\n", service.Name, home)
	}
	return err
}

type runServiceCommand struct {
	Command string `arg:""`
}

func (c runServiceCommand) Run() error {
	return service.Run(func(ctx context.Context, home service.Home, log io.Writer) int {
		peer := program(new(grammar))
		peer.Alone = true
		return peer.Run(ctx, []string{c.Command, "--config", home.Config(), "--state", home.State()}, log, log)
	})
}
