package sdp

import (
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"charms/protocol"
)

func TestWrite(t *testing.T) {
	media := lectureSession().Media
	media.Tracks = append(media.Tracks, protocol.Track{Kind: "video", Bare: true},
		protocol.Track{Kind: "text", Formats: []protocol.Format{{PayloadType: 98}}})
	const want = `v=0
o=- 0 0 IN IP4 127.0.0.1
s=Géologie 2
c=IN IP4 239.7.7.7/4
t=0 0
m=video 7000 RTP/AVP 100
a=rtpmap:100 H264/90000
a=fmtp:100 packetization-mode=1;profile-level-id=4d001f
m=audio 7002 RTP/AVP 101
a=rtpmap:101 MPEG4-GENERIC/44100/2
m=video 7004 RTP/AVP 33
a=rtpmap:33 MP2T/90000
m=text 7006 RTP/AVP 98
`
	if got := string(Write(media, netip.MustParseAddrPort("239.7.7.7:7000"), 4)); got != strings.ReplaceAll(want, "\n", "\r\n") {
		t.Errorf("got\n%s", got)
	}
	for to, want := range map[string]string{
		"127.0.0.1:7000":       "c=IN IP4 127.0.0.1\r\n",
		"[ff02::9%eth0]:7000":  "c=IN IP6 ff02::9\r\n",
		"[::ffff:10.0.0.1]:70": "c=IN IP4 10.0.0.1\r\n",
		"127.0.0.1:65534":      "m=audio 0 ",
	} {
		if got := string(Write(media, netip.MustParseAddrPort(to), 4)); !strings.Contains(got, want) {
			t.Errorf("to %s: no %q in\n%s", to, want, got)
		}
	}
}

func TestSafeParams(t *testing.T) {
	for params, want := range map[string]string{
		"sprop-parameter-sets=Z0I+/A==,aM4=; sar=1:1;": "sprop-parameter-sets=Z0I+/A==,aM4=;sar=1:1",
		`config="1210" ; mode = AAC-hbr`:               "config=1210;mode=AAC-hbr",
		"a=1;configuration-uri=book.bin;b=2":           "a=1;b=2",
		"a=file:///etc/hosts;b=2":                      "b=2",
		"a=1\r\nc=IN IP4 192.0.2.1;b=2":                "b=2",
		"a=" + strings.Repeat("x", maxParams) + ";b=2": "b=2",
	} {
		if got := safeParams(params); got != want {
			t.Errorf("%.60q: got %q", params, got)
		}
	}
}

func TestSetParam(t *testing.T) {
	for params, want := range map[string]string{"": "key=new", "a=1": "a=1;key=new", "KEY=old;a=1": "KEY=new;a=1"} {
		if got := SetParam(params, "key", "new"); got != want {
			t.Errorf("%q: got %q", params, got)
		}
	}
}

// Whatever a relayer puts in the fields, the player gets our lines and our address.
func FuzzWrite(f *testing.F) {
	const hostile = "x\r\nc=IN IP4 192.0.2.1\na=control:file:///etc/hosts"
	f.Add(hostile, hostile, hostile, hostile, uint8(200), -1)
	f.Add("Title\u2028", "video", "H264", "a=1; b", uint8(96), 90000)
	shape := regexp.MustCompile(`^v=0\r\no=- 0 0 IN IP4 127\.0\.0\.1\r\ns=[^\x00-\x1f]+\r\nc=IN IP4 127\.0\.0\.1\r\nt=0 0\r\n` +
		`m=[a-z]+ 5004 RTP/AVP \d+\r\n(a=rtpmap:\d+ [\w.+-]+/\d+(/\d+)?\r\n)?(a=fmtp:\d+ [ -~]+\r\n)?$`)
	f.Fuzz(func(t *testing.T, title, kind, encoding, params string, payloadType uint8, number int) {
		format := protocol.Format{PayloadType: payloadType, Encoding: encoding, ClockRate: number, Channels: number, Params: params}
		media := protocol.Media{Title: title, Tracks: []protocol.Track{{Kind: kind, Formats: []protocol.Format{format}}}}
		if got := Write(media, netip.MustParseAddrPort("127.0.0.1:5004"), 1); !shape.Match(got) {
			t.Errorf("got %q", got)
		}
	})
}
