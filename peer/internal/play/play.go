// Package play holds what every way of playing a stream shares. The ways
// themselves are the packages out, rtsp, hls and web below it.
package play

import (
	"context"
	"errors"
	"time"

	"charms/internal/when"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// reopenDelay keeps a stream that ends at once from being asked for in a loop.
const reopenDelay = 100 * time.Millisecond

// idleEvery is how often Pump looks up from a stream that has paused.
const idleEvery = 200 * time.Millisecond

// Pump passes a reader's packets to write, and calls idle several times a
// second whether or not any come. It returns the first error.
func Pump(ctx context.Context, reader stream.Reader, write func([]stream.Packet) error, idle func(now time.Time) error) error {
	for {
		turn, cancel := context.WithTimeout(ctx, idleEvery)
		packets, err := reader.Read(turn)
		for ; err == nil; packets, err = reader.Read(turn) {
			if err := write(packets); err != nil {
				cancel()
				return err
			}
		}
		cancel()
		if ctx.Err() != nil || !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
		if err := idle(time.Now()); err != nil {
			return err
		}
	}
}

// Follow lends read a reader of a stream, and a new one each time that read
// returns stream.ErrEnded. It returns any other result of read or of opening.
func Follow(ctx context.Context, library stream.Library, name protocol.StreamName, start stream.Start, read func(stream.Reader) error) error {
	for {
		reader, err := library.Open(ctx, name, start)
		if err == nil {
			err = read(reader)
			reader.Close()
		}
		if !errors.Is(err, stream.ErrEnded) {
			return err
		}
		if err := when.Sleep(ctx, reopenDelay); err != nil {
			return err
		}
	}
}
