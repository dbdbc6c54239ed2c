package admincli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/alecthomas/kong"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/calendar"
	"charms/server/internal/store"
)

type eventCommands struct {
	common
	List      eventList      `cmd:"" default:"1" help:"List the events that are not over."`
	Schedule  eventSchedule  `cmd:"" help:"Put an event on the programme, once or repeating."`
	Edit      eventEdit      `cmd:"" help:"Change an event, or with --all its whole series."`
	Extend    eventExtend    `cmd:"" help:"Put an event's end off, also while it runs or just after."`
	Cancel    eventCancel    `cmd:"" help:"Take an event off the programme, or with --all its whole series."`
	Readiness eventReadiness `cmd:"" help:"Say which booked classrooms would not get an event, and why."`
	Rehearse  eventRehearse  `cmd:"" help:"Send test packets to an event's hosts, and report on each."`
	Rehearsal eventRehearsal `cmd:"" help:"Show an event's latest rehearsal, or stop it."`
	Report    eventReport    `cmd:"" help:"Show who received an event, and how well."`
	Calendar  eventCalendar  `cmd:"" help:"Print the programme as an iCalendar file."`
}

// eventArgument names the event that a command acts on.
type eventArgument struct {
	ID store.ScheduleID `arg:"" help:"The event's number in the list."`
}

type eventList struct {
	Past bool `help:"List the events that are over instead, the latest first."`
}

func (c *eventList) Run(ctx context.Context, out io.Writer, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		list := s.Events
		if c.Past {
			list = s.PastEvents
		}
		events, err := list(ctx)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, events)
		case c.Past:
			return printTable(out, events, "No event is over yet.", "ID START END STREAM TITLE", func(e store.Scheduled) []any {
				return []any{e.ID, local(e.Start), local(e.End), e.Stream, e.Title}
			})
		}
		nodes, err := s.store.Nodes(ctx)
		if err != nil {
			return err
		}
		return printTable(out, events, "No event is scheduled.", "ID START END STREAM HOSTS TITLE", func(e store.Scheduled) []any {
			return []any{e.ID, local(e.Start), local(e.End), e.Stream, len(e.Booked(nodes)), e.Title}
		})
	})
}

type eventSchedule struct {
	Stream      protocol.StreamName `arg:"" help:"The stream's name."`
	Start       string              `arg:"" help:"\"2030-03-01 09:00\" in the time zone, 2030-03-01T09:00:00+07:00, or now."`
	End         string              `arg:"" help:"A time like the start, or a length such as 90m."`
	Title       string              `placeholder:"TEXT" help:"Title on the programme (default: the stream's name)."`
	Description string              `placeholder:"TEXT" help:"Further text on the programme."`
	Book        []string            `placeholder:"NODE" sep:"none" help:"A host to match shortly before the start, by name or id:NUMBER; repeat for more."`
	Tag         []string            `placeholder:"TAG" sep:"none" help:"Book every node with this tag, also those that get it later; repeat for more."`
	Everyone    bool                `help:"Book every host and relayer."`
	Repeat      string              `placeholder:"RULE" help:"An iCalendar rule, such as 'FREQ=WEEKLY;COUNT=10'."`
	Zone        string              `placeholder:"ZONE" help:"The time zone, such as Europe/Rome (default: this machine's)."`
}

func (c *eventSchedule) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *eventCommands) error {
	request := admin.EventRequest{
		Title: c.Title, Description: c.Description, Stream: c.Stream,
		Tags: c.Tag, Everyone: c.Everyone, Repeat: c.Repeat, Zone: cmp.Or(c.Zone, calendar.MachineZone()),
	}
	times, err := readTimes(c.Start, c.End, c.Zone)
	if err != nil {
		return err
	}
	request.Start, request.End = times.Start, cmp.Or(times.End, times.Start.Add(times.Length))
	return flags.with(ctx, func(s session) error {
		if request.Hosts, err = s.findNodes(ctx, c.Book); err != nil {
			return err
		}
		event, err := s.ScheduleEvent(ctx, actor, request)
		if err != nil {
			return err
		}
		warn(program, event.Warnings...)
		return flags.say(out, event, "%s", savedWords(event))
	})
}

// readTimes returns a change with a Start, and an End or a Length, each if it is given. Without a zone it takes the machine's.
func readTimes(start, end, zoneName string) (c admin.EventChange, err error) {
	zone := time.Local
	if zoneName != "" {
		if zone, err = calendar.Zone(zoneName); err != nil {
			return c, err
		}
	}
	if start != "" {
		if c.Start, err = calendar.ParseTime(start, zone); err != nil {
			return c, err
		}
	}
	if length, notOne := time.ParseDuration(end); notOne == nil && length <= 0 {
		return c, errors.New("the event must end after it starts")
	} else if notOne == nil || end == "" {
		c.Length = length
	} else if c.End, err = calendar.ParseTime(end, zone); err != nil {
		return c, fmt.Errorf("%w; the end may also be a length, such as 90m or 48h", err)
	}
	return c, nil
}

func savedWords(e admin.Saved) string {
	words := fmt.Sprintf("Event %d, %q, runs from %s to %s. Booked hosts: %d.", e.ID, e.Title, inZone(e.Start, e.Zone), inZone(e.End, e.Zone), e.Booked)
	if e.Events > 1 {
		words += fmt.Sprintf(" That makes %d events, the last on %s.", e.Events, inZone(e.Last, e.Zone))
	}
	return words
}

type eventEdit struct {
	eventArgument
	All         bool                `help:"Change every event of its series that is not over."`
	Title       *string             `placeholder:"TEXT" help:"A new title."`
	Description *string             `placeholder:"TEXT" help:"A new description."`
	Stream      protocol.StreamName `placeholder:"NAME" help:"Another stream."`
	Start       string              `placeholder:"TIME" help:"A new start. The length stays, and with --all each event moves as far."`
	End         string              `placeholder:"TIME" help:"A new end, or a length such as 90m."`
	Book        []string            `placeholder:"NODE" sep:"none" help:"Replace the hosts booked by name; repeat for more, or give '' for none."`
	Tag         []string            `placeholder:"TAG" sep:"none" help:"Replace the booked tags; repeat for more, or give '' for none."`
	Everyone    *bool               `negatable:"" help:"Book every host and relayer, or no longer."`
	Repeat      *string             `placeholder:"RULE" help:"Replace the later events of its series by those of this rule, or with '' by none."`
	Zone        string              `placeholder:"ZONE" help:"The time zone of the times and the rule (default: the event's)."`
}

func (c *eventEdit) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		event, err := s.Event(ctx, c.ID)
		if err != nil {
			return err
		}
		change, err := readTimes(c.Start, c.End, cmp.Or(c.Zone, event.Zone))
		if err != nil {
			return err
		}
		change.Title, change.Description, change.Stream = c.Title, c.Description, c.Stream
		change.Everyone, change.Repeat, change.Zone = c.Everyone, c.Repeat, c.Zone
		if c.Tag != nil {
			change.Tags = &c.Tag
		}
		if c.Book != nil {
			hosts, err := s.findNodes(ctx, c.Book)
			if change.Hosts = &hosts; err != nil {
				return err
			}
		}
		if change == (admin.EventChange{}) {
			return errors.New("say what is to change, with a flag such as --title, --start or --end")
		}
		if change.All = c.All; event.Zone == "" {
			change.Zone = cmp.Or(c.Zone, calendar.MachineZone())
		}
		saved, err := s.EditEvent(ctx, actor, c.ID, change)
		if err != nil {
			return err
		}
		warn(program, saved.Warnings...)
		return flags.say(out, saved, "%s", savedWords(saved))
	})
}

type eventExtend struct {
	eventArgument
	By admin.Length `arg:"" help:"How much longer, such as 15m."`
}

func (c *eventExtend) Run(ctx context.Context, out io.Writer, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		event, err := s.ExtendEvent(ctx, actor, c.ID, time.Duration(c.By))
		if err != nil {
			return err
		}
		return flags.say(out, event, "Event %d, %q, now ends at %s.", event.ID, event.Title, inZone(event.End, event.Zone))
	})
}

type eventCancel struct {
	eventArgument
	All bool `help:"Cancel every event of its series that is not over."`
}

func (c *eventCancel) Run(ctx context.Context, out io.Writer, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		cancel, words := s.CancelEvent, "Event %d is cancelled."
		if c.All {
			cancel, words = s.CancelSeries, "The rest of the series of event %d is cancelled."
		}
		if err := cancel(ctx, actor, c.ID); err != nil {
			return err
		}
		return flags.done(out, words, c.ID)
	})
}

type eventCalendar struct{}

func (*eventCalendar) Run(ctx context.Context, out io.Writer, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		feed, err := s.Calendar(ctx)
		if err == nil {
			_, err = out.Write(feed)
		}
		return err
	})
}
