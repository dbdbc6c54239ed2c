package timetable

import (
	"testing"
	"testing/synctest"
	"time"

	"charms/protocol"
)

func TestTheServersClockIsFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := New()
		var asked *protocol.Clock
		table.Attach(func(body protocol.Body) { asked = body.(*protocol.Clock) })
		for _, c := range []struct {
			what                     string
			ahead, there, back, want time.Duration
		}{
			{"a first answer, however slow", time.Hour, 0, 2 * time.Second, time.Hour - time.Second},
			{"a quicker one", time.Hour, 10 * time.Millisecond, 10 * time.Millisecond, time.Hour},
			{"one that stood in a queue", time.Hour, 0, 2 * time.Second, time.Hour},
			{"a slow one from a clock that was set", -time.Hour, time.Second, time.Second, -time.Hour},
		} {
			table.ask()
			time.Sleep(c.there)
			asked.Now = protocol.InstantOf(time.Now().Add(c.ahead))
			time.Sleep(c.back)
			table.SetClock(asked)
			if got := time.Until(table.Now()); (got - c.want).Abs() > 2*time.Millisecond {
				t.Errorf("after %s, the server is taken to be %v ahead, want %v", c.what, got, c.want)
			}
		}
	})
}

func TestSavedEventsCountUntilTheServerHasSpoken(t *testing.T) {
	table, saved := New(), protocol.Timetable{Events: []protocol.TimetableEvent{{Title: "Second", Start: 2}, {Title: "First", Start: 1}}}
	table.Restore(saved)
	if got := table.Events(); len(got) != 2 || got[0].Title != "First" {
		t.Errorf("got %+v", got)
	}
	table.Set(protocol.Timetable{})
	table.Restore(saved)
	if got := table.Events(); len(got) > 0 {
		t.Errorf("cancelled events came back: %+v", got)
	}
}
