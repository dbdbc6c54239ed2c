package mpeg

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
)

func pmt(number uint16, streamType byte, pid PID) Section {
	return NewSection(TablePMT, number, 0, []byte{0xe0 | byte(pid>>8), byte(pid), 0xf0, 0, streamType, 0xe0 | byte(pid>>8), byte(pid), 0xf0, 0})
}

func filled(pid PID, start bool, counter byte, payload []byte) Packet {
	p := Packet(append([]byte{SyncByte, byte(pid >> 8), byte(pid), 0x10 | counter&0x0f}, payload...))
	if start {
		p[1] |= 0x40
	}
	return append(p, bytes.Repeat([]byte{stuffingByte}, PacketSize-len(p))...)
}

func TestSectionsMaySpanAndSharePackets(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		var all, got []byte
		var starts []int
		for i, size := range rapid.SliceOfN(rapid.IntRange(0, 500), 1, 8).Draw(t, "sizes") {
			starts, all = append(starts, len(all)), append(all, NewSection(TablePMT, uint16(i), 0, make([]byte, size))...)
		}
		var sections Sections
		for at, counter := 0, byte(0); at < len(all); counter++ {
			payload, room := []byte(nil), 184
			if i := slices.IndexFunc(starts, func(s int) bool { return s >= at && s < at+184 }); i >= 0 {
				room = 183
				if starts[i] < at+room {
					payload = []byte{byte(starts[i] - at)}
				}
			}
			end := min(at+room, len(all))
			sections.Add(filled(0x20, payload != nil, counter, append(payload, all[at:end]...)), func(s Section) { got = append(got, s...) })
			at = end
		}
		if !bytes.Equal(got, all) {
			t.Fatalf("got %d bytes of %d", len(got), len(all))
		}
	})
}

func TestTheProgrammeThatComesIsPicked(t *testing.T) {
	pat := NewSection(TablePAT, 1, 0, []byte{0, 1, 0xe0, 0x21, 0, 2, 0xe0, 0x22, 0, 3, 0xe0, 0x23, 0, 4, 0xe0, 0x23}).AppendPackets(nil, PATPID)
	round := slices.Concat(pat, pmt(2, 0x1b, 0x200).AppendPackets(nil, 0x22), filled(0x300, false, 0, nil), filled(0x400, false, 0, nil),
		filled(0x23, true, 0, slices.Concat([]byte{0}, pmt(3, 0x0f, 0x300), pmt(4, 0x24, 0x400))))
	var tables Tables
	add := func() {
		for p := range Packets(round) {
			tables.Add(p)
		}
	}
	add()
	if tables.Settled() {
		t.Error("settled before programme 1 had its turn")
	}
	add()
	if e := tables.Element(0x400); !tables.Settled() || tables.Programme().Number != 4 || e.Kind != KindVideo || e.Codec != H265 {
		t.Errorf("picked %+v", tables.Programme())
	}
	if n := testing.AllocsPerRun(10, add); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestThePickFollowsAReceiverThatIsTunedAnew(t *testing.T) {
	lists := slices.Concat(NewSection(TablePAT, 1, 0, []byte{0, 1, 0xe0, 0x21, 0, 2, 0xe0, 0x22}).AppendPackets(nil, PATPID),
		pmt(1, 0x1b, 0x100).AppendPackets(nil, 0x21), pmt(2, 0x1b, 0x200).AppendPackets(nil, 0x22))
	var tables Tables
	for _, step := range []struct {
		passed PID
		want   uint16
	}{{0x100, 1}, {0x200, 2}, {NullPID, 2}, {0x100, 1}} {
		for p := range Packets(bytes.Repeat(slices.Concat(lists, filled(step.passed, false, 0, nil)), 2*spellPATs)) {
			tables.Add(p)
		}
		if got := tables.Programme().Number; got != step.want {
			t.Errorf("with PID %#x, programme %d is picked", step.passed, got)
		}
	}
}

var (
	leads      = Picture{Begins: true}
	key        = Picture{Known: true, Key: true}
	needed     = Picture{Begins: true, Known: true}
	disposable = Picture{Begins: true, Known: true, Disposable: true}
)

type step struct {
	data string
	want Picture
}

func TestPicturesInRTP(t *testing.T) {
	for codec, steps := range map[Codec][]step{
		H264: {
			{"\x18\x00\x02\x67\x42\x00\x02\x68\xce", leads}, {"\x7c\x85\x88\x01", key}, {"\x7c\x45\x88", key},
			{"\x41\x9a\x01", needed}, {"\x41\x1a\x01", Picture{Known: true}},
			{"\x1c\x81\x9e\x01", disposable}, {"\x1c\x41\x9e", Picture{Known: true, Disposable: true}},
			{"\x06\x06\x01\xc4\x80", leads}, {"\x41\x9a\x01", key}, {"\x67\x42", leads}, {"\x41\x88\x01", key},
		},
		H265: {
			{"\x40\x01\x01", leads}, {"\x62\x01\x93\x80", key}, {"\x02\x01\x80", needed}, {"\x00\x01\x80", disposable},
			{"\x04\x02\x80", disposable}, {"\x00\x01\x80", needed}, // the layer above may refer to it
		},
		MPEG2: {
			{"\x00\x00\x00\x00\x00\x00\x01\xb3\x16\x01", leads}, {"\x00\x00\x00\x00\x00\x00\x01\x00\x00\x0f", key},
			{"\x00\x00\x00\x00\x00\x00\x01\x02\x11\x11", Picture{}},
			{"\x00\x00\x00\x00\x00\x00\x01\x00\x00\x17", needed}, {"\x00\x00\x00\x00\x00\x00\x01\x00\x00\x1f", disposable},
		},
	} {
		v := Video{Codec: codec}
		for i, s := range steps {
			payload := []byte(s.data)
			if got := v.RTP(payload); got != s.want {
				t.Errorf("%s, payload %d: got %+v, want %+v", codec, i, got, s.want)
			}
			spare := v
			if n := testing.AllocsPerRun(1, func() { spare.RTP(payload) }); n > 0 {
				t.Errorf("%s, payload %d: %v allocations", codec, i, n)
			}
		}
	}
}

func TestPicturesInAStreamCutAnywhere(t *testing.T) {
	const delimiter = "\x00\x00\x00\x01\x09\xf0\x00\x00\x01"
	steps := []step{
		{delimiter + "\x67\x42\x01\x00\x00\x01\x65\x88\x01\x00\x01\x07", Picture{Begins: true, Known: true, Key: true}},
		{delimiter + "\x41\x9a\x01\x01", needed},
		{delimiter + "\x01\x9e\x01\x00\x00\x03\x01", disposable},
		{delimiter + "\x06\x06\x01\xc4\x80\x00\x00\x01\x41\x9a\x01", Picture{Begins: true, Known: true, Key: true}},
	}
	property.Check(t, func(t *rapid.T) {
		v := Video{Codec: H264}
		for i, s := range steps {
			var got Picture
			for rest := []byte(s.data); len(rest) > 0; {
				n := rapid.IntRange(1, len(rest)).Draw(t, "size")
				p := v.Stream(rest[:n])
				got, rest = Picture{got.Begins || p.Begins, got.Known || p.Known, got.Key || p.Key, got.Disposable || p.Disposable}, rest[n:]
			}
			if got != s.want {
				t.Fatalf("picture %d: got %+v", i, got)
			}
		}
	})
}

func FuzzReaders(f *testing.F) {
	f.Add([]byte("\x00\x00\x01\xe0\x00\x00\x80\xc0\x0a"))
	f.Fuzz(func(_ *testing.T, data []byte) {
		data = data[:min(len(data), 160)]
		var tables Tables
		for p := range Packets(slices.Concat(NewSection(TablePAT, 1, 0, append([]byte{0, 1, 0xe0, 0x20}, data...)).AppendPackets(nil, PATPID),
			NewSection(TablePMT, 1, 0, data).AppendPackets(nil, 0x20), filled(0x20, true, 1, data))) {
			tables.Add(p)
			for _, codec := range []Codec{H264, H265, MPEG2, MPEG4} {
				v := Video{Codec: codec}
				v.TS(p)
				v.RTP(data)
			}
		}
	})
}
