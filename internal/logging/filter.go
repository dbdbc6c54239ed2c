package logging

import (
	"context"
	"log/slog"
)

// Quiet is for a part that runs within another program: it passes on only
// warnings and errors, unless log is set for debugging.
func Quiet(log *slog.Logger) *slog.Logger {
	if log.Enabled(context.Background(), slog.LevelDebug) {
		return log
	}
	return slog.New(filter{log.Handler(), func(level slog.Level) bool { return level >= slog.LevelWarn }})
}

// Until passes on records until ctx ends.
func Until(ctx context.Context, log *slog.Logger) *slog.Logger {
	return slog.New(filter{log.Handler(), func(slog.Level) bool { return ctx.Err() == nil }})
}

type filter struct {
	slog.Handler
	passes func(slog.Level) bool
}

func (f filter) Enabled(ctx context.Context, level slog.Level) bool {
	return f.passes(level) && f.Handler.Enabled(ctx, level)
}

func (f filter) WithAttrs(attrs []slog.Attr) slog.Handler {
	return filter{f.Handler.WithAttrs(attrs), f.passes}
}

func (f filter) WithGroup(name string) slog.Handler {
	return filter{f.Handler.WithGroup(name), f.passes}
}
