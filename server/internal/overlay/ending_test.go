package overlay

import (
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

func TestWhatBringsAnEndedStreamBack(t *testing.T) {
	for name, c := range map[string]struct {
		then func(w *world, dish *peer)
		back bool
	}{
		"the dish reconnects": {func(w *world, dish *peer) { dish.hangUp(); w.run(time.Minute); dish.connect() }, false},
		"the server restarts": {func(w *world, dish *peer) { w.bootAlone(); dish.connect() }, false},
		"a day passes":        {func(w *world, dish *peer) { w.run(24 * time.Hour); dish.hangUp(); w.run(time.Second); dish.connect() }, false},
		"the dish is restarted": {func(w *world, dish *peer) {
			dish.say(&protocol.Leave{})
			w.run(time.Second)
			dish.hangUp()
			w.run(time.Second)
			dish.connect()
		}, true},
		"the dish is off overnight": {func(w *world, dish *peer) { dish.hangUp(); w.run(12 * time.Hour); dish.connect() }, true},
		"the dish crashes, and hears it anew": {func(w *world, dish *peer) {
			dish.hangUp()
			w.run(time.Second)
			dish.rate = 0
			dish.connect()
			dish.rate = mega
			dish.say(dish.offer())
		}, true},
		"an admin resumes it": {func(w *world, dish *peer) { w.bootAlone(); w.o.ResumeStream(w.now, lecture); dish.connect() }, true},
	} {
		for _, awaited := range []bool{false, true} {
			w := newWorld(t)
			dish := w.dish()
			w.joined(func(p *peer) { p.wants = awaited })
			w.o.EndStream(w.now, lecture)
			w.run(time.Second)
			c.then(w, dish)
			w.run(time.Second)
			if room := w.joined(); room.playing() != c.back {
				t.Errorf("%s, with a host waiting %v: playing is %v", name, awaited, room.playing())
			}
		}
	}
}

func TestAnEventDoesNotUndoItsOwnEndingAfterARestart(t *testing.T) {
	w := newWorld(t)
	dish := w.dish()
	events := []live.Booking{
		{ID: 1, Stream: lecture, Start: w.now, End: w.now.Add(time.Hour)},
		{ID: 2, Stream: lecture, Start: w.now.Add(2 * time.Hour), End: w.now.Add(3 * time.Hour)},
	}
	w.run(time.Second)
	w.o.ScheduleChanged(w.now, events)
	w.o.EndStream(w.now, lecture)
	w.bootAlone()
	w.o.ScheduleChanged(w.now, events)
	dish.connect()
	room := w.joined()
	if room.playing() {
		t.Error("the stream came back")
	}
	if w.run(2 * time.Hour); !room.playing() {
		t.Error("the next event did not bring it back")
	}
}

func TestAJumpOfTheClockEndsNoStreamAndLosesNoEvent(t *testing.T) {
	const day = 24 * time.Hour
	for name, wrongFor := range map[string]time.Duration{"briefly": time.Minute, "past the event's end": 2 * time.Hour} {
		w := newWorld(t)
		w.dish()
		room, booked := w.joined(noRelay), w.joined(func(p *peer) { p.wants = false })
		event := live.Booking{ID: 1, Stream: lecture, Start: w.now.Add(day), End: w.now.Add(day + time.Hour), Hosts: []protocol.NodeID{booked.ID}}
		set := func(skew time.Duration) {
			var events []live.Booking
			if w.skew = skew; w.now.Add(skew).Before(event.End) {
				events = append(events, event)
			}
			w.o.ScheduleChanged(w.now, events)
		}
		set(0)
		set(day + 10*time.Minute)
		w.run(wrongFor)
		set(0)
		if w.run(3 * time.Hour); !room.playing() || booked.wants || w.count(live.EventOffAir) > 0 {
			t.Fatalf("%s: the host was told %q; the booked one is subscribed: %v", name, room.waiting, booked.wants)
		}
		if w.run(event.Start.Sub(w.now)); !booked.playing() {
			t.Errorf("%s: the booking was lost", name)
		}
		if w.run(time.Hour + time.Second); room.playing() {
			t.Errorf("%s: the event did not end", name)
		}
	}
}

func TestAJumpOfTheClockDoesNotCutAnEventShort(t *testing.T) {
	for _, skew := range []time.Duration{-48 * time.Hour, -time.Minute, 48 * time.Hour} {
		w := newWorld(t)
		w.dish()
		booked := w.joined(func(p *peer) { p.wants = false })
		w.o.ScheduleChanged(w.now, []live.Booking{{ID: 1, Stream: lecture, Start: w.now, End: w.now.Add(time.Hour), Hosts: []protocol.NodeID{booked.ID}}})
		w.skew = skew
		if w.run(59 * time.Minute); !booked.playing() {
			t.Errorf("%v: the event was cut short", skew)
		}
		if w.run(3 * time.Minute); booked.wants {
			t.Errorf("%v: the host is still subscribed", skew)
		}
	}
}
