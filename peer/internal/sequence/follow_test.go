package sequence

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
)

var encoder, spare = netip.MustParseAddrPort("192.0.2.1:4000"), netip.MustParseAddrPort("192.0.2.2:4000")

func TestASpareEncoderIsUsedOnlyWhenTheOtherFails(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	var want []uint16
	for i := range uint16(400) {
		d.wait(10 * ms)
		if i >= 150 && i < 200 { // a fade silences both, and the spare is back first
			continue
		}
		d.pushFrom(spare, rtpPacket(7, 1000+i, 0, 's'))
		if i < 300 || i >= 350 { // it is not returned to
			d.pushFrom(encoder, rtpPacket(7, i, 0, 'e'))
		}
		if i == 0 || i >= 300 { // the spare was heard first, and gives way to the lower address
			want = append(want, 1000+i)
		}
		if i < 300 {
			want = append(want, i)
		}
	}
	var got []uint16
	for _, h := range d.heard {
		got = append(got, binary.BigEndian.Uint16(h.Data[2:]))
	}
	news := d.News()
	if !slices.Equal(got, want) || len(news) != 3 || news[1] != (News{Sender{spare, 7}, Sender{encoder, 7}, true}) {
		t.Errorf("got %v, and the news %v", got, news)
	}
}

func TestACopyOfTheStreamRepairsItAndTakesOverWithoutASeam(t *testing.T) {
	const step, count = 10 * ms, 400
	for _, lag := range []time.Duration{-200 * ms, 0, 50 * ms, 300 * ms} {
		d := newDish(rtpTrack("X", ""))
		packet := func(ssrc uint32, i int) []byte { return rtpPacket(ssrc, uint16(i), uint32(900*i), byte(i)) }
		for i := range count + 40 {
			if d.wait(step); i < 300 && (i < 100 || i%20 != 0) {
				d.pushFrom(encoder, packet(1, i))
			}
			if j := i - int(lag/step); j >= 30 && j < count {
				d.pushFrom(spare, packet(2, j))
			}
		}
		d.heard = d.PushControl(d.heard, []byte{0x80, 200, 0, 1, 0, 0, 0, 2}, d.now)
		for i, h := range d.heard[:len(d.heard)-1] {
			if h.Gap || !bytes.Equal(h.Data, packet(1, i)) {
				t.Fatalf("with a lag of %v, packet %d is %v, gap %v", lag, i, h.Data, h.Gap)
			}
		}
		if len(d.heard) != count+1 || RTCPSender(d.heard[count].Data) != 1 {
			t.Errorf("with a lag of %v: %d packets", lag, len(d.heard))
		}
	}
}

func TestACopyUnderTheSameAddressAndSSRCRepairsTheStream(t *testing.T) {
	const step, count, behind = 10 * ms, 300, 30
	d := newDish(rtpTrack("X", ""))
	packet := func(i int) []byte { return rtpPacket(1, uint16(i), uint32(900*i)) }
	for i := range count + behind {
		if d.wait(step); i < count && (i < 100 || i%50 > 5) {
			d.push(packet(i))
		}
		if i >= behind {
			d.push(packet(i - behind))
		}
	}
	if len(d.heard) != count || d.Stats().Missing > 0 {
		t.Errorf("%d packets: %+v", len(d.heard), d.Stats())
	}
}

func TestASpareThatStartsOnlyAfterTheFailureIsTold(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	d.pushFrom(encoder, rtpPacket(1, 1, 0))
	d.wait(3 * time.Second)
	d.pushFrom(spare, rtpPacket(2, 70, 0))
	if d.want(t, "1 | 70"); !slices.Equal(d.News(), []News{{Sender{spare, 2}, Sender{encoder, 1}, true}}) {
		t.Error("nothing is said")
	}
}

func TestOfTwoBareSendersOneIsFollowed(t *testing.T) {
	ts, _ := wrapped(100)
	other := transportStream(2, 700)
	d := newDish(bareTrack)
	for i := range 100 {
		d.wait(10 * ms)
		d.pushFrom(encoder, ts[i*1316:][:1316])
		d.pushFrom(spare, other[i*1316:][:1316])
	}
	d.wantWhole(t, ts)
}

func TestOtherPayloadsNeverEnterABareTrack(t *testing.T) {
	ts, datagrams := wrapped(100)
	d := newDish(bareTrack)
	for i := range 100 {
		d.wait(10 * ms)
		d.pushFrom(encoder, rtpPacket(1, uint16(i), 0, 's')) // the lower address, and the first to be heard
		d.pushFrom(encoder, make([]byte, 1316))
		d.pushFrom(spare, ts[i*1316:][:1316])
		d.pushFrom(spare, parityOf(datagrams, 0, 1, 5))
	}
	d.wantWhole(t, ts)
}

func TestASenderOfNothingButStuffingIsRelieved(t *testing.T) {
	ts, other := transportStream(1, 9000), transportStream(2, 9000)
	var m mpegtest.Muxer
	m.Plain(mpeg.NullPID, 7)
	for hollowFrom, want := range map[int]bool{200: true, 1000: false} {
		d := newDish(bareTrack)
		for i := range 1200 {
			d.wait(7 * ms)
			if i < hollowFrom {
				d.pushFrom(encoder, ts[i*1316:][:1316])
			} else {
				d.pushFrom(encoder, m.Bytes())
			}
			d.pushFrom(spare, other[i*1316:][:1316])
		}
		failed := slices.Contains(d.News(), News{Sender{Addr: spare}, Sender{Addr: encoder}, true})
		if last := d.heard[len(d.heard)-1]; failed != want || (d.now.Sub(last.At) < 100*ms) != want {
			t.Errorf("hollow from datagram %d: failed %v, and the last frame came %v ago", hollowFrom, failed, d.now.Sub(last.At))
		}
	}
}

func TestEveryTrackFollowsTheSameEncoder(t *testing.T) {
	for _, spareSSRC := range []uint32{1, 9} {
		d := newDish(rtpTrack("X", ""))
		for i := range uint16(20) {
			d.wait(10 * ms)
			d.pushFrom(spare, rtpPacket(spareSSRC, i, 0, 's'))
			d.pushFrom(encoder, rtpPacket(5, i, 0, 'e'))
		}
		if last := d.heard[len(d.heard)-1].Data; last[len(last)-1] != 'e' {
			t.Errorf("the spare with SSRC %d is followed", spareSSRC)
		}
	}
}

func TestAStandbysReportsStayOut(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	d.pushFrom(encoder, rtpPacket(1, 1, 0))
	d.pushFrom(spare, rtpPacket(2, 9, 0))
	if got := d.PushControl(nil, []byte{0x80, 200, 0, 1, 0, 0, 0, 2}, d.now); len(got) > 0 {
		t.Error("the report went on")
	}
}

func TestTwoSSRCsFromOneSocketSettleOnOne(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	for i := range uint16(4) {
		d.send(1, 10+i)
		d.send(2, 70+i)
	}
	d.want(t, "10 | 70 | 11 12 13")
}
