package flow

import (
	"time"

	"charms/peer/internal/link"
	"charms/protocol"
)

// Transcribe reads and writes the XML of a Flow's mail. It touches no Flow, so it
// needs no lock, and returns the function that hands the results over.
func Transcribe(mail link.Mail) (deliver func(f *Flow, now time.Time)) {
	bodies, texts := make([]protocol.Body, len(mail.In)), make([][]byte, len(mail.Out))
	for i, in := range mail.In {
		if message, err := protocol.Unmarshal(in.Text); err == nil {
			bodies[i] = message.Body
		}
	}
	for i, out := range mail.Out {
		// Only a message past the size limit fails, which these never are.
		texts[i], _ = protocol.Marshal(protocol.Message{Seq: out.Seq, Body: out.Body})
	}
	return func(f *Flow, now time.Time) {
		for i, out := range mail.Out {
			out.End.SendSignal(texts[i], now)
		}
		for i, in := range mail.In {
			f.Signalled(in.Session, bodies[i], now)
		}
	}
}
