package sequence

import (
	"slices"
	"time"

	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// formPatience is how long a track must lack its present form before it
// takes another, so that a stray sender cannot turn it over.
const formPatience = time.Second

// carriage is how a track's datagrams carry it.
type carriage struct {
	form        Form
	payloadType uint8 // of TS in RTP
}

func carriageOf(declared protocol.Track) carriage {
	if declared.Bare {
		return carriage{form: FormBare}
	}
	if i := slices.IndexFunc(declared.Formats, sdp.IsTS); i >= 0 {
		return carriage{FormTSInRTP, declared.Formats[i].PayloadType}
	}
	return carriage{form: FormRTP}
}

// Offered returns a declared track as hosts get it. MPEG-TS loses its wrapping,
// so that it is the same media whatever receiver it came through.
func Offered(declared protocol.Track) protocol.Track {
	if carriageOf(declared).form == FormRTP {
		return declared
	}
	return BareTS()
}

// BareTS describes a track of MPEG-TS without RTP.
func BareTS() protocol.Track { return protocol.Track{Kind: "video", Bare: true} }

// shownBy returns the carriage that a datagram shows, or else the present one.
func (t *Track) shownBy(data []byte) carriage {
	form := Sniff(data)
	header, isRTP := ParseRTP(data)
	i := slices.IndexFunc(t.declared.Formats, func(f protocol.Format) bool { return isRTP && f.PayloadType == header.PayloadType })
	switch {
	case i < 0 && form == FormBare:
		return carriage{form: FormBare}
	case i < 0 && form == FormTSInRTP, i >= 0 && sdp.IsTS(t.declared.Formats[i]):
		return carriage{FormTSInRTP, header.PayloadType}
	case i >= 0 && form != FormBare && !isParity(header.Payload(data)) && t.standsAlone(t.declared.Formats[i]):
		return carriage{form: FormRTP}
	}
	return t.carriage
}

// standsAlone reports whether a declared format can be the whole track. Beside MPEG-TS
// only video can; any other goes with it, as retransmissions and other kinds of parity do.
func (t *Track) standsAlone(format protocol.Format) bool {
	return carriageOf(t.declared).form == FormRTP || FindsKeyframes(format.Encoding)
}

// adoptCarriage follows the bytes where they come in another form than described.
func (t *Track) adoptCarriage(out []stream.Heard, data []byte) []stream.Heard {
	next := t.shownBy(data)
	if next == t.carriage {
		return out
	}
	out = t.rtp.reset(out)
	if t.framer != nil {
		out = t.finish(t.framer.Flush(out), len(out))
	}
	if (next.form == FormRTP) != (t.carriage.form == FormRTP) {
		t.current, t.changed = BareTS(), true
		if next.form == FormRTP {
			t.current = t.declared
		}
	}
	t.carriage, t.restart = next, true
	t.senders, t.parity, t.pictures = senders{}, parity{}, pictures{}
	return out
}
