package sdp

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"charms/protocol"
)

const lecture = `v=0
o=studio 7 7 IN IP4 198.51.100.4
s=Géologie 2
c=IN IP4 239.3.2.1/8
t=0 0
m=video 6000 RTP/AVP 100
a=rtpmap:100 H264/90000
a=fmtp:100 packetization-mode=1; profile-level-id=4d001f
m=audio 6002 RTP/AVP 101
a=rtpmap:101 MPEG4-GENERIC/44100/2
`

func lectureSession() Session {
	return Session{
		Media: protocol.Media{Title: "Géologie 2", Tracks: []protocol.Track{
			{Kind: "video", Formats: []protocol.Format{
				{PayloadType: 100, Encoding: "H264", ClockRate: 90000, Params: "packetization-mode=1;profile-level-id=4d001f"},
			}},
			{Kind: "audio", Formats: []protocol.Format{{PayloadType: 101, Encoding: "MPEG4-GENERIC", ClockRate: 44100, Channels: 2}}},
		}},
		Inputs: []Input{at("239.3.2.1:6000"), at("239.3.2.1:6002")},
	}
}

func at(addr string) Input { return NewInput(netip.MustParseAddrPort(addr)) }

func edit(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(lecture) }

func mustParse(t *testing.T, text string) Session {
	t.Helper()
	session, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return session
}

func TestQuirksReadTheSame(t *testing.T) {
	const connection = "c=IN IP4 239.3.2.1/8\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(lecture)
	legacy, _ := charmap.Windows1252.NewEncoder().String(lecture)
	for name, text := range map[string]string{
		"clean":                  lecture,
		"UTF-16":                 wide,
		"Windows-1252":           legacy,
		"byte-order mark":        "\ufeff" + lecture,
		"CRLF":                   edit("\n", "\r\n"),
		"CR":                     edit("\n", "\r"),
		"blank lines":            edit("\n", "\n\n"),
		"no last line end":       strings.TrimSpace(lecture),
		"pasted":                 "$ cat class.sdp\nSDP:\n\t" + edit("\n", "  \n\t") + "frame=  12 fps=0.0\n",
		"quoted in an e-mail":    "> " + edit("\n", "\n> "),
		"comments":               edit("t=0 0", "# m=video 1 RTP/AVP 0\n; c=IN IP4 239.9.9.9", "AVP 101", "AVP 101 # sound"),
		"odd spaces":             edit(" ", "\u00a0\t ", "m=", "m = ", "c=", "\u200bc= ", "rtpmap:", "rtpmap : "),
		"case":                   edit("m=video", "M=Video", "RTP/AVP", "rtp/avp", "IN IP4", "in ip4", "a=rtpmap", "A=RTPMAP"),
		"only what is needed":    edit("v=0\n", "", "o=studio 7 7 IN IP4 198.51.100.4\n", "", "t=0 0\n", ""),
		"lines not needed":       edit("studio 7 7", "- 99999999999999999999999 x", "t=0 0", "b=X:y\nr=\nz=?\nt=now\nq=1\na=rtcp-fb:* nack"),
		"address last":           edit(connection, "") + connection,
		"address in one track":   edit(connection, "", "m=audio", connection+"m=audio"),
		"title last":             edit("s=Géologie 2\n", "") + "s=Géologie 2\n",
		"version last":           edit("v=0\n", "") + "v=0\n",
		"rtpmap first":           "a=rtpmap:100 H264/90000\n" + edit("a=rtpmap:100 H264/90000\n", ""),
		"rtpmap last":            edit("a=rtpmap:100 H264/90000\n", "") + "a=rtpmap:100 H264/90000\n",
		"no TTL":                 edit("/8", ""),
		"counts of one":          edit("/8", "/8/1", "6000", "6000/1"),
		"wrong family":           edit("c=IN IP4", "c=IN IP6"),
		"bare address":           edit("c=IN IP4 ", "c="),
		"padded address":         edit("239.3.2.1", "239.003.002.001"),
		"feedback profile":       edit("RTP/AVP", "RTP/AVPF"),
		"no clock rate":          edit("H264/90000", "H264"),
		"no payload type":        edit("AVP 101", "AVP"),
		"parameters in two":      edit("; profile", "\na=fmtp:100 profile"),
		"a track turned off":     lecture + "m=text 0 RTP/SAVP x\n",
		"a track given twice":    lecture + "m=audio 6002 RTP/AVP 101\na=rtpmap:101 MPEG4-GENERIC/44100/2\n",
		"another group's filter": lecture + "a=source-filter: incl IN IP4 239.9.9.9 198.51.100.4\n",
	} {
		t.Run(name, func(t *testing.T) {
			if got := mustParse(t, text); !reflect.DeepEqual(got, lectureSession()) {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestWhereATrackArrives(t *testing.T) {
	one, two := netip.MustParseAddr("198.51.100.4"), netip.MustParseAddr("198.51.100.5")
	with := func(change func(*Input)) Input {
		in := at("239.3.2.1:6002")
		change(&in)
		return in
	}
	included := with(func(in *Input) { in.Filter.Include = []netip.Addr{one} })
	for lines, want := range map[string]Input{
		"c=IN IP4 239.3.2.9":                                       at("239.3.2.9:6002"),
		"c=IN IP6 FF3E::8000:1":                                    at("[ff3e::8000:1]:6002"),
		"c=IN IP4 localhost":                                       at("127.0.0.1:6002"),
		"a=rtcp:7001":                                              with(func(in *Input) { in.RTCP = netip.MustParseAddrPort("239.3.2.1:7001") }),
		"a=rtcp:7001 IN IP4 239.3.2.2":                             with(func(in *Input) { in.RTCP = netip.MustParseAddrPort("239.3.2.2:7001") }),
		"a=rtcp:7001 IN IP4 198.51.100.4":                          at("239.3.2.1:6002"),
		"a=rtcp:7001\na=rtcp-mux":                                  with(func(in *Input) { in.RTCP = in.Addr }),
		"a=source-filter: incl IN IP4 * 198.51.100.4":              included,
		"a=source-filter:incl IN IP4 239.3.2.1/8 198.51.100.4":     included,
		"a=source-filter: INCL IN * * 198.51.100.4 2001:db8::1":    included,
		"a=incl:IN IP4 239.3.2.1 198.51.100.4":                     included,
		"a=source-filter: incl IN IP4 * 198.51.100.4 198.51.100.5": with(func(in *Input) { in.Filter.Include = []netip.Addr{one, two} }),
		"a=source-filter: excl IN IP4 * 198.51.100.5":              with(func(in *Input) { in.Filter.Exclude = []netip.Addr{two} }),
	} {
		got := mustParse(t, lecture+lines).Inputs
		if !reflect.DeepEqual(got, []Input{at("239.3.2.1:6000"), want}) {
			t.Errorf("%q: got %+v", lines, got)
		}
	}

	got := mustParse(t, edit("t=0 0", "a=source-filter: incl IN IP4 * 198.51.100.4")+"a=source-filter: incl IN IP4 * 198.51.100.5").Inputs
	if !got[0].Filter.Admits(one) || got[0].Filter.Admits(two) || got[1].Filter.Admits(one) || !got[1].Filter.Admits(two) {
		t.Errorf("a track's filter does not replace the session's: %+v", got)
	}
}

func TestFormats(t *testing.T) {
	rtp := func(kind string, formats ...protocol.Format) protocol.Track {
		return protocol.Track{Kind: kind, Formats: formats}
	}
	for lines, want := range map[string]protocol.Track{
		"m=video 1234 udp mpeg":          {Kind: "video", Bare: true},
		"m=video 1234 RAW/RAW/UDP 33":    {Kind: "video", Bare: true},
		"m=video 1234 MP2T/H2221/UDP 33": {Kind: "video", Bare: true},
		"m=video 1234 RTP/AVP 33":        rtp("video", protocol.Format{PayloadType: 33, Encoding: "MP2T", ClockRate: 90000}),
		"m=data 1234 RTP/AVP 99":         rtp("application", protocol.Format{PayloadType: 99}),
		"m=audio 1234 RTP/AVP 10 8 10 99\na=rtpmap:99 telephone-event/8000\na=fmtp:99 0-15": rtp("audio",
			protocol.Format{PayloadType: 10, Encoding: "L16", ClockRate: 44100, Channels: 2},
			protocol.Format{PayloadType: 8, Encoding: "PCMA", ClockRate: 8000},
			protocol.Format{PayloadType: 99, Encoding: "telephone-event", ClockRate: 8000, Params: "0-15"}),
	} {
		if got := mustParse(t, "c=IN IP4 239.3.2.1\n"+lines).Media.Tracks; !reflect.DeepEqual(got, []protocol.Track{want}) {
			t.Errorf("%q: got %+v", lines, got)
		}
	}

	tracks := mustParse(t, edit("101", "100")).Media.Tracks
	if tracks[0].Formats[0].Encoding != "H264" || tracks[1].Formats[0].Encoding != "MPEG4-GENERIC" || tracks[1].Formats[0].Params != "" {
		t.Errorf("two tracks with one payload type are mixed up: %+v", tracks)
	}
}

func TestWhatIsLeftOutIsNoted(t *testing.T) {
	for text, want := range map[string]string{
		lecture + "m=application 6010 udp whiteboard": "line 11",
		lecture + "m=audio 6010 RTP/SAVP 0":           "encrypted",
		lecture + lecture:                             "second description",
		edit("6000", "6000/2"):                        "only the first",
	} {
		got := mustParse(t, text)
		if len(got.Inputs) != 2 || len(got.Notes) != 1 || !strings.Contains(got.Notes[0], want) {
			t.Errorf("want a note with %q, got %+v", want, got)
		}
	}
}

func manyTracks(n int) string {
	text := "c=IN IP4 239.3.2.1\n"
	for i := range n {
		text += fmt.Sprintf("m=audio %d RTP/AVP 0\n", 6000+2*i)
	}
	return text
}

func TestTheMostTracks(t *testing.T) {
	if got := mustParse(t, manyTracks(protocol.MaxTracks)); len(got.Media.Tracks) != protocol.MaxTracks {
		t.Errorf("got %d tracks", len(got.Media.Tracks))
	}
}

func TestRefusalsNameLineAndCause(t *testing.T) {
	for _, c := range []struct{ text, line, cause string }{
		{" \r\n", "", "empty"},
		{"<html><p>Log in</p></html>", "", "HTML"},
		{`{\rtf1 v=0`, "", "plain text"},
		{"#EXTM3U\nudp://@239.3.2.1:1234", "", "playlist"},
		{"\x47\x40\x00\x10\x00\x00\xb0\x0d\xff\xff", "", "binary"},
		{"Dear colleague,", "", "not an SDP"},
		{strings.Repeat("a=x\n", maxSize), "", "over 1 MB"},
		{"v=0\ns=Cut short", "", "no media"},
		{edit("c=IN IP4 239.3.2.1/8\n", ""), "line 5", "no address"},
		{edit("c=IN IP4 239.3.2.1/8\n", "", "6000", "0", "6002", "0"), "line 5", "rtsp://"},
		{edit("239.3.2.1", "239.3.2.256"), "line 4", "not an IP address"},
		{edit("239.3.2.1", "dish.example"), "line 4", "not an IP address"},
		{edit("6002", "65536"), "line 9", "port"},
		{edit("6002", "-2"), "line 9", "port"},
		{edit(" 6002 RTP/AVP 101", ""), "line 9", "a port and a transport"},
		{edit("AVP 101", "AVP 128"), "line 9", "payload type"},
		{edit("44100", "2000000000"), "line 9", "clock rate"},
		{edit("6002 RTP/AVP 101", "6000 RTP/AVP 100"), "line 9", "cannot be told apart"},
		{edit("RTP/AVP", "RTP/SAVP"), "line 9", "encrypted"},
		{edit("RTP/AVP", "TCP/RTP/AVP"), "line 9", "TCP"},
		{lecture + "a=rtcp:many", "line 11", "port"},
		{lecture + "a=source-filter: incl IN IP4 198.51.100.4", "line 11", "source filter reads"},
		{lecture + "a=source-filter: incl IN IP4 * 239.3.2.1", "line 11", "multicast group"},
		{lecture + "a=source-filter: incl IN IP4 198.51.100.4 239.3.2.1", "line 11", "multicast group"},
		{manyTracks(protocol.MaxTracks + 1), "line 66", "at most 64"},
	} {
		_, err := Parse([]byte(c.text))
		if err == nil || !strings.Contains(err.Error(), c.line) || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("want %q and %q, got %v", c.line, c.cause, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(lecture)
	f.Add(lecture + "a=rtcp:7001 IN IP4 239.3.2.2\na=source-filter: incl IN * * 198.51.100.4\nm=video 9 udp 33\nc=IN IP6 ff15::1/2")
	f.Fuzz(func(t *testing.T, text string) {
		session, err := Parse([]byte(text))
		if err != nil {
			return
		}
		if err := session.Media.Check(); err != nil || len(session.Inputs) != len(session.Media.Tracks) {
			t.Fatalf("%v: %+v", err, session)
		}
		again := mustParse(t, string(Write(session.Media, netip.MustParseAddrPort("127.0.0.1:5004"), 0)))
		if len(again.Inputs) != len(session.Inputs) || again.Media.Title != session.Media.Title {
			t.Errorf("%+v came back as %+v", session, again)
		}
	})
}
