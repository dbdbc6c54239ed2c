package rtc

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/logging"
	"github.com/pion/sctp"
)

// SCTP takes every loss for congestion, as TCP does, and waits a second for a
// packet that is lost twice. With its usual settings, 2% of random loss holds a
// lecture up for over a second. These keep it going; it is the sender's part
// not to flood a narrow link.
const (
	// floorRate, in bytes a second, and minWindow bound how far the congestion window shrinks.
	floorRate, minWindow = 1e6, 32 << 10
	// windowStep is what the window grows by in a round trip, and how much is resent at once.
	windowStep = 8 << 10
	// timeoutSlack, with two round trips, is the retransmission timeout. It never backs off.
	timeoutSlack = 100 * time.Millisecond
)

const (
	// maxIncoming is far more than a browser's longest command.
	maxIncoming = 1 << 10
	// receiveBuffer and receiveChunks bound what a browser can make us hold.
	receiveBuffer, receiveChunks = 64 << 10, 1024
)

// quiet drops pion's logs: every failure comes back as an error as well.
var quiet = &logging.DefaultLoggerFactory{Writer: io.Discard, DefaultLogLevel: logging.LogLevelDisabled}

// Channel is the data channel with the number 0, which both ends open without asking.
type Channel struct {
	path        *path
	association *sctp.Association
	stream      *sctp.Stream
	incoming    [maxIncoming]byte
}

// open shakes hands as the DTLS server, and then opens SCTP.
func open(ctx context.Context, p *path, certificate tls.Certificate) (*Channel, error) {
	secure, err := dtls.ServerWithOptions(p, anywhere,
		dtls.WithCertificates(certificate), dtls.WithLoggerFactory(quiet), dtls.WithFlightInterval(checkEvery),
		dtls.WithInsecureSkipVerifyHello(true), // the check has proved the address
		dtls.WithClientAuth(dtls.RequireAnyClientCert),
		// Browsers ask for SRTP keys even without media tracks.
		dtls.WithSRTPProtectionProfiles(dtls.SRTP_AEAD_AES_128_GCM, dtls.SRTP_AES128_CM_HMAC_SHA1_80),
		dtls.WithVerifyPeerCertificate(func(chain [][]byte, _ [][]*x509.Certificate) error {
			if len(chain) > 0 {
				if digest := sha256.Sum256(chain[0]); bytes.Equal(digest[:], p.theirs.Certificate) {
					return nil
				}
			}
			return errors.New("it is not the browser that the server sent")
		}))
	if err != nil {
		return nil, err
	}
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = secure.Close()
		return nil, fmt.Errorf("the DTLS handshake with the browser failed: %w", err)
	}
	association, err := sctp.ClientContext(ctx, sctp.WithNetConn(secure), sctp.WithLoggerFactory(quiet),
		sctp.WithEnableInterleaving(false), sctp.WithMaxReceiveBufferSize(receiveBuffer), sctp.WithMaxReassemblyQueueEntries(receiveChunks),
		sctp.WithMinCwnd(uint32(max(minWindow, int(floorRate*p.rtt.Seconds())))), sctp.WithCwndCAStep(windowStep),
		sctp.WithFastRtxWnd(windowStep), sctp.WithRTOMax(float64((2*p.rtt + timeoutSlack).Milliseconds())))
	if err != nil {
		_ = secure.Close()
		return nil, fmt.Errorf("the SCTP handshake with the browser failed: %w", err)
	}
	stream, err := association.OpenStream(0, sctp.PayloadTypeWebRTCBinary)
	if err != nil {
		_ = association.Close()
		return nil, err
	}
	return &Channel{path: p, association: association, stream: stream}, nil
}

// Send queues a copy of a message, to be delivered in order. The caller bounds what is under way.
func (c *Channel) Send(message []byte) error {
	// pion forgets the stream's default type whenever data comes in, and browsers drop a message that has none.
	_, err := c.stream.WriteSCTP(message, sctp.PayloadTypeWebRTCBinary)
	return err
}

// Receive returns the browser's next message, which is valid until the next call.
func (c *Channel) Receive() ([]byte, error) {
	n, err := c.stream.Read(c.incoming[:])
	if err != nil {
		return nil, err
	}
	return c.incoming[:n], nil
}

// IsLocal reports whether the browser is on this machine's LAN.
func (c *Channel) IsLocal() bool { return c.path.isLocal() }

// Close tells the browser, and makes Receive return.
func (c *Channel) Close() { _ = c.association.Close() }
