// Package rtctest plays a browser's end of a data channel, for tests and benchmarks.
package rtctest

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/crypto/selfsign"
	"github.com/pion/logging"
	"github.com/pion/sctp"
	"github.com/pion/stun/v2"
	"github.com/pion/transport/v5/packetio"

	"charms/internal/netio"
	"charms/nat"
	"charms/protocol"
)

const retryEvery = 100 * time.Millisecond

var quiet = &logging.DefaultLoggerFactory{Writer: io.Discard, DefaultLogLevel: logging.LogLevelDisabled}

// Browser is a controlling ICE agent and a DTLS client.
type Browser struct {
	// Offer is its part of the signalling.
	Offer protocol.WebRTC

	certificate tls.Certificate
	wire        *wire
	association *sctp.Association
	stream      *sctp.Stream
	incoming    []byte
}

// New binds a socket to local, and asks the STUN server, if one is given, for a candidate.
func New(ctx context.Context, network netio.Network, local netip.Addr, server netip.AddrPort) (*Browser, error) {
	certificate, err := selfsign.GenerateSelfSigned()
	if err != nil {
		return nil, err
	}
	socket, err := network.ListenUDP(netip.AddrPortFrom(local, 0), netio.Options{Buffer: 1 << 20})
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(certificate.Certificate[0])
	b := &Browser{
		Offer:       protocol.WebRTC{User: rand.Text()[:8], Password: protocol.Secret(rand.Text()), Certificate: digest[:]},
		certificate: certificate, incoming: make([]byte, 64<<10),
		wire: &wire{socket: socket, inbox: packetio.NewBuffer(), answers: make(chan answer, 16)},
	}
	go b.wire.read()
	if server.IsValid() {
		if got, err := b.wire.ask(ctx, []netip.AddrPort{server}); err == nil {
			b.Offer.Candidates = []netip.AddrPort{got.mapped}
		}
	}
	return b, nil
}

// Connect opens the data channel.
func (b *Browser) Connect(ctx context.Context, theirs protocol.WebRTC) error {
	got, err := b.wire.ask(ctx, theirs.Candidates,
		stun.NewUsername(theirs.User+":"+b.Offer.User), stun.NewShortTermIntegrity(string(theirs.Password)))
	if err != nil {
		return err
	}
	b.wire.to.Store(&got.from)
	secure, err := dtls.ClientWithOptions(b.wire, &net.UDPAddr{}, dtls.WithCertificates(b.certificate),
		dtls.WithInsecureSkipVerify(true), dtls.WithLoggerFactory(quiet), dtls.WithFlightInterval(2*retryEvery),
		dtls.WithSRTPProtectionProfiles(dtls.SRTP_AEAD_AES_128_GCM))
	if err == nil {
		err = secure.HandshakeContext(ctx)
	}
	if err == nil {
		b.association, err = sctp.ClientContext(ctx, sctp.WithNetConn(secure), sctp.WithLoggerFactory(quiet))
	}
	if err == nil {
		b.stream, err = b.association.OpenStream(0, sctp.PayloadTypeWebRTCString)
	}
	if err == nil {
		b.stream.SetReliabilityParams(true, sctp.ReliabilityTypeReliable, 0)
	}
	return err
}

// Send sends a message, which may overtake others.
func (b *Browser) Send(message []byte) error {
	_, err := b.stream.Write(message)
	return err
}

// Receive returns the next message, which is valid until the next call.
func (b *Browser) Receive() ([]byte, error) {
	n, kind, err := b.stream.ReadSCTP(b.incoming)
	if err != nil {
		return nil, err
	}
	if kind != sctp.PayloadTypeWebRTCBinary {
		return nil, fmt.Errorf("a browser would drop this message of type %v", kind)
	}
	return b.incoming[:n], nil
}

// Close ends the channel and the socket.
func (b *Browser) Close() {
	if b.association != nil {
		_ = b.association.Close()
	}
	_ = b.wire.Close()
}

// wire does STUN itself, and is a net.PacketConn for the rest.
type wire struct {
	socket  netio.PacketConn
	inbox   *packetio.Buffer
	answers chan answer
	to      atomic.Pointer[netip.AddrPort]
}

type answer struct {
	id           [stun.TransactionIDSize]byte
	from, mapped netip.AddrPort
}

func (w *wire) send(data []byte, to netip.AddrPort) {
	_ = w.socket.WriteBatch([]netio.Datagram{{Data: data, Addr: to}})
}

// ask repeats a request until one of the addresses answers.
func (w *wire) ask(ctx context.Context, addrs []netip.AddrPort, parts ...stun.Setter) (answer, error) {
	request := stun.MustBuild(append([]stun.Setter{stun.BindingRequest, stun.TransactionID}, parts...)...)
	for ctx.Err() == nil {
		for _, addr := range addrs {
			w.send(request.Raw, addr)
		}
		select {
		case got := <-w.answers:
			if got.id == request.TransactionID {
				return got, nil
			}
		case <-time.After(retryEvery):
		}
	}
	return answer{}, ctx.Err()
}

func (w *wire) read() {
	for {
		batch, err := w.socket.ReadBatch()
		if err != nil {
			return
		}
		for _, d := range batch {
			var m stun.Message
			var mapped stun.XORMappedAddress
			switch {
			case !nat.IsSTUN(d.Data) || stun.Decode(d.Data, &m) != nil:
				_, _ = w.inbox.Write(d.Data, nil)
			case m.Type == stun.BindingRequest:
				w.send(stun.MustBuild(stun.BindingSuccess, stun.NewTransactionIDSetter(m.TransactionID)).Raw, d.Addr)
			case mapped.GetFrom(&m) == nil && len(w.answers) < cap(w.answers):
				ip, _ := netip.AddrFromSlice(mapped.IP)
				w.answers <- answer{m.TransactionID, d.Addr, netip.AddrPortFrom(ip, uint16(mapped.Port))}
			}
		}
	}
}

func (w *wire) ReadFrom(buffer []byte) (int, net.Addr, error) {
	n, _, err := w.inbox.Read(buffer, nil)
	return n, &net.UDPAddr{}, err
}

func (w *wire) WriteTo(data []byte, _ net.Addr) (int, error) {
	w.send(data, *w.to.Load())
	return len(data), nil
}

func (w *wire) Close() error {
	_ = w.inbox.Close()
	return w.socket.Close()
}

func (w *wire) LocalAddr() net.Addr               { return &net.UDPAddr{} }
func (w *wire) SetDeadline(t time.Time) error     { return w.inbox.SetReadDeadline(t) }
func (w *wire) SetReadDeadline(t time.Time) error { return w.inbox.SetReadDeadline(t) }
func (w *wire) SetWriteDeadline(time.Time) error  { return nil }
