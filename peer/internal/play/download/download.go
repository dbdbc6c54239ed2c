// Package download serves a peer's recordings to programs, and as files:
//
//	GET  /recordings.json        the list
//	POST /recordings/ID/fetch    asks for the rest
//	GET  /recordings/ID.mp4      the file, which is MPEG-TS where MP4 cannot hold the codecs
//	GET  /recordings/ID/file     the same
//	GET  /recordings/ID.ts       the file as MPEG-TS
package download

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"mime"
	"net/http"
	"os"
	"strings"
	"time"
	"unicode"

	"charms/peer/internal/play/movie"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/protocol"
)

const (
	// maxReaders is a class with a file each. Every reader holds a slot in memory.
	maxReaders = 32
	// maxStall is how long a paused player may hold its place without reading.
	maxStall = 30 * time.Minute
)

// Archive is a stream.Archive that also says where its recordings lie.
type Archive interface {
	Recordings() []stream.Recording
	Fetch(id protocol.RecordingID) error
	Locate(id protocol.RecordingID) (stream.Recording, tape.Range, error)
	Store() *tape.Store
}

// Routes is the handler. It does not guard itself.
type Routes struct {
	http.Handler
	archive Archive
	log     *slog.Logger
	shelf   *shelf
	readers chan struct{}
}

// New returns the routes. They keep the indexes of files in scratch, a folder of their own.
func New(archive Archive, scratch string, log *slog.Logger) *Routes {
	_ = os.RemoveAll(scratch) // what a crash left; if it stays, it is only in the way
	d := &Routes{archive: archive, log: log, shelf: newShelf(archive.Store(), scratch), readers: make(chan struct{}, maxReaders)}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /recordings.json", func(w http.ResponseWriter, _ *http.Request) { writeList(w, archive.Recordings()) })
	mux.HandleFunc("POST /recordings/{id}/fetch", d.fetch)
	mux.HandleFunc("GET /recordings/{id}/file", func(w http.ResponseWriter, r *http.Request) { d.file(w, r, r.PathValue("id"), movie.MP4) })
	mux.HandleFunc("GET /recordings/{file}", func(w http.ResponseWriter, r *http.Request) {
		id, extension, _ := strings.Cut(r.PathValue("file"), ".")
		if container := movie.Container(extension); container == movie.MP4 || container == movie.TS {
			d.file(w, r, id, container)
		} else {
			http.Error(w, "A recording's address ends with .mp4 or .ts.", http.StatusNotFound)
		}
	})
	d.Handler = mux
	return d
}

// None returns the routes of a peer that keeps nothing.
func None() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /recordings.json", func(w http.ResponseWriter, _ *http.Request) { writeList(w, nil) })
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "This host keeps no recordings: start it with a --keep above 0.", http.StatusNotFound)
	})
	return mux
}

// Close deletes the indexes, each once its last reader has gone.
func (d *Routes) Close() { d.shelf.close() }

// listed is a recording in /recordings.json. Programs read it, so fields are only ever added.
type listed struct {
	ID       protocol.RecordingID `json:"id"`
	Stream   protocol.StreamName  `json:"stream"`
	Title    string               `json:"title"`
	Start    time.Time            `json:"start"`
	Seconds  float64              `json:"seconds"`
	Complete bool                 `json:"complete"`
	Live     bool                 `json:"live"`
	Fetching bool                 `json:"fetching"`
	Progress float64              `json:"progress"`
	Bytes    int64                `json:"bytes"`
}

func writeList(w http.ResponseWriter, recordings []stream.Recording) {
	list := []listed{}
	for _, r := range recordings {
		list = append(list, listed{
			ID: r.ID, Stream: r.Stream, Title: title(r), Start: r.Start, Seconds: r.Length.Seconds(),
			Complete: r.Complete, Live: r.Live, Fetching: r.Fetching, Progress: math.Floor(1000*r.Progress()) / 1000, Bytes: r.Bytes,
		})
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(list) // fails only if the client has gone
}

func (d *Routes) fetch(w http.ResponseWriter, r *http.Request) {
	if err := d.archive.Fetch(protocol.RecordingID(r.PathValue("id"))); err != nil {
		d.refuse(w, err)
		return
	}
	w.WriteHeader(http.StatusAccepted)
}

func (d *Routes) refuse(w http.ResponseWriter, err error) {
	status, text := http.StatusInternalServerError, "the recording cannot be read: this host's log says why"
	switch {
	case errors.Is(err, stream.ErrNoRecording):
		status, text = http.StatusNotFound, err.Error()+": /recordings.json lists them"
	case errors.Is(err, movie.ErrEmpty):
		status, text = http.StatusConflict, err.Error()+": fetch it first"
	case errors.Is(err, movie.ErrCodec):
		status, text = http.StatusNotImplemented, err.Error()
	case !errors.Is(err, context.Canceled):
		d.log.Warn("a recording cannot be made a file", "cause", err)
	}
	http.Error(w, text, status)
}

func (d *Routes) file(w http.ResponseWriter, r *http.Request, id string, want movie.Container) {
	select {
	case d.readers <- struct{}{}:
		defer func() { <-d.readers }()
	default:
		w.Header().Set("Retry-After", "30")
		http.Error(w, "This host is giving out as many files as it can. Try again shortly.", http.StatusServiceUnavailable)
		return
	}
	recording, slots, err := d.archive.Locate(protocol.RecordingID(id))
	if err != nil {
		d.refuse(w, err)
		return
	}
	asked := r.Header.Get("Range")
	if strings.Contains(asked, ",") { // each of several ranges would cost a seek, and a goroutine that outlives this
		r.Header.Del("Range")
		asked = ""
	}
	resumes := asked != "" && !strings.HasPrefix(asked, "bytes=0-") // some players begin by asking for two bytes
	file, err := d.shelf.take(r.Context(), edition{recording.ID, want}, slots, resumes)
	if err != nil {
		d.refuse(w, err)
		return
	}
	defer d.shelf.putBack(file)
	w.Header().Set("Content-Type", map[movie.Container]string{movie.MP4: "video/mp4", movie.TS: "video/mp2t"}[file.Container()])
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": fileName(recording, file.Container())}))
	w.Header().Set("Cache-Control", "no-cache")
	content := &content{ctx: r.Context(), file: file.File, control: http.NewResponseController(w)}
	if file.Size() >= 0 {
		w.Header().Set("ETag", file.tag)
		http.ServeContent(w, r, "", time.Time{}, content)
	} else if r.Method != http.MethodHead {
		_, _ = io.Copy(w, content) // content notes what is our own fault
	}
	if content.err != nil && r.Context().Err() == nil {
		d.log.Warn("a recording's file was broken off", "recording", recording.ID, "cause", content.err)
		panic(http.ErrAbortHandler) // so that the client does not take it for whole
	}
}

func title(r stream.Recording) string { return cmp.Or(r.Title, string(r.Stream)) }

// fileName is safe on every system.
func fileName(r stream.Recording, container movie.Container) string {
	safe := []rune(strings.Map(func(c rune) rune {
		if unicode.In(c, unicode.L, unicode.M, unicode.N) || strings.ContainsRune(" -,()", c) {
			return c
		}
		return '_'
	}, title(r)))
	return fmt.Sprintf("%s %s.%s", r.Start.Local().Format("2006-01-02 15.04"), strings.TrimSpace(string(safe[:min(len(safe), 60)])), container)
}

// content is a file as an io.ReadSeeker.
type content struct {
	ctx     context.Context
	file    movie.File
	control *http.ResponseController
	offset  int64
	reader  io.Reader
	err     error
}

func (c *content) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += c.offset
	case io.SeekEnd:
		offset += c.file.Size()
	}
	c.offset, c.reader = offset, nil
	return offset, nil
}

func (c *content) Read(b []byte) (int, error) {
	if c.reader == nil {
		c.reader = c.file.From(c.ctx, c.offset)
	}
	_ = c.control.SetWriteDeadline(time.Now().Add(maxStall)) // not every writer has one
	n, err := c.reader.Read(b)
	if c.offset += int64(n); err != nil && !errors.Is(err, io.EOF) {
		c.err = err
	}
	return n, err
}
