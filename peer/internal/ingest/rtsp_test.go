package ingest

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"charms/peer/internal/stream"
)

// encoder is an RTSP server with one track at /live.
type encoder struct {
	stream *gortsplib.ServerStream
	ready  chan struct{} // closed once stream is set, which takes a running server
	stop   func()
}

var encoderReport = &rtcp.SenderReport{SSRC: 1, NTPTime: 0x1122334455667788}

func (e *encoder) OnDescribe(c *gortsplib.ServerHandlerOnDescribeCtx) (*base.Response, *gortsplib.ServerStream, error) {
	<-e.ready
	switch {
	case !c.Conn.VerifyCredentials(c.Request, "admin", "hunter2"):
		return &base.Response{StatusCode: base.StatusUnauthorized}, nil, liberrors.ErrServerAuth{}
	case c.Path != "/live":
		return &base.Response{StatusCode: base.StatusNotFound}, nil, nil
	}
	return &base.Response{StatusCode: base.StatusOK}, e.stream, nil
}

func (e *encoder) OnSetup(*gortsplib.ServerHandlerOnSetupCtx) (*base.Response, *gortsplib.ServerStream, error) {
	return &base.Response{StatusCode: base.StatusOK}, e.stream, nil
}

func (e *encoder) OnPlay(*gortsplib.ServerHandlerOnPlayCtx) (*base.Response, error) {
	return &base.Response{StatusCode: base.StatusOK}, nil
}

// startEncoder sends a packet and a report every 20 ms, until it is stopped.
func (s site) startEncoder(codec format.Format) *encoder {
	e := &encoder{ready: make(chan struct{})}
	defer close(e.ready)
	server := &gortsplib.Server{
		Handler:                  e,
		RTSPAddress:              "127.0.0.1:554",
		DisableRTCPSenderReports: true,
		Listen: func(_, address string) (net.Listener, error) {
			return s.machine.ListenTCP(netip.MustParseAddrPort(address))
		},
	}
	if err := server.Start(); err != nil {
		s.t.Fatal(err)
	}
	track := &description.Media{Type: description.MediaTypeVideo, Formats: []format.Format{codec}}
	e.stream = &gortsplib.ServerStream{Server: server, Desc: &description.Session{Title: "Hall", Medias: []*description.Media{track}}}
	if err := e.stream.Initialize(); err != nil {
		s.t.Fatal(err)
	}
	e.stop = background(context.Background(), func(ctx context.Context) {
		defer server.Close()
		defer e.stream.Close()
		for i := uint16(0); ctx.Err() == nil; i++ {
			header := rtp.Header{Version: 2, PayloadType: 96, SequenceNumber: i, Timestamp: uint32(i) * 1800}
			_ = e.stream.WritePacketRTP(track, &rtp.Packet{Header: header, Payload: []byte{0x65, 1}})
			_ = e.stream.WritePacketRTCP(track, encoderReport)
			time.Sleep(20 * time.Millisecond)
		}
	})
	s.t.Cleanup(e.stop)
	return e
}

func TestRTSPSource(t *testing.T) {
	h264 := &format.H264{PayloadTyp: 96, PacketizationMode: 1}
	simulate(t, "pulls and reconnects", func(t *testing.T, s site) {
		s.start(Config{Location: "rtsp://admin:hunter2@127.0.0.1/live?key=hunter2", Stream: "hall"})
		s.awaitLog("no stream from rtsp://127.0.0.1/live: the encoder cannot be reached")

		first := s.startEncoder(h264)
		got := s.await("hall", packets(50))
		report, _ := encoderReport.Marshal()
		reports := got.count(func(p stream.Heard) bool { return p.Lane == 1 && bytes.Equal(p.Data, report) })
		if f := got.media.Tracks[0].Formats[0]; f.Encoding != "H264" || f.Params != "packetization-mode=1" || got.media.Title != "Hall" ||
			reports == 0 || got.keys() != got.onLane(0) || got.gaps() > 0 {
			t.Errorf("%+v, %d reports, %d keys, %d gaps", got.media, reports, got.keys(), got.gaps())
		}

		first.stop()
		second := s.startEncoder(h264)
		s.await("hall", func(s recording) bool { return s.gaps() == 1 && len(s.packets) > 100 })

		second.stop()
		s.startEncoder(&format.VP8{PayloadTyp: 96})
		s.await("hall", func(s recording) bool { return s.media.Tracks[0].Formats[0].Encoding == "VP8" && len(s.packets) > 0 })
		if log := s.logged(); strings.Contains(log, "hunter2") {
			t.Errorf("the password is in the log:\n%s", log)
		}
	})
	for location, want := range map[string]string{
		"rtsp://admin:hunter3@127.0.0.1/live":             "refuses the user name or password",
		"rtsp://admin:hunter2@127.0.0.1/password=hunter2": "no stream at that path",
	} {
		simulate(t, want, func(t *testing.T, s site) {
			s.startEncoder(h264)
			s.start(Config{Location: location})
			time.Sleep(time.Minute)
			if log := s.logged(); strings.Count(log, want) != 1 || strings.Contains(log, "hunter") {
				t.Errorf("the log is:\n%s", log)
			}
		})
	}
}
