package push

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	srt "github.com/datarhei/gosrt"

	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/remux"
	"charms/peer/internal/stream"
)

// srtTarget sends MPEG-TS, as the caller or to one caller at a time.
type srtTarget struct {
	address string
	config  srt.Config
	listens bool
	log     *slog.Logger
}

func openSRT(u *url.URL, log *slog.Logger) (*srtTarget, error) {
	t := &srtTarget{address: u.Host, config: srt.DefaultConfig(), listens: u.Hostname() == "", log: log}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); err != nil || port == 0 {
		return nil, errors.New("give a port, as in srt://media.example:9000")
	}
	query := u.RawQuery
	if u.Fragment != "" { // a stream ID often starts with #!::
		query += "#" + u.Fragment
	}
	for option := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(option, "=")
		if plain, err := url.PathUnescape(value); err == nil {
			value = plain
		}
		if err := t.set(name, value); err != nil {
			return nil, err
		}
	}
	if !t.listens && u.Hostname() == "" {
		return nil, errors.New("a caller needs the server's name or address")
	}
	if err := t.config.Validate(); err != nil {
		return nil, err
	}
	if t.listens { // so that a port in use shows at the start
		listener, err := srt.Listen("srt", t.address, t.config)
		if err != nil {
			return nil, err
		}
		listener.Close()
	}
	return t, nil
}

func (t *srtTarget) set(name, value string) error {
	switch name {
	case "":
	case "mode":
		if t.listens = value == "listener"; !t.listens && value != "caller" {
			return errors.New("its mode is caller or listener")
		}
	case "streamid":
		t.config.StreamId = value
	case "passphrase":
		t.config.Passphrase = value
	case "latency":
		ms, err := strconv.ParseUint(value, 10, 16)
		if err != nil {
			return errors.New("its latency is in milliseconds, up to 65535")
		}
		t.config.Latency = time.Duration(ms) * time.Millisecond
	default:
		return errors.New("its options are mode, streamid, passphrase and latency")
	}
	return nil
}

func (t *srtTarget) String() string { return "srt://" + t.address }

func (t *srtTarget) Send(ctx context.Context, reader stream.Reader) error {
	converter, err := remux.New(reader.Media)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrCodec, err)
	}
	var conn srt.Conn
	if t.listens {
		listener, err := srt.Listen("srt", t.address, t.config)
		if err != nil {
			return err
		}
		defer listener.Close()
		defer context.AfterFunc(ctx, listener.Close)()
		if conn, err = t.accept(listener); err != nil {
			return err
		}
	} else if conn, err = srt.DialWithContext(ctx, "srt", t.address, t.config); err != nil {
		return fmt.Errorf("%w; check the address, the stream ID and the passphrase", err)
	}
	defer conn.Close()
	t.log.Info("sending the stream to the output", "to", t.String())
	if converter.Omitted != "" {
		t.log.Warn("the output has no sound, as its codec cannot be repacked as MPEG-TS", "codec", converter.Omitted)
	}
	return eachSince(ctx, reader, time.Now(), func(p stream.Packet) error {
		for chunk := range slices.Chunk(converter.Convert(p), mpegts.DatagramSize) {
			if _, err := conn.Write(chunk); err != nil {
				return fmt.Errorf("the other side has gone, or takes the stream too slowly: %w", err)
			}
		}
		return nil
	})
}

// accept waits for a caller with the right stream ID and passphrase.
func (t *srtTarget) accept(listener srt.Listener) (srt.Conn, error) {
	for {
		request, err := listener.Accept2()
		switch secret := t.config.Passphrase; {
		case err != nil:
			return nil, err
		case t.config.StreamId != "" && request.StreamId() != t.config.StreamId:
			request.Reject(srt.REJX_NOTFOUND)
		case request.IsEncrypted() != (secret != ""):
			request.Reject(srt.REJ_UNSECURE)
		case secret != "" && request.SetPassphrase(secret) != nil:
			request.Reject(srt.REJ_BADSECRET)
		default:
			return request.Accept()
		}
	}
}
