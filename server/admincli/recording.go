package admincli

import (
	"context"
	"fmt"
	"io"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

type recordingCommands struct {
	common
	List      recordingList      `cmd:"" help:"List the recordings that nodes hold."`
	Show      recordingShow      `cmd:"" help:"Say which nodes hold a recording, and which hold it whole."`
	Forbid    recordingForbid    `cmd:"" help:"Forbid keeping a stream or an event. Nodes delete what they hold of it."`
	Allow     recordingAllow     `cmd:"" help:"Allow keeping a stream or an event again."`
	Forbidden recordingForbidden `cmd:"" help:"List what may not be kept."`
}

type recordingList struct{}

func (*recordingList) Run(ctx context.Context, out io.Writer, flags *recordingCommands) error {
	return flags.with(ctx, func(s session) error {
		recordings, err := s.Recordings(ctx)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, recordings)
		}
		return printTable(out, recordings, "No node holds a recording.", "ID STREAM START LENGTH STATE WHOLE PARTIAL TITLE", func(r store.Recording) []any {
			state := "recording"
			if r.Ended {
				state = "ended"
			}
			return []any{r.ID, r.Stream, local(r.Start), r.End.Sub(r.Start).Round(time.Second), state, r.Whole, r.Partial, r.Title}
		})
	})
}

type recordingShow struct {
	ID protocol.RecordingID `arg:"" help:"The recording's ID, from the list."`
}

func (c *recordingShow) Run(ctx context.Context, out io.Writer, flags *recordingCommands) error {
	return flags.with(ctx, func(s session) error {
		r, err := s.Recording(ctx, c.ID)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, r)
		}
		return printTable(out, r.Holders, "No node holds it.", "NODE HOLDS LENGTH", func(h store.Holding) []any {
			holds := "part"
			if h.Whole {
				holds = "whole"
			}
			return []any{h.Name, holds, time.Duration(h.Seconds) * time.Second}
		})
	})
}

// keptThing is a stream or an event.
type keptThing struct {
	Stream protocol.StreamName `placeholder:"NAME" help:"A stream: all that is ever sent under this name."`
	Event  store.ScheduleID    `placeholder:"ID" help:"One event, by its number."`
}

func (t keptThing) set(ctx context.Context, out io.Writer, flags *recordingCommands, allowed bool, outcome string) error {
	return flags.with(ctx, func(s session) error {
		if err := s.SetKeeping(ctx, actor, store.Prohibition{Stream: t.Stream, Event: t.Event}, allowed); err != nil {
			return err
		}
		what := fmt.Sprintf("The stream %q", t.Stream)
		if t.Event != 0 {
			what = fmt.Sprint("Event ", t.Event)
		}
		return flags.done(out, "%s %s.", what, outcome)
	})
}

type recordingForbid struct{ keptThing }

func (c *recordingForbid) Run(ctx context.Context, out io.Writer, flags *recordingCommands) error {
	return c.set(ctx, out, flags, false, "may not be kept, and nodes delete what they hold of it")
}

type recordingAllow struct{ keptThing }

func (c *recordingAllow) Run(ctx context.Context, out io.Writer, flags *recordingCommands) error {
	return c.set(ctx, out, flags, true, "may be kept")
}

type recordingForbidden struct{}

func (*recordingForbidden) Run(ctx context.Context, out io.Writer, flags *recordingCommands) error {
	return flags.with(ctx, func(s session) error {
		rules, err := s.Prohibitions(ctx)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, rules)
		}
		return printTable(out, rules, "Everything may be kept.", "STREAM EVENT TITLE", func(p store.Prohibition) []any {
			if p.Event == 0 {
				return []any{p.Stream, "all", ""}
			}
			return []any{p.Stream, p.Event, p.Title}
		})
	})
}
