// Package stream holds the types that pass between a peer's sources, its
// relay and its players.
package stream

import (
	"context"
	"errors"
	"time"

	"charms/protocol"
)

// Lane is one ordered run of packets: 2i for track i, and 2i+1 for its RTCP.
type Lane uint8

// MediaLane returns the lane of a track's media.
func MediaLane(track int) Lane { return Lane(2 * track) }

// ControlLane returns the lane of a track's RTCP.
func ControlLane(track int) Lane { return Lane(2*track + 1) }

// Track returns the index of the lane's track.
func (l Lane) Track() int { return int(l / 2) }

// IsControl reports whether the lane carries RTCP.
func (l Lane) IsControl() bool { return l%2 == 1 }

// ID names a packet by its content, so that every dish gives it the same
// name. It has 48 bits and is never 0.
type ID uint64

// IDMask keeps the bits of an ID.
const IDMask ID = 1<<48 - 1

// Packet is one datagram of the source, byte for byte.
type Packet struct {
	Lane Lane
	Data []byte
	ID   ID
	// Gap says that packets may be missing before this one.
	Gap bool
	// Key marks a packet that shows a keyframe to begin: in RTP any packet of
	// that picture, in TS the datagram where its PES packet starts.
	Key bool
	// Thinned says that pictures were left out before this packet on purpose,
	// for a narrow link. That is no Gap: every picture that comes is whole and
	// can be decoded, though sequence numbers and continuity counters skip.
	Thinned bool
	// Stuffing says where null packets were taken out of MPEG-TS. It travels with
	// the packet, is no part of its name, and is at most MaxStuffing bytes.
	Stuffing []byte
	// At is when the packet reached this node.
	At time.Time
	// Due is when it would have come by the quickest way, without repair, queues
	// or batching. It keeps the source's pace, also through a failover.
	Due time.Time
}

// MaxStuffing bounds a Packet's Stuffing.
const MaxStuffing = 24

// Heard is a packet as a source hands it on: in order and once.
type Heard struct {
	Packet
	// Missing is how many packets a Gap is known to have lost, at least; it is
	// 0 for an encoder's restart.
	Missing int
	// Faint says that a Gap rests only on a short pause. Another dish is asked,
	// but players are not told.
	Faint bool
	// Overflow blames the Gap on our own socket buffer rather than the dish.
	Overflow bool
}

// Publisher takes the streams that sources find. It is safe for concurrent use.
type Publisher interface {
	// Publish starts a stream, and fails if the name is in use.
	Publish(name protocol.StreamName, media protocol.Media) (Publication, error)
}

// Publication is one stream of a source. It is safe for concurrent use.
type Publication interface {
	// Write copies the packets. A burst is cheapest as one call.
	Write(packets []Heard)
	// Describe updates the formats, as with parameter sets seen in the stream.
	// The number of tracks stays.
	Describe(media protocol.Media)
	// Close withdraws the stream.
	Close()
}

// Start is where a Reader begins.
type Start int

// The places to begin.
const (
	// LiveEdge begins with the next packet.
	LiveEdge Start = iota
	// LastKeyframe begins with the newest keyframe held, each track's latest
	// RTCP packet ahead of it; without a keyframe it is LiveEdge.
	LastKeyframe
)

// ErrEnded is what a Reader returns once its stream is gone or has other
// tracks. The name may be opened again.
var ErrEnded = errors.New("the stream has ended")

// Library is what players see of a peer. It is safe for concurrent use.
type Library interface {
	// List returns the streams that can be opened, by name.
	List(ctx context.Context) []protocol.Listing
	// Open subscribes if need be, and waits until the stream's media is known.
	// The subscription ends shortly after its last Reader is closed.
	Open(ctx context.Context, name protocol.StreamName, start Start) (Reader, error)
	// Status says how a stream is doing, also while Open waits.
	Status(name protocol.StreamName) Status
}

// Reader follows a stream, for one goroutine. One that falls behind what the
// peer holds skips to the last keyframe with Gap set, and slows nobody else.
type Reader interface {
	// Media returns the current description.
	Media() protocol.Media
	// Read waits for packets: each once, in order within its lane. The result
	// is valid until the next call.
	Read(ctx context.Context) ([]Packet, error)
	Close()
}

// Status is a stream's state at this peer.
type Status struct {
	Health protocol.Health
	// Words says the same for a teacher, in one sentence.
	Words string
	// CutOff says that the server cannot be reached or has refused the stream, so that silence may be our own fault.
	CutOff bool
	// Ended says that the server has taken the stream off the air, with its event or at an admin's word.
	Ended bool
	// Main and Backup are node names, empty where there is none.
	Main, Backup string
	Rate         protocol.Rate
	RTT          time.Duration
	// Repaired and Lost count packets since the subscription began.
	Repaired, Lost int64
}
