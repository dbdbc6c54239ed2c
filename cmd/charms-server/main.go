// Command charms-server runs and administers the server that decides which
// site feeds which classroom.
package main

import "charms/internal/cli"

const programName = "charms-server"

type grammar struct {
	cli.Common

	Serve serveCommand `cmd:"" help:"Run the server."`
	adminCommands
	Probe probeCommand `cmd:"" help:"Run a bandwidth server, which takes uplink probes off the server."`
	Demo  demoCommand  `cmd:"" help:"Show the whole system at work, on this machine alone."`
}

func program(g *grammar) cli.Program {
	return cli.Program{
		Name: programName,
		Description: "Decides which site feeds which classroom. To begin:\n\n" +
			"    charms-server demo\n" +
			"    charms-server serve --public-ip IP\n" +
			"    charms-server invite --role relayer",
		Grammar: g,
	}
}

func main() { program(new(grammar)).Main() }
