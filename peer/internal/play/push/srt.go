package push

import (
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"time"

	srt "github.com/datarhei/gosrt"

	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/remux"
	"charms/peer/internal/srtend"
	"charms/peer/internal/stream"
)

// srtTarget sends MPEG-TS, as the caller or to one caller at a time.
type srtTarget struct {
	srtend.End
	log *slog.Logger
}

func openSRT(u *url.URL, log *slog.Logger) (*srtTarget, error) {
	end, err := srtend.Parse(u)
	if err != nil {
		return nil, err
	}
	if end.Listens { // so that a port in use shows at the start
		listener, err := end.Listen()
		if err != nil {
			return nil, err
		}
		listener.Close()
	}
	return &srtTarget{end, log}, nil
}

func (t *srtTarget) Send(ctx context.Context, reader stream.Reader) error {
	converter, err := remux.New(reader.Media)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrCodec, err)
	}
	var conn srt.Conn
	if t.Listens {
		listener, err := t.Listen()
		if err != nil {
			return err
		}
		defer listener.Close()
		defer context.AfterFunc(ctx, listener.Close)()
		if conn, err = t.accept(listener); err != nil {
			return err
		}
	} else if conn, err = t.Dial(ctx); err != nil {
		return err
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
		request, err := srtend.Next(listener)
		if err != nil {
			return nil, err
		}
		if t.Vet(request) == nil {
			return request.Accept()
		}
	}
}
