package ingest

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"charms/internal/simnet"
)

func TestURLs(t *testing.T) {
	for text, want := range map[string]string{
		"udp://@239.1.1.1:1234":             "239.1.1.1-1234 239.1.1.1:1234 {[] []} ",
		" UDP://239.1.1.1/ ":                "239.1.1.1-1234 239.1.1.1:1234 {[] []} ",
		"rtp://@239.001.001.001":            "239.1.1.1-5004 239.1.1.1:5004 {[] []} ",
		"rtp://192.0.2.1@232.1.1.1:6000":    "232.1.1.1-6000 232.1.1.1:6000 {[192.0.2.1] []} ",
		"udp://192.0.2.1:77@232.1.1.1:6000": "232.1.1.1-6000 232.1.1.1:6000 {[192.0.2.1] []} ",
		"udp://@:2000":                      "port-2000 UDP port 2000 {[] []} ",
		"udp://@":                           "port-1234 UDP port 1234 {[] []} ",
		"udp://localhost:2000":              "port-2000 127.0.0.1:2000 {[] []} ",
		"udp://[2001:db8::1]@[ff3e::1]:9":   "ff3e-1-9 [ff3e::1]:9 {[2001:db8::1] []} ",
		"udp://@[ff02::1%25sat0]":           "ff02-1-1234 [ff02::1]:1234 {[] []} sat0",
		"udp://239.1.1.1:9?pkt_size=1316&sources=192.0.2.1,192.0.2.2&block=192.0.2.3&localaddr=10.0.0.1": "239.1.1.1-9 239.1.1.1:9 {[192.0.2.1 192.0.2.2] [192.0.2.3]} 10.0.0.1",
		"sap://":                 " 224.2.127.254:9875 {[] []} ",
		"sap://239.255.255.255":  " 239.255.255.255:9875 {[] []} ",
		"sap://@239.9.9.9:10000": " 239.9.9.9:10000 {[] []} ",
	} {
		where, err := parseLocation(text)
		if err != nil {
			t.Errorf("%s: %v", text, err)
			continue
		}
		in := where.session.Inputs[0]
		if got := fmt.Sprintf("%s %s %v %s", where.name, describe(in.Addr), in.Filter, where.iface); got != want {
			t.Errorf("%s: got %q", text, got)
		}
	}
}

const twoTracks = `s=Biology, week 2
c=IN IP4 127.0.0.1
m=video 5004 RTP/AVP 96
a=rtpmap:96 H264/90000
m=audio 5006 RTP/AVP 97
a=rtpmap:97 opus/48000/2
`

func TestNames(t *testing.T) {
	file := sdpFile(t, twoTracks)
	for _, c := range []struct {
		config Config
		want   string
	}{
		{Config{Location: file}, "lecture"},
		{Config{Location: "file://" + file}, "lecture"},
		{Config{Location: file, Stream: "Room 4"}, "Room 4"},
		{Config{Location: "sap://"}, ""},
		{Config{Location: "rtsp://admin:hunter2@10.0.0.9:554/live/main?token=hunter2"}, "10.0.0.9-live-main"},
		{Config{Location: "rtsp://10.0.0.9/user=admin&password=hunter2"}, "10.0.0.9"},
		{Config{Location: "http://10.0.0.9:4022/udp/239.1.1.1:1234"}, "239.1.1.1-1234"},
		{Config{Location: "http://10.0.0.9:4022/rtp/10.0.0.5@232.1.1.1:5004/"}, "232.1.1.1-5004"},
		{Config{Location: "HTTPS://me:hunter2@tv.example:9981/hunter2/1.ts?auth=hunter2"}, "tv.example"},
		{Config{Location: "srt://10.0.0.9:9000?streamid=#!::u=hunter2&passphrase=hunter2hunter2"}, "10.0.0.9-9000"},
		{Config{Location: "srt://@:9000?pbkeylen=32&pkt_size=1316"}, "port-9000"},
		{Config{Location: "srt://0.0.0.0:9000"}, "port-9000"},
		{Config{Location: "rtmp://:1935/studio/hunter2/hunter2"}, "studio"},
	} {
		if source, err := Open(c.config); err != nil || string(source.Name()) != c.want {
			t.Errorf("%s: want %q, got %+v, %v", c.config.Location, c.want, source, err)
		}
	}
	if got := tidy("  भौतिकी 3 (final)/../"); got != "भौतिकी-3-final" {
		t.Errorf("got %q", got)
	}
}

func TestOpenRefuses(t *testing.T) {
	out := func(addr string) []netip.AddrPort { return []netip.AddrPort{netip.MustParseAddrPort(addr)} }
	machine := simnet.New(1).Machine(simnet.SiteConfig{})
	for _, c := range []struct {
		config Config
		want   string
	}{
		{Config{}, "empty"},
		{Config{Location: "absent.sdp"}, "absent.sdp"},
		{Config{Location: t.TempDir()}, "cannot read"},
		{Config{Location: sdpFile(t, "m=video 5004 RTP/AVP 96")}, "lecture.sdp: line 1"},
		{Config{Location: "239.1.1.1:1234"}, "udp://@239.1.1.1:1234"},
		{Config{Location: "rist://192.0.2.1:9000"}, "no kind of source"},
		{Config{Location: "https://example.org/a.sdp"}, "download"},
		{Config{Location: "http://192.0.2.1/live/index.m3u8?token=hunter2"}, "playlist"},
		{Config{Location: "http://admin:hunter2%@192.0.2.1/"}, "%25"},
		{Config{Location: "srt:/192.0.2.1:9000?passphrase=hunter2"}, "lacks the ://"},
		{Config{Location: "srt://192.0.2.1?passphrase=hunter2hunter2"}, "give a port"},
		{Config{Location: "srt://:9000?passphrase=hunter2"}, "10 to"},
		{Config{Location: "srt://:9000?passphrase="}, "10 to"},
		{Config{Location: "srt://:9000?pasphrase=hunter2hunter2"}, "its options are"},
		{Config{Location: "srt://:9000?mode=caller"}, "a caller needs"},
		{Config{Location: "srt://:9000?mode=rendezvous"}, "caller or listener"},
		{Config{Location: "srt://:9000?latency=200000"}, "milliseconds"},
		{Config{Location: "rtmp://:1935/hunter2"}, "rtmp://:1935/live/KEY"},
		{Config{Location: "rtmp://:1935/live/hunter2%"}, "rtmp://:1935/live/KEY"},
		{Config{Location: "rtmp://:1935/live/a?hunter2"}, "a key"},
		{Config{Location: "rtmp://media.example/live/hunter2"}, "waits for"},
		{Config{Location: "udp://@239.1.1.1:99999"}, "port"},
		{Config{Location: "udp://@239.1.1:1234"}, "not an IP address"},
		{Config{Location: "udp://239.1.1.1@192.0.2.1"}, "after the @"},
		{Config{Location: "udp://192.0.2.1@[ff3e::1]"}, "both IPv4"},
		{Config{Location: "sap://everything"}, "sap:// alone"},
		{Config{Location: "rtsp://admin:hunter2#@10.0.0.9/"}, "%23"},
		{Config{Location: "udp://@239.1.1.1", Interface: "no-such-0"}, `no interface "no-such-0"`},
		{Config{Location: "udp://@239.1.1.1", Stream: "a\nb"}, "stream name"},
		{Config{Location: "udp://@239.1.1.1", Outputs: out("239.1.1.1:1234")}, "feed itself"},
		{Config{Location: "udp://@:1234", Outputs: out(machine.Addr().String() + ":1234"), Network: machine}, "feed itself"},
		{Config{Location: sdpFile(t, twoTracks), Outputs: out("127.0.0.1:5006")}, "feed itself"},
	} {
		if _, err := Open(c.config); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: want %q, got %v", c.config.Location, c.want, err)
		}
	}
	for _, to := range []string{"127.0.0.1:5008", "127.0.0.1:5003", "239.1.1.1:5004"} {
		if _, err := Open(Config{Location: sdpFile(t, twoTracks), Outputs: out(to), Interface: "127.0.0.1"}); err != nil {
			t.Errorf("--out %s: %v", to, err)
		}
	}
}

func FuzzURL(f *testing.F) {
	for _, seed := range []string{"", "@239.1.1.1:1234", "[::1]:9@[ff02::1%25lo]:9/?block=::2", "user:pass@host:554/path?a=b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		for _, prefix := range []string{"udp://", "sap://", "rtsp://", "http://", "srt://", "rtmp://"} {
			where, err := parseLocation(prefix + rest)
			if err != nil {
				continue
			}
			if err := where.name.Check(); err != nil && where.scheme != schemeSAP {
				t.Error(err)
			}
			for _, in := range where.session.Inputs {
				if in.Addr.Port() == 0 {
					t.Errorf("got %+v", in)
				}
			}
		}
	})
}
