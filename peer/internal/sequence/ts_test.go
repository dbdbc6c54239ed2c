package sequence

import (
	"bytes"
	"crypto/subtle"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
)

const tsSize = mpeg.PacketSize

var bareTrack = BareTS()

func transportStream(seed uint64, n int) []byte { return mpegtest.Lecture(seed, n) }

// wrapped returns a stream without null packets, and its datagrams in RTP.
func wrapped(n int) (ts []byte, datagrams [][]byte) {
	ts = mpegtest.WithoutNulls(transportStream(1, 20*n))[:n*7*tsSize]
	for data := range slices.Chunk(ts, 7*tsSize) {
		datagrams = append(datagrams, rtpPacket(1, uint16(65500+len(datagrams)), 0, data...))
	}
	return ts, datagrams
}

// wantWhole checks that all of a stream has been handed on, with no gap.
func (d *dish) wantWhole(t *testing.T, ts []byte) {
	t.Helper()
	d.wait(2 * maxRepairWait)
	var got []byte
	for _, h := range d.heard {
		got = append(got, h.Data...)
	}
	if !bytes.Equal(got, ts) || slices.ContainsFunc(d.heard[:len(d.heard)-2], func(h stream.Heard) bool { return h.Gap }) {
		t.Errorf("got %d bytes of %d, or a gap: %+v", len(got), len(ts), d.Stats())
	}
}

func TestTheBytesDecideTheFormButNotTheMedia(t *testing.T) {
	ts, datagrams := wrapped(30)
	d := newDish(bareTrack)
	for i, data := range datagrams[:10] {
		d.push(data)
		d.push(ts[i*1316:][:1316])                    // a stray, while RTP flows
		d.push(append([]byte{0x80, 97}, data[2:]...)) // another payload type
	}
	if d.wantWhole(t, ts[:10*1316]); d.Form() != FormTSInRTP {
		t.Errorf("the form is %v", d.Form())
	}
	d.heard = nil
	for data := range slices.Chunk(ts[10*1316:], 1316) {
		d.push(data)
		d.push(datagrams[0])
	}
	if track, changed := d.Description(); changed || !track.Bare || d.Form() != FormBare || !d.heard[0].Gap {
		t.Errorf("%v, described as %+v", d.Form(), track)
	}
	d.heard[0].Gap = false
	d.wantWhole(t, ts[10*1316:])
}

func parityOf(datagrams [][]byte, first, offset, count int) []byte {
	sum := make([]byte, parityHeader+7*tsSize)
	copy(sum, datagrams[first][2:4])
	binary.BigEndian.PutUint16(sum[2:], uint16(count%2*7*tsSize))
	sum[4], sum[13], sum[14] = 0x80, byte(offset), byte(count)
	for i := range count {
		subtle.XORBytes(sum[parityHeader:], sum[parityHeader:], datagrams[first+i*offset][rtpHeaderSize:])
	}
	p := rtpPacket(0, uint16(first), 0, sum...)
	p[1] = 97
	return p
}

func TestParityRepairsRowsColumnsAndBoth(t *testing.T) {
	const columns, rows, matrix = 5, 4, 20
	ts, datagrams := wrapped(10 * matrix)
	for name, lost := range map[string][]int{
		"single":               {63, 71, 119},
		"a burst":              {82, 83, 84, 85, 86},
		"both ways, in a turn": {100, 101, 106, 107},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDish(rtpTrack("MP2T", ""))
			for i, data := range datagrams {
				if d.wait(8 * ms); !slices.Contains(lost, i) {
					d.push(data)
				}
				if i%columns == columns-1 { // on the media's port
					d.push(parityOf(datagrams, i+1-columns, 1, columns))
				}
				if i >= matrix && i%rows == 0 { // spread over the next matrix
					d.heard = d.PushParity(d.heard, parityOf(datagrams, i/matrix*matrix-matrix+i%matrix/rows, columns, rows), netip.AddrPort{}, d.now)
				}
			}
			d.push(datagrams[lost[len(lost)-1]]) // it was only late
			if d.wantWhole(t, ts); d.Stats().Repaired != int64(len(lost)) {
				t.Errorf("%+v", d.Stats())
			}
		})
	}
}

func TestALossBeyondParityIsNotWaitedFor(t *testing.T) {
	_, datagrams := wrapped(60)
	d := newDish(rtpTrack("MP2T", ""))
	for i, data := range datagrams[:40] {
		d.wait(20 * ms)
		if d.push(data); i%5 == 4 {
			d.push(parityOf(datagrams, i-4, 1, 5))
		}
	}
	d.push(datagrams[50])
	d.push(datagrams[51])
	if d.wait(minHold); d.Stats().Missing != 10 {
		t.Errorf("%+v", d.Stats())
	}
}

func TestSniff(t *testing.T) {
	ts := transportStream(1, 100)
	for want, datagrams := range map[Form][][]byte{
		FormBare:    {ts[:188], ts[:1316], ts[1472:][:1472]},
		FormTSInRTP: {rtpPacket(1, 1, 1, ts[:188]...), rtpPacket(1, 1, 1, ts[:1316]...)},
		FormRTP:     {rtpPacket(1, 1, 1), rtpPacket(1, 1, 1, bytes.Repeat([]byte{mpeg.SyncByte}, 1316)...)},
		FormUnknown: {nil, []byte("Good morning"), make([]byte, 1316), {0x80, 200, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0}},
	} {
		for i, data := range datagrams {
			if got := Sniff(data); got != want {
				t.Errorf("datagram %d of form %d: got %d", i, want, got)
			}
		}
	}
}

func TestBareTSThatIsCutAnywhereMayBeginLikeRTP(t *testing.T) {
	const size = 1472 // ffmpeg's
	ts, _ := wrapped(184)
	for at := 10 * size; at < len(ts); at += size {
		if at%tsSize > 60 && at%tsSize < tsSize-2 && mpeg.Packet(ts[at-at%tsSize:]).PID() == mpegtest.VideoPID {
			copy(ts[at:], []byte{0x80, 33})
		}
	}
	d := newDish(bareTrack)
	for data := range slices.Chunk(ts, size) {
		d.wait(8 * ms)
		d.push(data)
	}
	d.wantWhole(t, ts)
}

func TestWhatIsDeclaredBesideTSStaysOutThoughItComesFirst(t *testing.T) {
	ts, datagrams := wrapped(30)
	track := rtpTrack("MP2T", "")
	track.Formats = append(track.Formats, sdp.NewFormat(97, "ulpfec/90000", ""))
	d := newDish(track)
	for _, data := range datagrams {
		d.push([]byte{0x80, 97, 20: 0})
		d.push(data)
	}
	d.wantWhole(t, ts)
}
