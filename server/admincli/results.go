package admincli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/alecthomas/kong"

	"charms/internal/cli"
	"charms/internal/logging"
	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/attendance"
	"charms/server/internal/readiness"
	"charms/server/internal/store"
)

// This file holds the commands that tell how an event will go, and how it went.

type eventReadiness struct {
	eventArgument
	Rate cli.Rate `placeholder:"RATE" help:"The stream's rate, such as 2M (default: the last that a dish heard)."`
}

func (c *eventReadiness) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		r, err := s.Readiness(ctx, c.ID, protocol.Rate(c.Rate))
		if err != nil {
			return err
		}
		if warn(program, r.Warnings...); flags.JSON {
			return printJSON(out, r)
		}
		assumed := ""
		if r.RateAssumed {
			assumed = ", assumed: give --rate"
		}
		fmt.Fprintf(out, "Ready:       %d of %d booked hosts\nRate:        %v%s\nUplinks:     %s\n",
			r.Count(readiness.Ready, readiness.LastResort), len(r.Hosts), r.Rate, assumed, r.Uplinks())
		if len(r.NotJoined) > 0 {
			fmt.Fprintf(out, "Not joined:  %s\n", logging.Escape(joined(r.NotJoined)))
		}
		fmt.Fprintln(out)
		return printTable(out, r.Hosts, "No host is booked.", "HOST VERDICT REASON", func(h readiness.Host) []any {
			return []any{h.Name, h.Verdict, h.Reason}
		})
	})
}

type eventRehearse struct {
	eventArgument
	Rate   cli.Rate     `placeholder:"RATE" help:"The rate of the test packets, such as 2M (default: the last that a dish heard)."`
	For    admin.Length `placeholder:"LENGTH" help:"How long it lasts, from 20s to 10m (default: 1m)."`
	NoWait bool         `help:"Return at once. \"event rehearsal\" shows the result."`
}

// rehearsalPatience is how long past its end a rehearsal is waited for.
const rehearsalPatience = 30 * time.Second

func (c *eventRehearse) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		r, err := s.Rehearse(ctx, actor, c.ID, protocol.Rate(c.Rate), time.Duration(c.For))
		if err != nil {
			return err
		}
		begun := fmt.Sprintf("Rehearsal %d sends test packets at %v for %.0f s.", r.ID, r.Rate, r.Seconds)
		if c.NoWait {
			return flags.say(out, r, "%s", begun)
		}
		fmt.Fprintln(program.Stderr, begun)
		for giveUp := time.Now().Add(r.Length + rehearsalPatience); !r.Over(); {
			if when.Sleep(ctx, time.Second) != nil {
				return cmp.Or(s.StopRehearsal(context.WithoutCancel(ctx), c.ID), errors.New("the rehearsal is stopped"))
			}
			if time.Now().After(giveUp) {
				return errors.New("the server has not finished the rehearsal: see whether it runs, with \"charms-server status\"")
			}
			if r, err = s.LastRehearsal(ctx, c.ID); err != nil {
				return err
			}
		}
		return flags.printRehearsal(out, r)
	})
}

type eventRehearsal struct {
	eventArgument
	Stop bool `help:"Stop it, if it still runs."`
}

func (c *eventRehearsal) Run(ctx context.Context, out io.Writer, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		if c.Stop {
			if err := s.StopRehearsal(ctx, c.ID); err != nil {
				return err
			}
		}
		r, err := s.LastRehearsal(ctx, c.ID)
		if err != nil {
			return err
		}
		return flags.printRehearsal(out, r)
	})
}

func (c *common) printRehearsal(out io.Writer, r admin.Rehearsal) error {
	if c.JSON {
		return printJSON(out, r)
	}
	state := map[store.RehearsalState]string{
		store.RehearsalAsked: "is about to begin", store.RehearsalRunning: "is running",
		store.RehearsalFinished: "has finished", store.RehearsalStopped: "was stopped: " + logging.Escape(r.Reason),
	}[r.State]
	fmt.Fprintf(out, "Rehearsal %d, at %v on %s, %s. Good: %d of %d hosts.\n\n", r.ID, r.Rate, local(r.Asked), state, r.Hosts.Count(attendance.Good), len(r.Hosts))
	return printTable(out, r.Hosts, "It has no results.", "HOST SECONDS QUALITY TROUBLE", func(a admin.Attendee) []any {
		return []any{a.Name, int(a.Received.Seconds()), a.Quality, a.Trouble}
	})
}

type eventReport struct {
	eventArgument
	CSV bool `name:"csv" help:"Print CSV for a spreadsheet."`
}

func (c *eventReport) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *eventCommands) error {
	if c.CSV && flags.JSON {
		return errors.New("give --csv or --json, not both")
	}
	return flags.with(ctx, func(s session) error {
		r, err := s.Report(ctx, c.ID)
		if err != nil {
			return err
		}
		switch warn(program, r.Warnings...); {
		case flags.JSON:
			return printJSON(out, r)
		case c.CSV:
			_, err := out.Write(r.CSV())
			return err
		}
		fmt.Fprintf(out, "Event %d, %q, from %s to %s. Minutes of each classroom:\n\n",
			r.Event.ID, r.Event.Title, inZone(r.Event.Start, r.Event.Zone), inZone(r.Event.End, r.Event.Zone))
		return printTable(out, r.Hosts, "No classroom was counted.", "CLASSROOM RECEIVED WATCHED QUALITY TROUBLE", func(a admin.Attendee) []any {
			return []any{a.Name, a.Minutes, a.Watched, a.Quality, a.Trouble}
		})
	})
}
