package ingest

import (
	"encoding/json"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
)

func TestInspectAFile(t *testing.T) {
	got, err := Inspect(t.Context(), InspectConfig{Source: sdpFile(t, `s=Chemistry
c=IN IP4 232.1.1.1/4
m=video 5004 RTP/AVP 96
a=rtpmap:96 H264/90000
a=source-filter: incl IN IP4 * 192.0.2.1
m=video 1234 udp mpeg
m=application 9 udp slides
`)})
	if err != nil {
		t.Fatal(err)
	}
	const wantText = `Chemistry, offered as "lecture"
  track 1: video, H264, in RTP, at 232.1.1.1:5004, only from 192.0.2.1
  track 2: video, bare MPEG-TS, at 232.1.1.1:1234
warning: line 7 ("m=application 9 udp slides"): the track is neither RTP nor MPEG-TS over UDP; this track is left out`
	if got.String() != wantText {
		t.Errorf("got\n%s", got)
	}
	got.Warnings = nil
	const wantJSON = `{"name":"Chemistry","stream":"lecture","media":[` +
		`{"kind":"video","address":"232.1.1.1","port":5004,"rtp":true,"sources":["192.0.2.1"],"codecs":["H264"]},` +
		`{"kind":"video","address":"232.1.1.1","port":1234,"rtp":false,"sources":[],"codecs":[]}]}`
	if data, err := json.Marshal(got); string(data) != wantJSON {
		t.Errorf("got %s, %v", data, err)
	}
}

// listenTo inspects a location for 3 s, while send runs.
func (s site) listenTo(location string, send func()) (Inspection, error) {
	warnings := new(warningLog)
	source, err := Open(Config{Location: location, Network: s.machine, Log: slog.New(warnings)})
	if err != nil {
		s.t.Fatal(err)
	}
	time.AfterFunc(time.Millisecond, send)
	return source.inspect(s.t.Context(), defaultListen, warnings)
}

func TestInspectListens(t *testing.T) {
	simulate(t, "rate and loss", func(t *testing.T, s site) {
		got, err := s.listenTo(sdpFile(t, twoTracks), func() {
			for i := range 201 {
				if i%50 != 25 {
					s.machine.Dish(5004, rtpPacket(96, i, make([]byte, 988)...))
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
		if text := got.String(); err != nil || !strings.Contains(text, "788 kbit/s, 197 packets, 4 lost (2.0%)") || !strings.HasSuffix(text, "nothing arrived") {
			t.Errorf("got %v\n%s", err, text)
		}
	})
	simulate(t, "programmes and faults", func(t *testing.T, s site) {
		scrambled := mpegtest.Rewrite(mpegtest.Lecture(1, 2800), func(p mpeg.Packet) []byte {
			if p.PID() == mpegtest.VideoPID {
				p[3] |= 0x80
			}
			return p
		})
		got, err := s.listenTo("udp://@:1234", func() {
			for data := range slices.Chunk(scrambled, 1316) {
				s.machine.Dish(1234, data)
				time.Sleep(7 * mpegtest.PacketTime)
			}
		})
		if want := "programme 1, H264 + AAC, played\nwarning: The lecture is scrambled"; err != nil || !strings.Contains(got.String(), want) {
			t.Errorf("got %v\n%s", err, got)
		}
	})
	for want, datagrams := range map[string][][]byte{
		"no packets at UDP port 1234 in 3 s: check that the encoder": nil,
		"give that file as the source":                               {rtpPacket(96, 1), rtpPacket(96, 2)},
	} {
		simulate(t, want, func(t *testing.T, s site) {
			_, err := s.listenTo("udp://@:1234", func() {
				for _, data := range datagrams {
					s.machine.Dish(1234, data)
				}
			})
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
		})
	}
}
