// Package push sends a stream to a third party's media server, by SRT or RTMP.
package push

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/stream"
)

// timeout is how long a server may take to answer, or to take what is sent.
const timeout = 10 * time.Second

// ErrCodec says that the protocol cannot carry the stream, so that trying again is no use.
var ErrCodec = errors.New("the stream cannot be sent this way")

// Target is a server. It is for one goroutine.
type Target interface {
	// Send connects, and sends what comes from then on until either side fails.
	Send(ctx context.Context, reader stream.Reader) error
	// String names the server without its key or passphrase.
	String() string
}

// Takes reports whether an address is one for Open.
func Takes(address string) bool {
	scheme, _, _ := strings.Cut(strings.ToLower(strings.TrimSpace(address)), "://")
	return scheme == "srt" || scheme == "rtmp" || scheme == "rtmps"
}

// Open checks an address. Its errors leave the address out, as it may hold a secret.
func Open(address string, network netio.Network, log *slog.Logger) (Target, error) {
	u, err := url.Parse(strings.TrimSpace(address))
	if err != nil {
		return nil, errors.New("cannot use the output: write it as srt://HOST:PORT or rtmp://HOST/APP/KEY, with any odd character percent-encoded")
	}
	var target Target
	if u.Scheme == "srt" {
		target, err = openSRT(u, log)
	} else {
		target, err = openRTMP(u, network, log)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use the %s output: %w", u.Scheme, err)
	}
	return target, nil
}

// eachSince passes on the packets that arrive after a time. What came while connecting would leave as one burst.
func eachSince(ctx context.Context, reader stream.Reader, since time.Time, send func(stream.Packet) error) error {
	for {
		packets, err := reader.Read(ctx)
		if err != nil {
			return err
		}
		for _, p := range packets {
			if p.At.Before(since) {
				continue
			}
			if err := send(p); err != nil {
				return err
			}
		}
	}
}
