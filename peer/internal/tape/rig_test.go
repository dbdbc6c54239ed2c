package tape

import (
	"bytes"
	"log/slog"
	"slices"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

// fataler is a testing.T or a rapid.T.
type fataler interface {
	Helper()
	Fatal(...any)
	Fatalf(string, ...any)
}

// epoch is the start of a slot.
const epoch protocol.Instant = 1_800_000_000_000

var testMedia = protocol.Media{Title: "Optics", Tracks: []protocol.Track{
	{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "H264", ClockRate: 90000}}},
	{Kind: "audio", Formats: []protocol.Format{{PayloadType: 0}}},
}}

var testLabel, _ = NewLabel("physics", testMedia)

func check(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(dir string, limit int64) *Store {
	return New(Config{Dir: dir, Limit: limit, Changed: func(Name, Slot, bool) {}, Log: slog.New(slog.DiscardHandler)})
}

// broadcast returns ten packets a second, two of video for each of sound. The nth is named n+1.
func broadcast(length time.Duration) (packets []Packet) {
	for n := range int(length / (100 * time.Millisecond)) {
		p := Packet{ID: stream.ID(n + 1), At: epoch + protocol.Instant(100*n), Data: bytes.Repeat([]byte{byte(n)}, 20+n%50)}
		if n%3 == 2 {
			p.Lane = stream.MediaLane(1)
		}
		if n%30 == 0 {
			p.Flags, p.Stuffing = Key, []byte{1, byte(n)}
		}
		packets = append(packets, p)
	}
	return packets
}

// heard returns the packets as a node with that clock files them, if it missed some.
func heard(packets []Packet, clock time.Duration, missed func(Packet) bool) (kept []Packet) {
	var linked [256]bool
	var last [256]Slot
	for _, p := range packets {
		if missed != nil && missed(p) {
			linked[p.Lane] = false
			continue
		}
		if p.At = p.At.Add(clock); !linked[p.Lane] {
			p.Flags |= Gap
		} else if last[p.Lane] < SlotOf(p.At)-1 {
			p.Flags |= Paused
		}
		kept, linked[p.Lane], last[p.Lane] = append(kept, p), true, SlotOf(p.At)
	}
	return kept
}

func between(from, to time.Duration) func(Packet) bool {
	return func(p Packet) bool { return p.At >= epoch.Add(from) && p.At < epoch.Add(to) }
}

func record(t fataler, s *Store, packets []Packet) *Store {
	t.Helper()
	for batch := range slices.Chunk(slices.Clone(packets), 5) {
		check(t, s.Append(testLabel, batch))
	}
	return s
}

func span(length time.Duration) Range {
	return RangeOf(protocol.Recording{Stream: "physics", Tracks: testLabel.Tape.Tracks, Start: epoch, End: epoch.Add(length)})
}

func readAll(t fataler, s *Store, r Range) (all []Packet) {
	t.Helper()
	for slot := r.First; slot <= r.Last; slot++ {
		packets, _, err := s.Read(r.Tape, slot)
		check(t, err)
		all = append(all, packets...)
	}
	return all
}

// copySlot fetches a slot, and returns how many bytes of packets that took.
func copySlot(t fataler, to, from *Store, slot Slot) int {
	t.Helper()
	excerpt, err := from.Excerpt(testLabel.Tape, slot)
	check(t, err)
	size, err := ListSize(excerpt)
	check(t, err)
	offer, err := ParseOffer(testLabel.Tape, slot, excerpt[:size])
	check(t, err)
	lacking, err := to.Lacking(offer)
	check(t, err)
	var data []byte
	for offset, size := range lacking {
		data = append(data, excerpt[offset:offset+size]...)
	}
	check(t, to.Splice(offer, data, slot.Start()))
	return len(data)
}

// mend fetches every doubtful slot, and returns the bytes.
func mend(t fataler, to, from *Store, r Range) (bytes int) {
	t.Helper()
	for slot := r.First; slot <= r.Last; slot++ {
		if to.Doubtful(r.Tape, slot) {
			bytes += copySlot(t, to, from, slot)
		}
	}
	return bytes
}

// wantLanes fails unless each lane has the wanted packets, with a Gap just where they have one.
func wantLanes(t fataler, got, want []Packet) {
	t.Helper()
	for lane := range stream.Lane(4) {
		other := func(p Packet) bool { return p.Lane != lane }
		g, w := slices.DeleteFunc(slices.Clone(got), other), slices.DeleteFunc(slices.Clone(want), other)
		for i := range min(len(g), len(w)) {
			if g[i].ID != w[i].ID || g[i].Flags&^Paused != w[i].Flags&^Paused || !bytes.Equal(g[i].Data, w[i].Data) || !bytes.Equal(g[i].Stuffing, w[i].Stuffing) {
				t.Fatalf("lane %d, packet %d: got name %d with flags %b, want %d with %b", lane, i, g[i].ID, g[i].Flags, w[i].ID, w[i].Flags)
			}
		}
		if len(g) != len(w) {
			t.Fatalf("lane %d has %d packets, want %d", lane, len(g), len(w))
		}
	}
}
