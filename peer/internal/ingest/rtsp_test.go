package ingest

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"path"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"charms/internal/simnet"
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

// script starts an encoder that answers each request with what reply returns, and hangs up after a second.
func (s site) script(reply func(*base.Request) string) (stop func()) {
	listener, err := s.machine.ListenTCP(netip.MustParseAddrPort("127.0.0.1:554"))
	if err != nil {
		s.t.Fatal(err)
	}
	return background(s.t.Context(), func(ctx context.Context) {
		context.AfterFunc(ctx, func() { _ = listener.Close() })
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.SetDeadline(time.Now().Add(time.Second))
			for in, request := bufio.NewReader(conn), new(base.Request); request.Unmarshal(in) == nil; {
				_, _ = io.WriteString(conn, reply(request))
			}
			_ = conn.Close()
		}
	})
}

// pullScripted pulls once from such an encoder.
func (s site) pullScripted(reply func(*base.Request) string) (*puller, error) {
	defer s.script(reply)()
	source, err := Open(Config{Location: "rtsp://admin:hunter2@127.0.0.1/live", Stream: "hall", Network: s.machine, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		s.t.Fatal(err)
	}
	p := &puller{source: source, publisher: s, transport: gortsplib.ProtocolTCP}
	defer p.withdraw()
	return p, p.pull(s.t.Context())
}

// response answers a request. Head is the status and any headers.
func response(request *base.Request, head, body string) string {
	return fmt.Sprintf("RTSP/1.0 %s\r\nCSeq: %s\r\nContent-Length: %d\r\n\r\n%s", head, request.Header["CSeq"][0], len(body), body)
}

func TestRedirectsAreBounded(t *testing.T) {
	simulate(t, "in a circle", func(t *testing.T, s site) {
		const tired = 100
		asked := 0
		p, err := s.pullScripted(func(request *base.Request) string {
			if request.Method != base.Describe || asked == tired {
				return response(request, "200 OK", "")
			}
			asked++
			return response(request, "302 Found\r\nLocation: rtsp://127.0.0.1/live", "")
		})
		if asked < 2 || asked == tired || !strings.Contains(p.explain(err).Error(), "redirects") {
			t.Errorf("after %d redirects: %v", asked, err)
		}
	})
}

func TestAnOddAudioDescriptionIsCarried(t *testing.T) {
	for name, audio := range map[string]string{
		"LATM, configured in the stream": "MP4A-LATM/48000/2\r\na=fmtp:97 cpresent=1",
		"LATM without cpresent":          "MP4A-LATM/48000/2\r\na=fmtp:97 profile-level-id=1",
		"AAC Main":                       "MPEG4-GENERIC/48000/2\r\na=fmtp:97 config=0990;mode=AAC-hbr;sizelength=13",
		"AAC-ELD":                        "MPEG4-GENERIC/48000/2\r\na=fmtp:97 config=F8E64000;mode=AAC-hbr;sizelength=13",
	} {
		simulate(t, name, func(t *testing.T, s site) {
			text := "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=Hall\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n" +
				"a=fmtp:96 packetization-mode=1\r\na=control:0\r\nm=audio 0 RTP/AVP 97\r\na=control:2\r\na=rtpmap:97 " + audio + "\r\n"
			t.Cleanup(s.script(func(request *base.Request) string {
				switch channel := path.Base(request.URL.Path); request.Method {
				case base.Describe:
					return response(request, "200 OK\r\nContent-Type: application/sdp", text)
				case base.Setup:
					return response(request, fmt.Sprintf("200 OK\r\nSession: 1\r\nTransport: RTP/AVP/TCP;unicast;interleaved=%s-%c", channel, channel[0]+1), "")
				case base.Play:
					return response(request, "200 OK", "") + "$\x00\x00\x0e" + string(rtpPacket(96, 1, 0x65, 1)) + "$\x02\x00\x0d" + string(rtpPacket(97, 1, 7))
				}
				return response(request, "200 OK", "")
			}))
			s.start(Config{Location: "rtsp://127.0.0.1/live", Stream: "hall"})
			got := s.await("hall", packets(2))
			f := got.media.Tracks[1].Formats[0]
			described := fmt.Sprintf("%s/%d/%d\r\na=fmtp:97 %s", f.Encoding, f.ClockRate, f.Channels, f.Params)
			if !strings.EqualFold(described, audio) || got.keys() != 1 || got.onLane(2) != 1 {
				t.Errorf("got %+v", got.media)
			}
		})
	}
}

// FuzzEncoder gives the RTSP client any description, headers and packets.
func FuzzEncoder(f *testing.F) {
	const (
		described = "200 OK\r\nContent-Type: application/sdp"
		setUp     = "200 OK\r\nSession: 1;timeout=60\r\nTransport: RTP/AVP/TCP;unicast;interleaved=0-1"
		session   = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=Hall\r\nt=0 0\r\n"
	)
	for _, track := range []string{
		"m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=fmtp:96 packetization-mode=1;sprop-parameter-sets=Z0IAHg==,aM4=\r\n",
		"m=video 0 RTP/AVP 96\r\na=rtpmap:96 H265/90000\r\na=control:track1\r\n",
		"m=audio 0 RTP/AVP 96 0\r\na=rtpmap:96 MPEG4-GENERIC/48000/2\r\na=fmtp:96 mode=AAC-hbr;sizelength=13;config=1190\r\n",
		"m=audio 0 RTP/AVP 96\r\na=rtpmap:96 MP4A-LATM/48000\r\na=fmtp:96 cpresent=0;config=400023103fc0\r\n",
		"m=application 0 RTP/AVP 96\r\na=rtpmap:96 x/0\r\n",
		"m=application 0 RTP/AVP 96\r\n",
	} {
		f.Add(described, session+track, setUp, rtpPacket(96, 1, 0x65, 1), senderReport(96))
	}
	f.Add("401 Unauthorized\r\nWWW-Authenticate: Digest realm=\"a\", nonce=\"b\"", "", "", []byte{}, []byte{})
	f.Add("302 Found\r\nLocation: rtsp://127.0.0.1/other", "", "", []byte{}, []byte{})
	f.Fuzz(func(t *testing.T, described, text, setUp string, media, control []byte) {
		frame := func(channel byte, data []byte) string {
			return string(append([]byte{'$', channel, byte(len(data) >> 8), byte(len(data))}, data...))
		}
		synctest.Test(t, func(t *testing.T) {
			s := site{newRecorder(t), simnet.New(1).Machine(simnet.SiteConfig{})}
			p, err := s.pullScripted(func(request *base.Request) string {
				switch request.Method {
				case base.Describe:
					return response(request, described, text)
				case base.Setup:
					return response(request, setUp, "")
				case base.Play:
					return response(request, "200 OK", "") + strings.Repeat(frame(0, media)+frame(1, control), 2)
				}
				return response(request, "200 OK", "")
			})
			if errors.As(err, new(fatalError)) || strings.Contains(p.explain(err).Error(), "admin:hunter2") {
				t.Errorf("the pull ended with %v", err)
			}
		})
	})
}
