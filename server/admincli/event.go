package admincli

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/store"
)

type eventCommands struct {
	common
	List     eventList     `cmd:"" default:"1" help:"List the events that are not over."`
	Schedule eventSchedule `cmd:"" help:"Put an event on the programme."`
	Cancel   eventCancel   `cmd:"" help:"Take an event off the programme."`
}

type eventList struct{}

func (*eventList) Run(ctx context.Context, out io.Writer, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		events, err := s.Events(ctx)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, events)
		}
		return printTable(out, events, "No event is scheduled.", "ID START END STREAM HOSTS TITLE", func(e store.Scheduled) []any {
			return []any{e.ID, local(e.Start), local(e.End), e.Stream, len(e.Hosts), e.Title}
		})
	})
}

type eventSchedule struct {
	Stream      protocol.StreamName `arg:"" help:"The stream's name."`
	Start       string              `arg:"" help:"\"2030-03-01 09:00\" in this machine's time zone, 2030-03-01T09:00:00+07:00, or now."`
	End         string              `arg:"" help:"A time like the start, or a length such as 90m."`
	Title       string              `placeholder:"TEXT" help:"Title on the programme (default: the stream's name)."`
	Description string              `placeholder:"TEXT" help:"Further text on the programme."`
	Book        []string            `placeholder:"NODE" sep:"none" help:"A host to match shortly before the start, by name or id:NUMBER; repeat for more."`
}

func (c *eventSchedule) Run(ctx context.Context, out io.Writer, flags *eventCommands) (err error) {
	request := admin.EventRequest{Title: c.Title, Description: c.Description, Stream: c.Stream}
	if request.Start, err = parseTime(c.Start, time.Local); err != nil {
		return err
	}
	if length, notOne := time.ParseDuration(c.End); notOne == nil {
		request.End = request.Start.Add(length)
	} else if request.End, err = parseTime(c.End, time.Local); err != nil {
		return fmt.Errorf("%w; the end may also be a length, such as 90m or 48h", err)
	}
	return flags.with(ctx, func(s session) error {
		for _, name := range c.Book {
			node, err := s.FindNode(ctx, name)
			if err != nil {
				return err
			}
			request.Hosts = append(request.Hosts, node.ID)
		}
		event, err := s.ScheduleEvent(ctx, actor, request)
		if err != nil {
			return err
		}
		return flags.say(out, event, "Event %d, %q, runs from %s to %s. Booked hosts: %d.", event.ID, event.Title, local(event.Start), local(event.End), len(event.Hosts))
	})
}

// parseTime reads a time, which is in the given zone unless it names its offset.
func parseTime(text string, zone *time.Location) (time.Time, error) {
	value := strings.Replace(strings.ToUpper(strings.TrimSpace(text)), "T", " ", 1)
	if value == "NOW" {
		return time.Now(), nil
	}
	for _, layout := range []string{timeLayout, time.DateTime} {
		if t, err := time.Parse(layout+"Z07:00", value); err == nil {
			return t, nil
		}
		written, err := time.Parse(layout, value)
		if err != nil {
			continue
		}
		t, err := time.ParseInLocation(layout, value, zone)
		if err != nil || t.Format(layout) != written.Format(layout) {
			return time.Time{}, fmt.Errorf("the clocks here skip %q: choose a time before or after they change", text)
		}
		return t, nil
	}
	return time.Time{}, fmt.Errorf("%.40q is not a time: write \"2030-03-01 09:00\", 2030-03-01T09:00:00+07:00 or now", text)
}

type eventCancel struct {
	ID store.ScheduleID `arg:"" help:"The event's number in the list."`
}

func (c *eventCancel) Run(ctx context.Context, out io.Writer, flags *eventCommands) error {
	return flags.with(ctx, func(s session) error {
		if err := s.CancelEvent(ctx, actor, c.ID); err != nil {
			return err
		}
		return flags.done(out, "Event %d is cancelled.", c.ID)
	})
}
