package protocol

import (
	"slices"
	"strings"
	"testing"
)

func TestNames(t *testing.T) {
	good := []string{"lecture", "<script>", "'; --", "=1+1", "rum 12/å", "می\u200cخواهم", strings.Repeat("å", MaxNameLength)}
	bad := []string{"", " ", "a ", "a\nb", "\x1b[2J", "a\u202eb", "a\u2028b", "\xff", strings.Repeat("a", MaxNameLength+1)}
	for i, name := range append(good, bad...) {
		node, stream := CheckNodeName(name), StreamName(name).Check()
		if ok := i < len(good); (node == nil) != ok || (stream == nil) != ok {
			t.Errorf("%q: got %v and %v", name, node, stream)
		}
	}
	if StreamName("..").Check() == nil {
		t.Error("accepted a name that a URL would swallow")
	}
}

func sampleMedia(change func(*Media, *Format)) Media {
	m := Media{Title: "Physics", Tracks: []Track{
		{Kind: "video", Formats: []Format{{PayloadType: 96, Encoding: "H264", ClockRate: 90000, Params: "a=1; b=2"}}},
		{Kind: "audio", Formats: []Format{{PayloadType: 0}, {PayloadType: 8}}},
	}}
	change(&m, &m.Tracks[0].Formats[0])
	return m
}

func TestMediaCheck(t *testing.T) {
	if err := sampleMedia(func(m *Media, _ *Format) { m.Tracks[1] = Track{Kind: "video", Bare: true} }).Check(); err != nil {
		t.Fatal(err)
	}
	for name, change := range map[string]func(*Media, *Format){
		"line in title":    func(m *Media, _ *Format) { m.Title = "x\r\nc=IN IP4 192.0.2.1" },
		"line in params":   func(_ *Media, f *Format) { f.Params = "x\na=control:file:///x" },
		"line in encoding": func(_ *Media, f *Format) { f.Encoding = "H264\n" },
		"slash in name":    func(_ *Media, f *Format) { f.Encoding = "H264/1" },
		"port in kind":     func(m *Media, _ *Format) { m.Tracks[0].Kind = "video 9" },
		"no tracks":        func(m *Media, _ *Format) { m.Tracks = nil },
		"too many tracks":  func(m *Media, _ *Format) { m.Tracks = slices.Repeat(m.Tracks, MaxTracks) },
		"no formats":       func(m *Media, _ *Format) { m.Tracks[0].Formats = nil },
		"bare with format": func(m *Media, _ *Format) { m.Tracks[0].Bare = true },
		"type twice":       func(m *Media, _ *Format) { m.Tracks[1].Formats[1].PayloadType = 0 },
		"type too high":    func(_ *Media, f *Format) { f.PayloadType = 128 },
		"negative clock":   func(_ *Media, f *Format) { f.ClockRate = -1 },
		"negative count":   func(_ *Media, f *Format) { f.Channels = -1 },
		"too much in all": func(m *Media, f *Format) {
			f.Params = strings.Repeat("x", maxParams)
			m.Tracks = slices.Repeat(m.Tracks, 5)
		},
	} {
		if sampleMedia(change).Check() == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestMediaThatPassesTheCheckFitsASession(t *testing.T) {
	for _, encoding := range []int{0, maxFormatText / MaxTracks / maxFormats, maxEncoding} {
		m := Media{Title: strings.Repeat("&", maxTitle), Tracks: make([]Track, MaxTracks)}
		for i := range m.Tracks {
			m.Tracks[i].Kind = "application"
			for j := range uint8(maxFormats) {
				m.Tracks[i].Formats = append(m.Tracks[i].Formats, Format{96 + j, strings.Repeat("&", encoding), maxClockRate, maxChannels, ""})
			}
		}
		for _, params := range []int{0, maxFormatText / MaxTracks} {
			for i := range m.Tracks {
				m.Tracks[i].Formats[0].Params = strings.Repeat(`"`, params)
			}
			if data, err := Marshal(Message{Body: &Session{Media: m}}); m.Check() == nil && (err != nil || len(data) > MaxSize*3/4) {
				t.Errorf("encodings of %d bytes, and parameters of %d: a Session of %d bytes, %v", encoding, params, len(data), err)
			}
		}
	}
}

func TestMediaSame(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Media, *Format)
		same   bool
	}{
		"title and parameters": {func(m *Media, f *Format) { m.Title, f.Params = "x", "y" }, true},
		"spelling":             {func(_ *Media, f *Format) { f.Encoding, f.Channels = "h264", 1 }, true},
		"order of formats":     {func(m *Media, _ *Format) { slices.Reverse(m.Tracks[1].Formats) }, true},
		"static spelled out":   {func(m *Media, _ *Format) { m.Tracks[1].Formats[0] = Format{Encoding: "PCMU", ClockRate: 8000} }, true},
		"codec":                {func(_ *Media, f *Format) { f.Encoding = "H265" }, false},
		"payload type":         {func(_ *Media, f *Format) { f.PayloadType = 97 }, false},
		"clock":                {func(_ *Media, f *Format) { f.ClockRate = 1000 }, false},
		"order of tracks":      {func(m *Media, _ *Format) { slices.Reverse(m.Tracks) }, false},
		"a track fewer":        {func(m *Media, _ *Format) { m.Tracks = m.Tracks[:1] }, false},
	} {
		a, b := sampleMedia(func(*Media, *Format) {}), sampleMedia(c.change)
		if a.Same(b) != c.same || b.Same(a) != c.same {
			t.Errorf("%s: want %v", name, c.same)
		}
	}
}
