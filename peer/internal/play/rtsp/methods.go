package rtsp

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"charms/internal/contain"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/remux"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// openTimeout covers a match and a punch, and is within the 20 s that GStreamer waits.
	openTimeout = 15 * time.Second
	// listTimeout only serves to word a refusal.
	listTimeout = time.Second

	methods     = "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER"
	trackPrefix = "trackID="
)

func status(code base.StatusCode) base.Response { return base.Response{StatusCode: code} }

// answer returns the response, and what to do once it is sent.
func (s *session) answer(ctx context.Context, request *base.Request) (base.Response, func()) {
	if id, _, _ := strings.Cut(header(request, "Session"), ";"); id != "" && id != s.id {
		return status(base.StatusSessionNotFound), nil
	}
	switch request.Method {
	case base.Options:
		return base.Response{StatusCode: base.StatusOK, Header: base.Header{"Public": {methods}}}, nil
	case base.Describe:
		return s.describe(ctx, request.URL), nil
	case base.Setup:
		return s.setup(ctx, request), nil
	case base.Play:
		return s.play(ctx)
	case base.Pause:
		s.pause()
	case base.Teardown:
		s.release()
	case base.GetParameter, base.SetParameter: // players use them to say that they are alive
	default:
		return base.Response{StatusCode: base.StatusMethodNotAllowed, Header: base.Header{"Allow": {methods}}}, nil
	}
	return status(base.StatusOK), nil
}

// parsePath splits /NAME/trackID=N; without the last part the track is 0.
func parsePath(url *base.URL) (name protocol.StreamName, track int) {
	if url == nil {
		return "", 0
	}
	path := strings.Trim(url.Path, "/")
	if i := strings.LastIndex(path, "/"+trackPrefix); i >= 0 {
		if n, err := strconv.ParseUint(path[i+1+len(trackPrefix):], 10, 16); err == nil {
			path, track = path[:i], int(n)
		}
	}
	return protocol.StreamName(path), track
}

// subscribe makes the session hold a stream.
func (s *session) subscribe(ctx context.Context, name protocol.StreamName) base.StatusCode {
	switch {
	case name == "":
		return base.StatusNotFound
	case name == s.name:
		return base.StatusOK
	case s.isSetUp():
		return base.StatusMethodNotValidInThisState
	}
	s.release()
	opening, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	reader, err := s.library.Open(opening, name, stream.LastKeyframe)
	if err == nil {
		s.name, s.held, s.media = name, reader, reader.Media()
		return base.StatusOK
	}
	listing, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	if slices.ContainsFunc(s.library.List(listing), func(l protocol.Listing) bool { return l.Name == name }) {
		s.log.Info("an RTSP player asked for a stream that does not reach this peer yet", "stream", name)
		return base.StatusServiceUnavailable
	}
	s.log.Info("an RTSP player asked for a stream that is not on air", "stream", name)
	return base.StatusNotFound
}

func (s *session) describe(ctx context.Context, url *base.URL) base.Response {
	name, _ := parsePath(url)
	if code := s.subscribe(ctx, name); code != base.StatusOK {
		return status(code)
	}
	s.described = s.described || !s.isSetUp()
	root := url.CloneWithoutCredentials()
	root.RawQuery, root.ForceQuery = "", false
	return base.Response{StatusCode: base.StatusOK, Body: description(s.media), Header: base.Header{
		"Content-Type": {"application/sdp"},
		"Content-Base": {strings.TrimSuffix(root.String(), "/") + "/"},
	}}
}

// description is the SDP of a stream as this server sends it.
func description(media protocol.Media) []byte {
	media.Tracks = slices.Clone(media.Tracks)
	for i, track := range media.Tracks {
		track.Formats = slices.Clone(track.Formats)
		for j, format := range track.Formats {
			// VLC refuses a whole stream for one dynamic payload type without a name.
			if format.Encoding == "" && format.PayloadType >= 96 {
				track.Formats[j].Encoding, track.Formats[j].ClockRate = "X-UNKNOWN", 90000
			}
		}
		if mpegts.Carries(track) {
			track = protocol.Track{Kind: "video", Bare: true}
		}
		media.Tracks[i] = track
	}
	sections := bytes.Split(sdp.Write(media, netip.AddrPort{}, 0), []byte("\r\nm="))
	text := fmt.Appendf(nil, "%s\r\na=control:*\r\na=range:npt=now-\r\n", bytes.TrimSpace(sections[0]))
	for i, section := range sections[1:] {
		text = fmt.Appendf(text, "m=%s\r\na=control:%s%d\r\n", bytes.TrimSpace(section), trackPrefix, i)
	}
	return text
}

func (s *session) setup(ctx context.Context, request *base.Request) base.Response {
	if s.stop != nil {
		return status(base.StatusMethodNotValidInThisState)
	}
	name, index := parsePath(request.URL)
	if code := s.subscribe(ctx, name); code != base.StatusOK {
		return status(code)
	}
	if index >= len(s.media.Tracks) {
		return status(base.StatusNotFound)
	}
	if s.described = s.described || strings.Contains(request.URL.Path, "/"+trackPrefix); !s.described {
		if _, err := remux.New(s.held.Media); err != nil {
			s.log.Info("an RTSP player that takes only MPEG-TS cannot play the stream", "stream", name, "reason", err)
			return status(base.StatusUnsupportedMediaType)
		}
	}
	t := newTrack(request.URL.CloneWithoutCredentials().String())
	agreed, ok := s.negotiate(header(request, "Transport"), index, t)
	if !ok {
		return status(base.StatusUnsupportedTransport)
	}
	if !s.isSetUp() {
		s.tracks = make([]*track, len(s.media.Tracks))
	}
	s.tracks[index] = t
	return base.Response{StatusCode: base.StatusOK, Header: base.Header{"Transport": agreed.Marshal()}}
}

func (s *session) play(ctx context.Context) (base.Response, func()) {
	if !s.isSetUp() {
		return status(base.StatusMethodNotValidInThisState), nil
	}
	response := base.Response{StatusCode: base.StatusOK, Header: base.Header{"Range": {"npt=0.000-"}}}
	if s.stop != nil {
		return response, nil
	}
	p := newPlayback(s)
	var starts []string
	for _, t := range s.tracks {
		if t != nil {
			starts = append(starts, fmt.Sprintf("url=%s;seq=%d;rtptime=%d", t.url, t.seq, t.base))
		}
	}
	response.Header["RTP-Info"] = base.HeaderValue{strings.Join(starts, ",")}
	return response, func() {
		ctx, cancel := context.WithCancel(ctx)
		done := make(chan struct{})
		s.stop = func() { cancel(); <-done }
		go func() {
			defer close(done)
			p.log.Info("an RTSP player is watching")
			if err := contain.Run(p.log, "an RTSP player", func() error { return p.run(ctx) }); ctx.Err() == nil {
				p.log.Info("dropped an RTSP player", "reason", err)
				_ = p.conn.Close()
			}
		}()
	}
}
