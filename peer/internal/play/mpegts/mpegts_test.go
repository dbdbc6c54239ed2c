package mpegts

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
)

// packet pads a payload with an adaptation field.
func packet(pid uint16, start bool, counter byte, payload ...byte) []byte {
	p := []byte{syncByte, byte(pid >> 8), byte(pid), 0x30 | counter, byte(PacketSize - 5 - len(payload))}
	if start {
		p[1] |= 0x40
	}
	return slices.Concat(p, make([]byte, p[4]), payload)
}

func table(pid uint16, id byte, body ...byte) []byte { return tableOf(1, pid, id, body...) }

func tableOf(programme byte, pid uint16, id byte, body ...byte) []byte {
	data := append([]byte{id, 0xb0, byte(9 + len(body)), 0, programme, 0xc1, 0, 0}, body...)
	return packet(pid, true, 0, append([]byte{0}, binary.BigEndian.AppendUint32(data, mpeg.Checksum(data))...)...)
}

func pes(counter byte, stamp int64, data ...byte) []byte {
	head := []byte{0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5, byte(stamp >> 30 << 1), byte(stamp >> 22), byte(stamp >> 15 << 1), byte(stamp >> 7), byte(stamp << 1)}
	return packet(0x100, true, counter, append(head, data...)...)
}

var programme = slices.Concat(table(0, 0, 0, 0, 0xe0, 0x10, 0, 1, 0xe0, 0x20), table(0x20, 2, 0xe1, 0, 0xf0, 0, 0x1b, 0xe1, 0, 0xf0, 0))

func TestPacketsAreFoundInDatagramsOfAnySize(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		sent, padding := make([]byte, rapid.IntRange(0, 187).Draw(t, "junk")), rapid.SampledFrom([]int{0, 4, 16}).Draw(t, "padding")
		var want, got []byte
		for i := range byte(16) {
			want, sent = append(want, pes(i, 0, i)...), slices.Concat(sent, pes(i, 0, i), make([]byte, padding))
		}
		u := Unpacker{Bare: true}
		for len(sent) > 0 {
			n := rapid.IntRange(1, len(sent)).Draw(t, "size")
			got, sent = append(got, u.Unpack(stream.Packet{Data: sent[:n]})...), sent[n:]
		}
		if !bytes.HasPrefix(want, got) || len(got) < len(want)-PacketSize {
			t.Fatalf("got %d bytes of %d, or others", len(got), len(want))
		}
	})
}

func TestOpenerSendsTablesFirstButDoesNotWaitForEver(t *testing.T) {
	var o, tableless Opener
	now, key := time.Now(), pes(0, 0, 1)
	if got := append(o.Pass(key, now), o.Pass(programme, now)...); !bytes.Equal(got, slices.Concat(programme, key, programme)) {
		t.Errorf("got %d packets, or in another order", len(got)/PacketSize)
	}
	if got := append(tableless.Pass(key, now), tableless.Pass(key, now.Add(maxHold))...); len(got) != 2*PacketSize {
		t.Errorf("without tables got %d bytes", len(got))
	}
}

func demux(packets []byte) (all []PES) {
	d := Demuxer{Choose: func(elements []Element) map[mpeg.PID]func(PES) {
		receivers := map[mpeg.PID]func(PES){}
		for _, e := range elements {
			if _, registered := e.Descriptor(5); registered {
				continue
			}
			receivers[e.PID] = func(p PES) { p.Data = bytes.Clone(p.Data); all = append(all, p) }
		}
		return receivers
	}}
	d.Write(packets, time.Time{})
	return all
}

func TestDemuxerUnwrapsTimeAndTellsLossFromWhatTheStandardAllows(t *testing.T) {
	first, more, spliced, long := pes(0, 1<<33-90000, 'a'), packet(0x100, false, 1, 'b'), pes(9, 90000, 'd'), pes(0, 0, 'e')[PacketSize-15:]
	spliced[5] = 0x80 // the discontinuity indicator
	all := demux(slices.Concat(programme, first, first, more, more, packet(0x100, false, 3, 'x'), pes(4, 90000, 'c'), spliced,
		packet(0x100, true, 10, long[:7]...), packet(0x100, false, 11, long[7:]...)))
	got := ""
	for _, part := range all {
		if part.Gap {
			got += " "
		}
		got += string(part.Data)
	}
	if got != "ab cde" || all[2].Time-all[0].Time != 2*time.Second {
		t.Errorf("got %+v", all)
	}
}

func TestAnotherProgrammeMayShareTheTablesPID(t *testing.T) {
	other := tableOf(2, 0x20, 2, 0xe2, 0, 0xf0, 0, 0x1b, 0xe2, 0, 0xf0, 0)
	if all := demux(slices.Concat(programme, pes(0, 0, 'a'), other, pes(1, 0, 'b'), pes(2, 0))); len(all) != 3 {
		t.Errorf("got %+v", all)
	}
}

func FuzzDemuxer(f *testing.F) {
	f.Add([]byte{0xe1, 0, 0xf0, 0, 6, 0xe1, 0, 0xf0, 3, 5, 1, 'O'}, slices.Concat(pes(0, 1, 2), pes(1, 3, 4)))
	f.Fuzz(func(t *testing.T, pmt, data []byte) {
		data = slices.Concat(programme, table(0x20, 2, pmt[:min(len(pmt), 160)]...), data)
		packets := new(Opener).Pass((&Unpacker{Bare: true}).Unpack(stream.Packet{Data: data}), time.Time{})
		if !aligned(packets) {
			t.Fatal("the packets are not whole")
		}
		demux(packets)
	})
}
