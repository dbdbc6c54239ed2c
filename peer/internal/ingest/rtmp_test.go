package ingest

import (
	"context"
	"net"
	"net/url"
	"testing"
	"time"

	"github.com/bluenviron/gortmplib"
	"github.com/bluenviron/gortmplib/pkg/message"

	"charms/peer/internal/stream"
)

const studio = "rtmp://127.0.0.1:1935/live/hunter2"

func (s site) dial() net.Conn {
	conn, err := s.machine.DialTCP(s.t.Context(), "127.0.0.1:1935")
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (s site) call(address string, publish bool) (*gortmplib.Client, error) {
	u, _ := url.Parse(address)
	client := &gortmplib.Client{URL: u, Publish: publish, DialContext: func(context.Context, string, string) (net.Conn, error) { return s.dial(), nil }}
	return client, client.Initialize(s.t.Context())
}

// speak sends two seconds of sound, which are the same each time.
func (s site) speak(address string, codec uint8) {
	s.t.Helper()
	client, err := s.call(address, true)
	if err != nil {
		s.t.Fatal(err)
	}
	for at := time.Duration(0); at < 2*time.Second; at += 24 * time.Millisecond {
		// The relayer hangs up on a codec that it cannot carry.
		_ = client.Write(&message.Audio{ChunkStreamID: message.AudioChunkStreamID, MessageStreamID: 0x1000000, Codec: codec, DTS: at, AU: make([]byte, 96)})
		time.Sleep(24 * time.Millisecond)
	}
}

func TestRTMPTakesOneEncoderWithTheKey(t *testing.T) {
	simulate(t, "refusals", func(t *testing.T, s site) {
		s.start(Config{Location: studio})
		for address, want := range map[string]string{
			"rtmp://127.0.0.1/live/hunter3":   "its stream key is wrong",
			"rtmp://127.0.0.1/live/hunter2/x": "its stream key is wrong",
			"rtmp://127.0.0.1/hunter2/live":   "must end in /live",
		} {
			if _, err := s.call(address, true); err == nil {
				t.Errorf("%s was let in", address)
			}
			s.awaitLog(want)
		}
		_, _ = s.call(studio, false)
		s.awaitLog("it asks to play")
		_, _ = s.dial().Write([]byte("GET /live/hunter2 HTTP/1.1\r\n\r\n"))
		s.awaitLog("does not speak plain RTMP")
		s.speak(studio, message.CodecPCMA)
		s.awaitLog("cannot be carried")
		s.until("no stream on offer", func() bool { return len(s.streams) == 0 })
		s.wantNoSecret()
	})
	simulate(t, "an encoder that comes back", func(t *testing.T, s site) {
		s.start(Config{Location: studio})
		for range 2 * maxGreeting {
			s.dial()
		}
		s.speak(studio, message.CodecMPEG1Audio)
		first := s.await("live", packets(50))
		if _, err := s.call(studio, true); err == nil {
			t.Error("a second encoder was let in")
		}
		s.awaitLog("another encoder is sending")

		time.Sleep(staleAfter) // the first is still connected, as after a crash
		s.speak("rtmp://127.0.0.1/live//hunter2", message.CodecMPEG1Audio)
		names := map[stream.ID]bool{}
		for _, p := range s.await("live", packets(2*len(first.packets)-5)).packets {
			if names[p.ID] {
				t.Fatalf("the name %x is used twice", p.ID)
			}
			names[p.ID] = true
		}
		s.wantNoSecret()
	})
}
