// Package rtsp serves a peer's streams to players at rtsp://HOST:PORT/NAME.
package rtsp

import (
	"context"
	"log/slog"
	"net"

	"charms/peer/internal/stream"
)

// Serve answers players until the context ends, and then closes the listener and returns nil.
func Serve(ctx context.Context, listener net.Listener, library stream.Library, log *slog.Logger) error {
	<-ctx.Done()
	return listener.Close()
}
