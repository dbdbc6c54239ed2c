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
