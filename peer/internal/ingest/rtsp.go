package ingest

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/url"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"charms/internal/netio"
	"charms/peer/internal/multicast"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// gortsplib refuses a whole description for one format that it knows and cannot
// parse, such as LATM with its configuration in the stream, or AAC-ELD. We only
// carry the packets, so it is then shown each encoding under a name that it does not know.
const disguise = "X-CARRIED-"

var rtpmapLine = regexp.MustCompile(`(?m)^a=rtpmap:\d+ +`)

// puller keeps a stream coming from an encoder's RTSP server.
type puller struct {
	source    *Source
	publisher stream.Publisher
	// transport is TCP, which loses nothing and passes firewalls, unless the encoder refuses it.
	transport gortsplib.Protocol
	// disguises is set once gortsplib has refused the description.
	disguises bool
	feed      *feed
	described protocol.Media // what feed was started with
}

func (s *Source) runRTSP(ctx context.Context, publisher stream.Publisher) error {
	p := &puller{source: s, publisher: publisher, transport: gortsplib.ProtocolTCP}
	defer p.withdraw()
	return s.redial(ctx, p.address(), func() (heard bool, err error) {
		began := time.Now()
		err = p.pull(ctx)
		for p.adapt(err) {
			err = p.pull(ctx)
		}
		return p.feed != nil && p.feed.heardAt().After(began), p.explain(err)
	})
}

// adapt reports whether there is another way of asking that may get round an error, and turns to it.
func (p *puller) adapt(err error) bool {
	switch {
	case status(err) == base.StatusUnsupportedTransport && p.transport == gortsplib.ProtocolTCP:
		p.transport = gortsplib.ProtocolUDP
	case errors.As(err, new(liberrors.ErrClientSDPInvalid)) && !p.disguises:
		p.disguises = true
	default:
		return false
	}
	return true
}

// pull plays the stream over one connection, until that fails.
func (p *puller) pull(ctx context.Context) error {
	u, dials := p.source.location.rtsp, 0
	client := &gortsplib.Client{
		Scheme:      u.Scheme,
		Host:        u.Host,
		Protocol:    new(p.transport),
		ReadTimeout: silenceLimit,
		UserAgent:   "CHARMS",
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			if dials++; dials > 1+maxRedirects { // gortsplib would follow them until its stack overflows
				return nil, errRedirects
			}
			return p.source.config.Network.DialTCP(ctx, address)
		},
		ListenPacket: listenBuffered,
		OnResponse: func(response *base.Response) {
			if p.disguises {
				response.Body = rtpmapLine.ReplaceAll(response.Body, []byte("${0}"+disguise))
			}
		},
		// Left unset, these print. The feed counts losses itself.
		OnTransportSwitch: func(error) {},
		OnPacketsLost:     func(uint64) {},
		OnDecodeError:     func(error) {},
	}
	if err := client.Start(); err != nil {
		return err
	}
	defer client.Close()
	defer context.AfterFunc(ctx, client.Close)()

	session, _, err := client.Describe(u)
	if err != nil {
		return err
	}
	tracks := slices.DeleteFunc(slices.Clone(session.Medias), func(m *description.Media) bool { return m.IsBackChannel })
	media := mediaOf(session.Title, tracks)
	if err := media.Check(); err != nil {
		return err
	}
	if err := client.SetupAll(session.BaseURL, tracks); err != nil {
		return err
	}
	if err := p.offer(media); err != nil {
		return fatalError{err}
	}
	forward(client, tracks, p.feed)
	if _, err := client.Play(nil); err != nil {
		return err
	}
	p.feed.log.Info("receiving from " + p.address())
	return client.Wait()
}

// listenBuffered asks for a receive buffer, and unlike gortsplib does without if it is refused.
func listenBuffered(network, address string) (net.PacketConn, error) {
	conn, err := new(net.ListenConfig).ListenPacket(context.Background(), network, address)
	if udp, ok := conn.(*net.UDPConn); ok {
		_ = udp.SetReadBuffer(multicast.Buffer)
	}
	return conn, err
}

// offer publishes media. The stream stays published between connections while it is the same.
func (p *puller) offer(media protocol.Media) (err error) {
	if p.feed != nil && reflect.DeepEqual(media, p.described) {
		return nil
	}
	p.withdraw()
	p.described = media
	p.feed, err = p.source.publish(p.publisher, p.source.name, sdp.Session{Media: media})
	return err
}

func (p *puller) withdraw() {
	if p.feed != nil {
		p.feed.close()
		p.feed = nil
	}
}

// forward passes on the encoder's RTP and its sender reports.
func forward(client *gortsplib.Client, tracks []*description.Media, f *feed) {
	take := func(r route, packet interface{ Marshal() ([]byte, error) }) {
		if data, err := packet.Marshal(); err == nil {
			f.source.guard(func() { f.take(r, []netio.Datagram{{Data: data, At: time.Now()}}, 0) })
		}
	}
	client.OnPacketRTPAny(func(m *description.Media, _ format.Format, packet *rtp.Packet) {
		take(route{media: []int{slices.Index(tracks, m)}}, packet)
	})
	client.OnPacketRTCPAny(func(m *description.Media, packet rtcp.Packet) {
		if report, ok := packet.(*rtcp.SenderReport); ok {
			take(route{control: []int{slices.Index(tracks, m)}}, report)
		}
	})
}

func mediaOf(title string, tracks []*description.Media) protocol.Media {
	media := protocol.Media{Title: sdp.Title(title)}
	for _, m := range tracks {
		track := protocol.Track{Kind: sdp.Kind(string(m.Type))}
		for _, f := range m.Formats {
			var params []string
			fmtp := f.FMTP()
			for _, key := range slices.Sorted(maps.Keys(fmtp)) {
				params = append(params, key+"="+fmtp[key])
			}
			track.Formats = append(track.Formats, sdp.NewFormat(f.PayloadType(), strings.TrimPrefix(f.RTPMap(), disguise), strings.Join(params, ";")))
		}
		media.Tracks = append(media.Tracks, track)
	}
	return media
}

// address is the encoder's URL without what may be secret.
func (p *puller) address() string {
	u := p.source.location.rtsp
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: publicPath(u)}).String()
}

func status(err error) base.StatusCode {
	var bad liberrors.ErrClientBadStatusCode
	if errors.As(err, &bad) {
		return bad.Code
	}
	return 0
}

// explain puts an error in plain words, and leaves out anything that quotes a URL.
func (p *puller) explain(err error) error {
	switch status(err) {
	case base.StatusUnauthorized, base.StatusForbidden:
		return deniedError{errors.New("the encoder refuses the user name or password; give them as rtsp://USER:PASSWORD@" + p.source.location.rtsp.Host)}
	case base.StatusNotFound:
		return errors.New("the encoder has no stream at that path; its manual or web page gives the right one")
	default:
		return explainConnection("the encoder", err)
	}
}
