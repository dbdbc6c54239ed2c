package ingest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

// patience bounds a wait that a loaded machine may stretch.
const patience = 45 * time.Second

// recorder is a publisher and a log that keep everything.
type recorder struct {
	t       *testing.T
	mu      sync.Mutex
	changed chan struct{}
	streams map[protocol.StreamName]*recording // the latest of each name
	log     strings.Builder
}

type recording struct {
	owner   *recorder
	media   protocol.Media
	packets []stream.Heard
	closed  bool
}

func newRecorder(t *testing.T) *recorder {
	return &recorder{t: t, changed: make(chan struct{}, 1), streams: map[protocol.StreamName]*recording{}}
}

func (r *recorder) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

func (r *recorder) Write(p []byte) (int, error) {
	r.update(func() { r.log.Write(p) })
	return len(p), nil
}

func (r *recorder) Publish(name protocol.StreamName, media protocol.Media) (stream.Publication, error) {
	s, err := &recording{owner: r, media: media}, errors.Join(name.Check(), media.Check())
	r.update(func() {
		if old := r.streams[name]; old != nil && !old.closed {
			err = errors.New("the name is in use")
		} else {
			r.streams[name] = s
		}
	})
	return s, err
}

func (s *recording) Write(packets []stream.Heard) {
	s.owner.update(func() {
		if s.closed {
			s.owner.t.Error("a write to a stream that is closed")
		}
		for _, p := range packets {
			p.Data = bytes.Clone(p.Data)
			s.packets = append(s.packets, p)
		}
	})
}

func (s *recording) Describe(media protocol.Media) { s.owner.update(func() { s.media = media }) }
func (s *recording) Close()                        { s.owner.update(func() { s.closed = true }) }

func (s recording) count(match func(stream.Heard) bool) int {
	return len(slices.DeleteFunc(slices.Clone(s.packets), func(p stream.Heard) bool { return !match(p) }))
}

func (s recording) onLane(lane stream.Lane) int {
	return s.count(func(p stream.Heard) bool { return p.Lane == lane })
}

func (s recording) data() (all []byte) {
	for _, p := range s.packets {
		all = append(all, p.Data...)
	}
	return all
}

func (s recording) keys() int { return s.count(func(p stream.Heard) bool { return p.Key }) }
func (s recording) gaps() int { return s.count(func(p stream.Heard) bool { return p.Gap }) }

// run starts a source, which must end cleanly with the test.
func (r *recorder) run(config Config) {
	r.t.Helper()
	config.Log = slog.New(slog.NewTextHandler(r, nil))
	source, err := Open(config)
	if err != nil {
		r.t.Fatal(err)
	}
	var running sync.WaitGroup
	running.Go(func() {
		if err := source.Run(r.t.Context(), r); err != nil {
			r.t.Error(err)
		}
	})
	r.t.Cleanup(func() {
		running.Wait()
		r.update(func() {
			if s := r.streams[source.Name()]; s != nil && !s.closed {
				r.t.Error("the stream was not withdrawn")
			}
		})
	})
}

// until waits for a condition, which is checked under the lock.
func (r *recorder) until(what string, holds func() bool) {
	r.t.Helper()
	deadline := time.After(patience)
	for {
		r.mu.Lock()
		done := holds()
		r.mu.Unlock()
		if done {
			return
		}
		select {
		case <-r.changed:
		case <-deadline:
			r.t.Fatalf("waited in vain for %s; the log is:\n%s", what, r.logged())
		}
	}
}

// await returns a stream as it is once a condition holds.
func (r *recorder) await(name protocol.StreamName, holds func(recording) bool) (found recording) {
	r.t.Helper()
	r.until("the stream "+string(name), func() bool {
		if r.streams[name] == nil {
			return false
		}
		found = *r.streams[name]
		return holds(found)
	})
	return found
}

func offered(s recording) bool { return !s.closed }

func packets(n int) func(recording) bool {
	return func(s recording) bool { return len(s.packets) >= n }
}

func (r *recorder) awaitLog(text string) {
	r.t.Helper()
	r.until(text, func() bool { return strings.Contains(r.log.String(), text) })
}

func (r *recorder) logged() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

// sdpFile writes lecture.sdp.
func sdpFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "lecture.sdp")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// rtpPacket's SSRC is its payload type.
func rtpPacket(payloadType byte, sequence int, payload ...byte) []byte {
	p := binary.BigEndian.AppendUint16([]byte{0x80, payloadType}, uint16(sequence))
	return append(append(p, 0, 0, 0, 0, 0, 0, 0, payloadType), payload...)
}

func senderReport(ssrc byte) []byte {
	return append([]byte{0x80, 200, 0, 6, 0, 0, 0, ssrc}, make([]byte, 20)...)
}

// tsBytes returns n TS packets of one PID, each with its number in it.
func tsBytes(n int) []byte {
	var ts []byte
	for i := range n {
		ts = append(append(ts, 0x47, 1, 0, 0x10|byte(i%16), 0, byte(i)), make([]byte, 182)...)
	}
	copy(ts[1:], "\x41\x00\x10\x00\x00\x01\xe0") // a PES packet of video begins
	return ts
}

// background starts run, and returns a function that ends it and waits for that.
func background(ctx context.Context, run func(context.Context)) (stop func()) {
	return new(Source).background(ctx, run)
}
