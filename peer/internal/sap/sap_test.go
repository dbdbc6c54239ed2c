package sap

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/sdp"
)

const body = "v=0\r\no=- 5 1 IN IP4 192.0.2.1\r\ns=Maths\r\nc=IN IP4 239.1.1.1\r\nm=video 1234 udp mpeg\r\n"

func deflate(text string) string {
	var out bytes.Buffer
	w := zlib.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

// header has the hash 0x0102 and an IPv4 address.
func header(flags byte) string { return string([]byte{flags, 0, 1, 2, 192, 0, 2, 1}) }

func TestParse(t *testing.T) {
	const typed = "application/sdp\x00" + body
	for name, data := range map[string]string{
		"typed":      header(0x20) + typed,
		"untyped":    header(0x20) + body,
		"compressed": header(0x21) + deflate(typed),
		"IPv6":       header(0x30) + strings.Repeat("\x00", 12) + typed,
		"signed":     "\x20\x02\x01\x02addr" + "12345678" + typed,
		"deletion":   header(0x24) + typed,
	} {
		p, err := Parse([]byte(data))
		if err != nil || string(p.SDP) != body || p.Hash != 0x0102 || p.Delete != (name == "deletion") {
			t.Errorf("%s: got %+v, %v", name, p, err)
		}
	}
	for data, want := range map[string]string{
		"\x20\x00":                    "not a SAP",
		header(0x80) + body:           "not a SAP",
		"\x20\xff\x01\x02addr" + body: "not a SAP",
		header(0x22) + body:           "encrypted",
		header(0x21) + body:           "decompressed",
		header(0x20) + "text/xml\x00": "not SDP",
		header(0x21) + deflate(strings.Repeat("a", 1<<20)): "over 64 kB",
	} {
		if _, err := Parse([]byte(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

var studio, stranger = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.66")

// listening is a directory with a clock.
type listening struct {
	*testing.T
	Directory
	now time.Time
}

func announcement(hash uint16, edits ...string) Packet {
	return Packet{Hash: hash, SDP: []byte(strings.NewReplacer(edits...).Replace(body))}
}

func everything(sdp.Session) bool { return true }

func (l *listening) hear(p Packet, from netip.Addr) {
	l.Helper()
	if err := l.Hear(p, from, l.now, everything); err != nil {
		l.Fatal(err)
	}
}

func (l *listening) wait(d time.Duration, flowing bool) {
	l.now = l.now.Add(d)
	l.Expire(l.now, func(*Entry) bool { return flowing })
}

func (l *listening) want(sessions ...string) {
	l.Helper()
	var got []string
	for _, e := range l.Entries() {
		got = append(got, fmt.Sprint(e.Session.Media.Title, " ", e.Session.Inputs[0].Addr))
	}
	if !slices.Equal(got, sessions) {
		l.Fatalf("got %q, want %q", got, sessions)
	}
}

func TestARepeatKeepsTheEntry(t *testing.T) {
	l := listening{T: t}
	l.hear(announcement(1), studio)
	first := l.Entries()[0]
	l.wait(5*time.Second, false)
	l.hear(announcement(2, "- 5 1", "- 6 1"), studio) // the encoder has restarted
	if got := l.Entries(); len(got) != 1 || got[0] != first {
		t.Errorf("got %+v", got)
	}
	l.hear(Packet{Delete: true, Hash: 2}, studio)
	l.want()
}

func TestOnlyTheAnnouncerDeletes(t *testing.T) {
	l := listening{T: t}
	l.hear(announcement(1), studio)
	l.hear(announcement(2, "1234", "1236"), studio) // as ffmpeg does, under the same o= line
	l.hear(Packet{Delete: true, Hash: 1}, stranger)
	l.want("Maths 239.1.1.1:1234", "Maths 239.1.1.1:1236")
	l.hear(Packet{Delete: true, Hash: 1, SDP: []byte(body)}, studio)
	l.want("Maths 239.1.1.1:1236")
	l.hear(Packet{Delete: true, SDP: []byte("o=- 5 2 IN IP4 192.0.2.1\r\n")}, studio)
	l.want()
}

func TestANewVersionReplacesTheOld(t *testing.T) {
	l := listening{T: t}
	l.hear(announcement(1, "- 5 1", "- 5 9"), studio)
	l.hear(announcement(2, "- 5 1", "- 5 10", "239.1.1.1", "239.1.1.2"), studio)
	l.want("Maths 239.1.1.2:1234")
}

func TestRivalsDoNotTakeTurns(t *testing.T) {
	l := listening{T: t}
	for range 4 {
		l.hear(announcement(1), studio)
		l.wait(2*time.Second, false)
		l.hear(announcement(2, "Maths", "Music"), stranger)
		l.want("Maths 239.1.1.1:1234")
		l.wait(3*time.Second, false)
	}
	l.wait(6*time.Second, false)
	l.hear(announcement(2, "Maths", "Music"), stranger)
	l.want("Music 239.1.1.1:1234")
}

func TestAnAnnouncerChangesItsMindButDoesNotDither(t *testing.T) {
	l := listening{T: t}
	l.hear(announcement(1), studio)
	for range 3 {
		l.hear(announcement(2, "- 5 1", "- 6 6", "Maths", "Music"), studio)
		l.want("Music 239.1.1.1:1234")
		l.wait(time.Second, false)
		l.hear(announcement(1), studio)
		l.want("Music 239.1.1.1:1234")
	}
}

func TestTimeout(t *testing.T) {
	for period, lifetime := range map[time.Duration]time.Duration{
		0: firstLifetime, time.Second: time.Minute, 5 * time.Minute: 50 * time.Minute,
	} {
		l := listening{T: t, now: time.Unix(1e9, 0)}
		l.hear(announcement(1), studio)
		l.wait(period, false)
		l.hear(announcement(1), studio)
		l.wait(lifetime, false)
		l.wait(time.Hour, true)
		l.want("Maths 239.1.1.1:1234")
		l.wait(-time.Hour+time.Second, false)
		l.want()
	}
}

func TestRefusals(t *testing.T) {
	l := listening{T: t}
	if err := l.Hear(announcement(1, "239.1.1.1", "127.0.0.1"), studio, l.now, everything); err == nil {
		t.Error("a unicast destination was taken")
	}
	if err := l.Hear(announcement(1), studio, l.now, func(sdp.Session) bool { return false }); err != nil {
		t.Error(err)
	}
	l.want()
	for i := range MaxSessions {
		l.hear(announcement(1, "1234", fmt.Sprint(2000+2*i)), studio)
	}
	if err := l.Hear(announcement(1), studio, l.now, everything); err == nil || len(l.Entries()) != MaxSessions {
		t.Errorf("%d sessions, %v", len(l.Entries()), err)
	}
}

func FuzzAnnouncements(f *testing.F) {
	f.Add([]byte(header(0x20)+body), []byte(header(0x24)+"o=- 5 1 IN IP4 192.0.2.1"))
	f.Add([]byte(header(0x21)+deflate(body)), []byte(header(0x20)+"application/sdp\x00"+body))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var d Directory
		for _, data := range [][]byte{first, second} {
			if p, err := Parse(data); err == nil {
				_ = d.Hear(p, studio, time.Unix(1e9, 0), everything)
			}
		}
		for _, e := range d.Entries() {
			for _, in := range e.Session.Inputs {
				if !in.Addr.Addr().IsMulticast() {
					t.Errorf("took %s", in.Addr)
				}
			}
		}
	})
}
