package control

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/protocol"
)

// runClient has the server give each connection the next of the answers, and
// hang up on all but the last. It returns how often the client was welcomed within ten minutes.
func (r *rig) runClient(answers ...protocol.Body) (welcomes int, err error) {
	ctx, cancel := context.WithTimeout(r.Context(), 10*time.Minute)
	defer cancel()
	go func() {
		for i, answer := range answers {
			select {
			case conn := <-r.conns:
				_, _ = conn.Receive(ctx)
				if conn.Send(answer); i < len(answers)-1 {
					conn.Close()
				}
			case <-ctx.Done():
			}
		}
	}()
	err = Client{
		Options: func() Options { return r.options },
		Hello:   func() *protocol.Hello { return &protocol.Hello{} },
		Serve: func(ctx context.Context, conn *Conn, _ *protocol.Welcome) error {
			welcomes++
			return conn.Follow(ctx, func(protocol.Body) {})
		},
		Log: slog.New(slog.DiscardHandler),
	}.Run(ctx)
	return welcomes, err
}

func TestWhichRefusalsAClientOutlasts(t *testing.T) {
	welcome := &protocol.Welcome{Node: 1}
	refusal := func(code protocol.ErrorCode) protocol.Body { return &protocol.Error{Code: code} }
	for name, c := range map[string]struct {
		answers  []protocol.Body
		welcomes int
		ends     bool
	}{
		"busy":                 {[]protocol.Body{refusal(protocol.CodeBusy), welcome}, 1, false},
		"a wrong invite":       {[]protocol.Body{refusal(protocol.CodeBadSecret)}, 0, true},
		"an old backup":        {[]protocol.Body{welcome, refusal(protocol.CodeBadCookie), welcome}, 2, false},
		"revoked in a restart": {[]protocol.Body{welcome, refusal(protocol.CodeRevoked)}, 1, true},
	} {
		simulate(t, near, func(r *rig) {
			if welcomes, err := r.runClient(c.answers...); welcomes != c.welcomes || (err != nil) != c.ends {
				r.Errorf("%s: welcomed %d times, and ended with %v", name, welcomes, err)
			}
		})
	}
}

func TestAClientStaysConnectedOnASluggishLossyPath(t *testing.T) {
	for _, roundTrip := range []time.Duration{4 * time.Second, 6 * time.Second} {
		simulate(t, roundTrip, func(r *rig) {
			r.peer.Site().SetLink(simnet.Link{Delay: roundTrip / 2, Loss: 0.01})
			if welcomes, err := r.runClient(&protocol.Welcome{Node: 1}); welcomes != 1 || err != nil || len(r.conns) > 0 {
				r.Errorf("%v: welcomed %d times, connected %d times more, and ended with %v", roundTrip, welcomes, len(r.conns), err)
			}
		})
	}
}

func TestAClientGivesUpOnlyOnWhatCannotMend(t *testing.T) {
	simulate(t, near, func(r *rig) {
		r.options.Proxy = "socks5://192.0.2.1:1080"
		if _, err := r.runClient(); !errors.Is(err, errProxySetting) {
			r.Errorf("a proxy that cannot be used: %v", err)
		}
		r.options.Proxy = ""
		r.options.Fingerprint[0]++
		if _, err := r.runClient(); !errors.Is(err, ErrFingerprint) {
			r.Errorf("another server's invite: %v", err)
		}
		r.options.Servers = []string{r.serve(ServerTLS(*r.ordinary("192.0.2.99:1"), nil), r.accept)}
		if _, err := r.runClient(); err != nil {
			r.Errorf("a captive portal: %v", err)
		}
	})
}

func TestAnOversizedMessageIsCutOffWhenItIsAnnounced(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, server := r.connect()
		server.Send(&protocol.Welcome{Node: 1})
		r.expect(peer, &protocol.Welcome{Node: 1})
		began := time.Now()
		for _, b := range []byte{0x81, 0xff, 0, 0, 0, 0, 0x06, 0x40, 0, 0} { // the header of 100 MB of text
			_, _ = peer.wire.Write([]byte{b})
		}
		if _, err := server.Receive(r.Context()); !errors.Is(err, errOversized) || time.Since(began) > near {
			r.Errorf("after %v: %v", time.Since(began), err)
		}
	})
}
