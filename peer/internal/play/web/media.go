package web

import (
	"context"
	"errors"
	"net/http"
	"time"

	"charms/peer/internal/play"
	"charms/peer/internal/play/feed"
	"charms/peer/internal/play/hls"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/remux"
	"charms/peer/internal/stream"
)

const (
	// openTimeout covers a match and a punch, and for HLS the first segments.
	openTimeout = 25 * time.Second
	// writeTimeout drops a viewer that has stopped reading.
	writeTimeout = 30 * time.Second
	// playerHeader comes from our script. A page of another origin cannot send it.
	playerHeader = "Charms-Player"

	notOnAir = "This stream is not on air, or does not reach this host yet."
)

// pipe writes a response that lasts. After an error it writes no more.
type pipe struct {
	ctx     context.Context
	w       http.ResponseWriter
	control *http.ResponseController
	stop    func()
	dirty   bool
	err     error
}

// newPipe needs a call of stop before the handler returns.
func newPipe(ctx context.Context, w http.ResponseWriter) *pipe {
	p := &pipe{ctx: ctx, w: w, control: http.NewResponseController(w), dirty: true}
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(interrupted)
		_ = p.control.SetWriteDeadline(time.Now())
	})
	p.stop = func() {
		if !stop() {
			<-interrupted
		}
	}
	return p
}

// ready gives the next write its time, unless the request has ended.
func (p *pipe) ready() bool {
	if p.err == nil {
		_ = p.control.SetWriteDeadline(time.Now().Add(writeTimeout)) // a writer without deadlines does not block
		p.err = p.ctx.Err()
	}
	return p.err == nil
}

func (p *pipe) write(data []byte) {
	if len(data) > 0 && p.ready() {
		_, p.err = p.w.Write(data)
		p.dirty = true
	}
}

func (p *pipe) flush() error {
	if p.dirty && p.ready() {
		p.err, p.dirty = p.control.Flush(), false
	}
	return p.err
}

// Write implements io.Writer, and sends at once.
func (p *pipe) Write(data []byte) (int, error) {
	p.write(data)
	return len(data), p.flush()
}

// live waits for the stream for as long as the page does. When the stream
// ends so does the response, and the page asks again.
func (s *Site) live(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get(playerHeader) == "" {
		http.Error(w, "This address is for the page's own player. Other players take stream.ts or index.m3u8.", http.StatusForbidden)
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	out := newPipe(r.Context(), w)
	defer out.stop()
	if out.flush() != nil || r.Method == http.MethodHead {
		return
	}
	reader, err := s.config.Library.Open(r.Context(), streamName(r), stream.LastKeyframe)
	if err != nil {
		return
	}
	defer reader.Close()
	writer := feed.NewWriter(out, reader.Media, feed.ParseWishes(r.URL.RawQuery))
	if writer.Write(nil) != nil { // names a codec that the browser lacks, before any packet
		return
	}
	_ = play.Pump(r.Context(), reader, writer.Write, writer.Idle) // the page asks again whatever the cause
}

// transportStream outlasts an end of the stream, since a set-top box may not ask again.
func (s *Site) transportStream(w http.ResponseWriter, r *http.Request) {
	opening, cancel := context.WithTimeout(r.Context(), openTimeout)
	defer cancel()
	reader, err := s.config.Library.Open(opening, streamName(r), stream.LastKeyframe)
	if err != nil {
		http.Error(w, notOnAir, http.StatusNotFound)
		return
	}
	if _, err := remux.New(reader.Media); err != nil {
		reader.Close()
		http.Error(w, "This stream cannot be sent this way: "+err.Error()+". Open it in VLC by RTSP.", http.StatusNotAcceptable)
		return
	}
	w.Header().Set("Content-Type", "video/mp2t")
	out := newPipe(r.Context(), w)
	defer out.stop()
	send := func(reader stream.Reader) error { return s.copyTransport(r.Context(), out, reader) }
	if r.Method != http.MethodHead {
		err = send(reader)
	}
	reader.Close()
	if errors.Is(err, stream.ErrEnded) {
		_ = play.Follow(r.Context(), s.config.Library, streamName(r), stream.LastKeyframe, send) // the response can only end
	}
}

func (s *Site) copyTransport(ctx context.Context, out *pipe, reader stream.Reader) error {
	converter, err := remux.New(reader.Media)
	if err != nil {
		return err
	}
	if converter.Omitted != "" {
		s.config.Log.Warn("a player of MPEG-TS gets no sound, as its codec cannot be repacked: try RTSP", "codec", converter.Omitted)
	}
	var opener mpegts.Opener
	for out.flush() == nil {
		packets, err := reader.Read(ctx)
		if err != nil {
			return err
		}
		for _, p := range packets {
			out.write(opener.Pass(converter.Convert(p), p.At))
		}
	}
	return out.err
}

func (s *Site) hlsPlaylist(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), openTimeout)
	defer cancel()
	switch playlist, err := s.hls.Playlist(ctx, streamName(r)); {
	case err == nil:
		w.Header().Set("Content-Type", "application/vnd.apple.mpegurl")
		_, _ = w.Write(playlist) // it fails only when the player has gone
	case errors.Is(err, hls.ErrCodec):
		http.Error(w, err.Error()+". Open it in VLC by RTSP.", http.StatusNotAcceptable)
	case errors.Is(err, hls.ErrBusy):
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	default:
		http.Error(w, notOnAir, http.StatusNotFound)
	}
}

func (s *Site) hlsFile(w http.ResponseWriter, r *http.Request) {
	data := s.hls.File(streamName(r), r.PathValue("file"))
	if data == nil {
		http.NotFound(w, r)
		return
	}
	out := newPipe(r.Context(), w) // for its deadlines
	defer out.stop()
	if out.ready() {
		w.Header().Set("Content-Type", "video/mp4")
		http.ServeContent(w, r, "", time.Time{}, data.Reader())
	}
}
