package feed

import (
	"io"
	"time"

	"charms/peer/internal/play/fragments"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// keptBuffer is above what one picture needs. An opening burst's room is given back.
	keptBuffer = 256 << 10
	// slidePatience is how long a thinned stream without sound may pause before its last picture is shown.
	slidePatience = 300 * time.Millisecond
)

// Writer makes one viewer's feed, for one goroutine.
type Writer struct {
	out      io.Writer
	cutter   *fragments.Cutter
	messages messages
	told     Tracks
}

// NewWriter returns a writer that has sent nothing. It calls describe again when the encoder restarts.
func NewWriter(out io.Writer, describe func() protocol.Media, wishes fragments.Wishes) *Writer {
	w := &Writer{out: out}
	w.cutter = fragments.New(describe, wishes, &w.messages)
	return w
}

// Omit sets the cutter's function of that name.
func (w *Writer) Omit(omit func(key bool, at time.Time) bool) { w.cutter.Omit = omit }

// CountFrom says when the recording starts that the packets are of.
func (w *Writer) CountFrom(start time.Time) { w.messages.start = start }

// Write takes packets, and sends what they complete in one write.
func (w *Writer) Write(packets []stream.Packet) error {
	w.cutter.Write(packets)
	if now := TracksOf(w.cutter); !now.Equal(w.told) {
		w.told, w.messages.data = now, now.Append(w.messages.data)
	}
	return w.send()
}

// Idle keeps the slides of a thinned stream going where no sound tells the time.
func (w *Writer) Idle(now time.Time) error {
	if w.told.Thinned && (len(w.told.Sounds) == 0 || w.told.OmittedSound != "") {
		w.cutter.Idle(now, slidePatience)
	}
	return w.send()
}

// End sends the last frames of a recording, and says that it is over.
func (w *Writer) End() error {
	w.cutter.End()
	w.messages.data = appendMessage(w.messages.data, 'E', nil)
	return w.send()
}

func (w *Writer) send() error {
	data := w.messages.data
	if len(data) == 0 {
		return nil
	}
	w.messages.data = data[:0]
	if cap(data) > keptBuffer {
		w.messages.data = nil
	}
	_, err := w.out.Write(data)
	return err
}

// messages is a fragments.Sink that gathers the next write.
type messages struct {
	data  []byte
	start time.Time
}

func (m *messages) Begin(p fragments.Period) {
	var start time.Duration
	if !m.start.IsZero() {
		start = p.At.Sub(m.start) - p.First.Time
	}
	m.data = appendPeriod(m.data, p, start)
}

func (m *messages) Add(f fragments.Fragment) { m.data = AppendFragment(m.data, f) }
