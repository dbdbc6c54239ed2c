package download

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"mime"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"charms/internal/testenv"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/protocol"
)

// host is an Archive of the one recording "a", on a real tape, with its routes.
type host struct {
	*testing.T
	routes  *Routes
	scratch string
	store   *tape.Store
	label   tape.Label
	entry   stream.Recording
}

func newHost(t *testing.T, media protocol.Media) *host {
	label, err := tape.NewLabel("physics", media)
	if err != nil {
		t.Fatal(err)
	}
	log := slog.New(slog.NewTextHandler(t.Output(), nil))
	h := &host{
		T: t, label: label, scratch: filepath.Join(t.TempDir(), "scratch"),
		store: tape.New(tape.Config{Dir: t.TempDir(), Limit: 1 << 30, Changed: func(tape.Name, tape.Slot, bool) {}, Log: log}),
		entry: stream.Recording{ID: "a", Stream: "physics", Start: playtest.Epoch, Length: time.Minute},
	}
	h.routes = New(h, h.scratch, log)
	t.Cleanup(h.routes.Close)
	return h
}

func (h *host) Recordings() []stream.Recording { return []stream.Recording{h.entry} }
func (h *host) Store() *tape.Store             { return h.store }

func (h *host) Fetch(id protocol.RecordingID) error {
	_, _, err := h.Locate(id)
	h.entry.Fetching = err == nil
	return err
}

func (h *host) Locate(id protocol.RecordingID) (stream.Recording, tape.Range, error) {
	if id != h.entry.ID {
		return stream.Recording{}, tape.Range{}, stream.ErrNoRecording
	}
	start := protocol.InstantOf(h.entry.Start)
	return h.entry, tape.RangeOf(protocol.Recording{Stream: "physics", Tracks: h.label.Tape.Tracks, Start: start, End: start.Add(h.entry.Length)}), nil
}

// record puts a stretch of a recording on the tape.
func (h *host) record(r playtest.Recording, from, to time.Duration) {
	var packets []tape.Packet
	for i, p := range r.Packets {
		if at := p.At.Sub(playtest.Epoch); from <= at && at < to {
			packets = append(packets, tape.Packet{Lane: p.Lane, ID: stream.ID(i + 1), At: protocol.InstantOf(p.At), Data: p.Data})
		}
	}
	if err := h.store.Append(h.label, packets); err != nil {
		h.Fatal(err)
	}
	h.store.Seal(h.label.Tape)
}

// ask takes a method, a path and perhaps a range, with spaces between them.
func (h *host) ask(request string, want int) *httptest.ResponseRecorder {
	h.Helper()
	words := append(strings.Fields(request), "")
	r, w := httptest.NewRequestWithContext(h.Context(), words[0], words[1], nil), httptest.NewRecorder()
	r.Header.Set("Range", words[2])
	if h.routes.ServeHTTP(w, r); w.Code != want {
		h.Fatalf("%s: got %d, want %d: %.200s", request, w.Code, want, w.Body)
	}
	return w
}

func TestTheRoutes(t *testing.T) {
	clip := playtest.Clip(4*time.Second, 1)
	h := newHost(t, clip.Media)
	h.ask("GET /recordings/a.mp4", http.StatusConflict)
	h.ask("GET /recordings/b.mp4", http.StatusNotFound)
	h.ask("GET /recordings/a.avi", http.StatusNotFound)
	h.ask("POST /recordings/b/fetch", http.StatusNotFound)
	h.ask("GET /recordings/a/fetch", http.StatusMethodNotAllowed)
	h.ask("POST /recordings/a/fetch", http.StatusAccepted)
	const want = `[{"id":"a","stream":"physics","title":"physics","start":"2026-01-05T09:00:00Z","seconds":60,` +
		`"complete":false,"live":false,"fetching":true,"progress":0,"bytes":0}]`
	if got := strings.TrimSpace(h.ask("GET /recordings.json", http.StatusOK).Body.String()); got != want {
		t.Errorf("the list is %s", got)
	}

	h.record(clip, 0, time.Minute)
	h.entry.Title = "../الضوء: \"1\"\r\n"
	for path, want := range map[string]string{"a.mp4": "mp4 video/mp4", "a/file": "mp4 video/mp4", "a.ts": "ts video/mp2t"} {
		header := h.ask("GET /recordings/"+path, http.StatusOK).Header()
		_, params, _ := mime.ParseMediaType(header.Get("Content-Disposition"))
		if got := params["filename"] + " " + header.Get("Content-Type"); !strings.HasSuffix(got, " ___الضوء_ _1___."+want) {
			t.Errorf("%s is %q", path, got)
		}
	}
	h.routes.Close()
	if left, err := os.ReadDir(h.scratch); len(left) > 0 || err != nil {
		t.Errorf("left %v behind: %v", left, err)
	}
}

func TestOnlyAReaderThatResumesGetsTheFileAsItWas(t *testing.T) {
	clip := playtest.Clip(12*time.Second, 1)
	h := newHost(t, clip.Media)
	h.record(clip, 0, 4*time.Second)
	first := h.ask("GET /recordings/a.mp4", http.StatusOK).Body.Bytes()
	h.record(clip, 4*time.Second, time.Minute)
	if rest := h.ask("GET /recordings/a.mp4 bytes=1000-", http.StatusPartialContent).Body.Bytes(); !bytes.Equal(rest, first[1000:]) {
		t.Errorf("a download of %d bytes went on with %d others", len(first), len(rest))
	}
	probed := h.ask("GET /recordings/a.mp4 bytes=0-1", http.StatusPartialContent).Header().Get("Content-Range")
	if size := h.ask("GET /recordings/a.mp4", http.StatusOK).Body.Len(); size < 2*len(first) || probed != fmt.Sprint("bytes 0-1/", size) {
		t.Errorf("the file has grown from %d to %d bytes, and a new player was told %q", len(first), size, probed)
	}
}

func TestPlayersSeekOverHTTP(t *testing.T) {
	const sought = 20 * 25
	r := playtest.EncodeTS(t, "-c:v libx264 -preset ultrafast -bf 2 -g 25 -sc_threshold 0 -c:a aac -vf loop=11:50,hue=H=t/5 -af aloop=11:96000", 1316)
	h := newHost(t, r.Media)
	h.record(r, 0, time.Minute)
	server := httptest.NewServer(h.routes)
	defer server.Close()
	url, all := server.URL+"/recordings/a.mp4", playtest.Decode(t, "-i", r.File, "-an").Pictures
	t.Setenv("no_proxy", "*")

	// A player may begin at the keyframe before the place.
	wantThePlace := func(t *testing.T, got []string) {
		at := strings.Index(strings.Join(all, ""), strings.Join(got, "")) / len(all[0])
		if len(got) < 25 || at < sought-26 || at > sought+1 {
			t.Errorf("got %d pictures from number %d on, want them from %d", len(got), at, sought)
		}
	}
	t.Run("ffmpeg", func(t *testing.T) { wantThePlace(t, playtest.Decode(t, "-ss", "20", "-i", url, "-an").Pictures) })
	t.Run("VLC", func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), playtest.Patience)
		defer cancel()
		vlc := testenv.VLC(t, "mp4", "mux_ts", "stream_out_standard")
		cmd := testenv.Unprivileged(exec.CommandContext(ctx, vlc, "--quiet", "--ignore-config", "--no-dbus", "--play-and-exit",
			"--start-time=20", url, "--sout", "#std{access=file,mux=ts,dst=-}"))
		cmd.Env = []string{} // with no proxy
		played, err := cmd.Output()
		if err != nil {
			t.Fatal(err)
		}
		got := playtest.DecodeBytes(t, played).Pictures
		wantThePlace(t, got[:min(len(got), 50)])
	})
}
