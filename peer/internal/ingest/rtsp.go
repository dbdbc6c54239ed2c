package ingest

import (
	"context"
	"errors"
	"fmt"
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
	"charms/internal/when"
	"charms/peer/internal/multicast"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// Retries begin at once, as an encoder that restarts is soon back, and slow
	// to a pace that locks no account.
	firstRetry = 250 * time.Millisecond
	lastRetry  = 8 * time.Second
	// maxRedirects is ours to count: gortsplib follows them until its stack overflows.
	maxRedirects = 5
)

// gortsplib refuses a whole description for one format that it knows and cannot
// parse, such as LATM with its configuration in the stream, or AAC-ELD. We only
// carry the packets, so it is then shown each encoding under a name that it does not know.
const disguise = "X-CARRIED-"

var rtpmapLine = regexp.MustCompile(`(?m)^a=rtpmap:\d+ +`)

// retrying ends a warning about something that is tried again.
const retrying = "; trying again"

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
	fatal     error
	trouble   string // the last one logged
}

func (s *Source) runRTSP(ctx context.Context, publisher stream.Publisher) error {
	p := &puller{source: s, publisher: publisher, transport: gortsplib.ProtocolTCP}
	defer p.withdraw()
	for wait := firstRetry; ctx.Err() == nil; wait = min(2*wait, lastRetry) {
		began := time.Now()
		err := p.pull(ctx)
		switch {
		case ctx.Err() != nil || p.fatal != nil:
			return p.fatal
		case status(err) == base.StatusUnsupportedTransport && p.transport == gortsplib.ProtocolTCP:
			p.transport = gortsplib.ProtocolUDP
			continue
		case errors.As(err, new(liberrors.ErrClientSDPInvalid)) && !p.disguises:
			p.disguises = true
			continue
		case p.feed != nil && p.feed.heardAt().After(began):
			wait = firstRetry
		}
		if trouble := p.explain(err); trouble != p.trouble {
			p.trouble = trouble
			s.config.Log.Warn("no stream from "+p.address()+": "+trouble+retrying, "stream", s.name)
		}
		_ = when.Sleep(ctx, wait)
	}
	return nil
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
			if dials++; dials > 1+maxRedirects {
				return nil, errors.New("the encoder redirects again and again; give the stream's own address")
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
	if p.fatal = p.offer(media); p.fatal != nil {
		return p.fatal
	}
	forward(client, tracks, p.feed)
	if _, err := client.Play(nil); err != nil {
		return err
	}
	p.trouble = ""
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
func (p *puller) explain(err error) string {
	var network *net.OpError
	switch code := status(err); {
	case code == base.StatusUnauthorized, code == base.StatusForbidden:
		return "the encoder refuses the user name or password; give them as rtsp://USER:PASSWORD@" + p.source.location.rtsp.Host
	case code == base.StatusNotFound:
		return "the encoder has no stream at that path; its manual or web page gives the right one"
	case errors.As(err, &network) && network.Op == "dial":
		return fmt.Sprintf("the encoder cannot be reached (%v); check its address, and that it is on", network.Err)
	}
	return withoutSecrets(err)
}

// withoutSecrets leaves out the words of an error that may be a URL.
func withoutSecrets(err error) string {
	words := strings.Fields(err.Error())
	return strings.Join(slices.DeleteFunc(words, func(word string) bool { return strings.ContainsAny(word, "@?=") || strings.Contains(word, "://") }), " ")
}
