// Package logging writes logs for people, or as JSON for programs:
//
//	2026-03-02 09:15:04 warning: the main fell silent  stream=physics relayer="dish 2"
//
// A record is always one line, whatever text users have put in it.
package logging

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// New returns a logger that writes records of at least the level to w.
func New(w io.Writer, level slog.Level, json bool) *slog.Logger {
	if json {
		return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level}))
	}
	return slog.New(&plain{w: w, turn: make(chan struct{}, 1), level: level})
}

type plain struct {
	w      io.Writer
	turn   chan struct{} // held while writing
	level  slog.Level
	attrs  []byte // from WithAttrs, as text
	prefix string // from WithGroup
}

func (p *plain) Enabled(_ context.Context, level slog.Level) bool { return level >= p.level }

func (p *plain) WithAttrs(attrs []slog.Attr) slog.Handler {
	child := *p
	child.attrs = slices.Clone(p.attrs)
	for _, attr := range attrs {
		child.attrs = appendAttr(child.attrs, p.prefix, attr)
	}
	return &child
}

func (p *plain) WithGroup(name string) slog.Handler {
	child := *p
	child.prefix += name + "."
	return &child
}

func (p *plain) Handle(_ context.Context, record slog.Record) error {
	line := record.Time.AppendFormat(make([]byte, 0, 256), time.DateTime+" ")
	line = append(line, label(record.Level)...)
	line = append(line, Escape(record.Message)...)
	if len(p.attrs) > 0 || record.NumAttrs() > 0 {
		line = append(append(line, ' '), p.attrs...)
	}
	for attr := range record.Attrs {
		line = appendAttr(line, p.prefix, attr)
	}
	p.turn <- struct{}{}
	defer func() { <-p.turn }()
	_, err := p.w.Write(append(line, '\n'))
	return err
}

func label(level slog.Level) string {
	switch {
	case level >= slog.LevelError:
		return "error: "
	case level >= slog.LevelWarn:
		return "warning: "
	case level >= slog.LevelInfo:
		return ""
	}
	return "debug: "
}

func appendAttr(line []byte, prefix string, attr slog.Attr) []byte {
	value := attr.Value.Resolve()
	if value.Kind() == slog.KindGroup {
		if attr.Key != "" {
			prefix += attr.Key + "."
		}
		for _, member := range value.Group() {
			line = appendAttr(line, prefix, member)
		}
		return line
	}
	if attr.Key == "" {
		return line
	}
	line = append(line, " "+Escape(prefix+attr.Key)+"="...)
	text := value.String()
	if value.Kind() == slog.KindTime {
		text = value.Time().Format(time.RFC3339)
	}
	if text == "" || strings.ContainsAny(text, ` "=`) || Escape(text) != text {
		return strconv.AppendQuote(line, text)
	}
	return append(line, text...)
}

// Escape spells out whatever could break a line or drive a terminal.
func Escape(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, unsafe) {
		return text
	}
	var out strings.Builder
	for _, r := range text {
		if unsafe(r) {
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

func unsafe(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}
