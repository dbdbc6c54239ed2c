package link

import (
	"slices"
	"sync/atomic"
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

// Node is what all of a peer's streams share. It is safe for concurrent use.
type Node struct {
	// Latency is the longest wait for a missing packet.
	Latency time.Duration
	// MaxHosts is the most hosts fed at once; 0 sets no limit.
	MaxHosts int
	Uplink   *uplink.Uplink
	// Overloaded is set while the node is short of CPU.
	Overloaded atomic.Bool

	// A rehearsal's hosts are counted apart, as the server does: it never flows beside a real stream.
	hosts, rehearsing atomic.Int64
}

// Hosts returns how many hosts are being fed.
func (n *Node) Hosts() int { return int(n.hosts.Load()) }

// Env is what the links of one stream read from it, and what they put out. Like
// them, it is not safe for concurrent use.
type Env struct {
	*Node
	Media protocol.Media
	Log   *buffer.Log
	// Self is this node, and Lineage all through which it has the stream, its dish first.
	Self    protocol.NodeID
	Lineage []protocol.NodeID
	// Source is set where the node has the stream from a source of its own.
	Source bool
	// Rehearsal is set for a stream of test packets.
	Rehearsal bool
	// Leaving tells the hosts that play to move.
	Leaving bool
	// Excused is until when silence is blamed on this machine having stood still.
	Excused time.Time

	Mail   Mail
	Alarms []Alarm
	// Fed counts the senders that play, fills aside.
	Fed int
	// Received and Relayed count bytes of media.
	Received, Relayed int64

	epoch    time.Time
	channels []channel
	out      outbox
	// opened and scratch are reused from frame to frame.
	opened, scratch [MaxDatagram]byte
}

// NewEnv returns the Env of a stream.
func NewEnv(node *Node, media protocol.Media, log *buffer.Log, now time.Time) *Env {
	e := &Env{Node: node, Media: media, Log: log, epoch: now}
	for lane := range log.Lanes() {
		on := videoRTP // sound has its own channels, and all else shares video's
		if media.Tracks[lane.Track()].Kind == "audio" {
			on = audioRTP
		}
		if lane.IsControl() {
			on++
		}
		e.channels = append(e.channels, on)
	}
	return e
}

// feeding returns the count that this stream's hosts add to.
func (e *Env) feeding() *atomic.Int64 {
	if e.Rehearsal {
		return &e.rehearsing
	}
	return &e.hosts
}

func (e *Env) admit() bool {
	if hosts := e.feeding().Add(1); e.MaxHosts > 0 && hosts > int64(e.MaxHosts) {
		e.feeding().Add(-1)
		return false
	}
	return true
}

// Flush writes the datagrams that the links have made.
func (e *Env) Flush() { e.out.flush() }

// IsVideo reports whether a lane is neither sound nor RTCP.
func (e *Env) IsVideo(lane stream.Lane) bool { return e.channels[lane] == videoRTP }

// EndsPicture reports whether a packet of video is known to be its picture's last.
func (e *Env) EndsPicture(lane stream.Lane, data []byte) bool {
	return e.Log.IsRTP(lane) && len(data) > 1 && data[1]&0x80 != 0
}

// Rate is the stream's. A dish gives the peaks, since the server plans by it. A
// host's peaks would be those of its opening burst or of a failover.
func (e *Env) Rate() protocol.Rate {
	if e.Source {
		return protocol.Rate(8 * e.bytesPerSecond())
	}
	return protocol.Rate(8 * e.Log.LastSecond())
}

func (e *Env) bytesPerSecond() (sum float64) {
	for lane := range e.Log.Lanes() {
		sum += e.Log.BytesPerSecond(lane)
	}
	return sum
}

// frame returns space for a frame, good until the next call.
func (e *Env) frame() []byte { return e.scratch[:0] }

// millis is the clock of media frames.
func (e *Env) millis(now time.Time) uint16 { return uint16(now.Sub(e.epoch) / time.Millisecond) }

// micros is the clock of Feedback. It is never 0.
func (e *Env) micros(now time.Time) uint32 { return max(1, uint32(now.Sub(e.epoch)/time.Microsecond)) }

// overdue returns when something that should have arrived by t counts as missing.
func (e *Env) overdue(t time.Time) time.Time {
	if e.Excused.After(t) {
		return when.Sooner(e.Excused, t.Add(Silence))
	}
	return t
}

// Hunger tells whether an upstream brings media.
type Hunger struct {
	// Dry says that it brings none on a lane where some is due, and Still that
	// the lane stands still for it. Starved is Dry, but a share has long pauses
	// of its own, and is Starved only when Still.
	Dry, Still, Starved bool
	// Last is when it last brought any, or was played.
	Last time.Time
	// next is when Starved may change though nothing arrives.
	next time.Time
}

// Next returns when to look again, or zero.
func (h Hunger) Next() time.Time { return h.next }

// Hunger looks at an upstream's inputs, none of which is overdue sooner than
// least after its last packet. Pauses in thinned video do not count.
func (e *Env) Hunger(inputs []*merge.Input, least time.Duration, thinned bool, now time.Time) (h Hunger) {
	for id, in := range inputs {
		lane := stream.Lane(id)
		if lane.IsControl() {
			continue
		}
		h.Last = when.Later(h.Last, in.Heard())
		dry, still := in.Starves(least, now)
		if dry.IsZero() || thinned && e.IsVideo(lane) {
			continue
		}
		dry, still = e.overdue(dry), e.overdue(still)
		h.next = when.Sooner(h.next, when.Next(now, dry, still))
		if !now.Before(dry) {
			h.Dry, h.Still = true, h.Still || !now.Before(still)
			h.Starved = h.Starved || !in.Partial() || !now.Before(still)
		}
	}
	return h
}

// Alarm is something about a link that its owner must act on.
type Alarm struct {
	Kind    AlarmKind
	Session protocol.SessionID
	// Heard is when the other end last was.
	Heard time.Time
}

// AlarmKind says what an Alarm is about.
type AlarmKind uint8

// The kinds of Alarm.
const (
	Stalled AlarmKind = iota // a host that plays has stopped answering, so the fault may be this node's
	Quiet                    // the link seems dead
	Dead                     // it has seemed so for minutes
	Refused                  // the relayer stays full
)

func (e *Env) raise(kind AlarmKind, end *End) {
	e.Alarms = append(e.Alarms, Alarm{kind, end.ID, end.heard})
}

// maxMail bounds the signals that wait in each direction. All are repeated until answered.
const maxMail = 8192

// Mail holds the messages of the signalling channels, so that their XML can be
// read and written without holding up media.
type Mail struct {
	In  []Incoming
	Out []Outgoing
}

// Incoming is the text of a message that came.
type Incoming struct {
	Session protocol.SessionID
	Text    []byte
}

// Outgoing is a message that waits for End.SendSignal.
type Outgoing struct {
	End  *End
	Seq  uint32
	Body protocol.Body
}

// Empty reports whether nothing waits.
func (m *Mail) Empty() bool { return len(m.In)+len(m.Out) == 0 }

func (m *Mail) receive(id protocol.SessionID, text []byte) {
	if len(m.In) < maxMail {
		m.In = append(m.In, Incoming{id, slices.Clone(text)})
	}
}

func (m *Mail) send(end *End, body protocol.Body) {
	if len(m.Out) < maxMail {
		end.signals++
		m.Out = append(m.Out, Outgoing{end, end.signals, body})
	}
}

// ipOverhead is what IP, UDP and Ethernet add to a datagram.
const ipOverhead = 42
