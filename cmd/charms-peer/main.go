// Command charms-peer runs at a site: as a relayer where a satellite dish hears
// the lecture, and as a host in a classroom that has none.
package main

import "charms/internal/cli"

const programName = "charms-peer"

type grammar struct {
	cli.Common

	Host     hostCommand     `cmd:"" help:"Receive lectures for a classroom, and pass them on."`
	Relayer  relayerCommand  `cmd:"" help:"Publish what a satellite receiver or an encoder sends."`
	Netcheck netcheckCommand `cmd:"" help:"Tell what this network allows, and what to change."`
	Inspect  inspectCommand  `cmd:"" help:"Show what a source holds, without joining a server."`
	Service  serviceCommand  `cmd:"" help:"Install or remove the Windows service."`
}

func program(g *grammar) cli.Program {
	return cli.Program{
		Name: programName,
		Description: "Carries lectures from satellite dishes to classrooms. Ask the server's admin for an invite, then:\n\n" +
			"    charms-peer host --join INVITE\n" +
			"    charms-peer relayer --join INVITE --source lecture.sdp",
		Grammar: g,
	}
}

func main() { program(new(grammar)).Main() }
