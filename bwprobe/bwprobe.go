// Package bwprobe measures the bandwidth that is free on a path, by
// self-loading periodic streams (SLoPS).
//
// A Sender sends a short train of packets at an even rate. Above the free
// bandwidth a queue builds, so the one-way delay rises along the train; below
// it the delay stays level. Only the trend counts, so the two clocks need not
// agree. A few trains bracket the answer:
//
//	Sender                              Receiver
//	  ── probe, probe, … (a train) ──►  keeps the least delay of each group
//	  ── query ──────────────────────►
//	  ◄───────────────────── report ──  also sent unasked, to end a train that queues
//
// Loss counts as congestion only where it grows with the rate, as behind a
// policer. The package opens no socket. Inside a link that is authenticated
// already, a Receiver answers; on an open port a Server does, and only to the
// holders of its tickets.
//
// What a release has exported here keeps working in every later one. Structs
// may gain fields, so name the fields in a literal.
package bwprobe

import (
	"errors"
	"time"
)

// Rate is bits a second, counted at the IP level.
type Rate int64

// Limits on a packet's length.
const (
	// maxSize fits any path, even inside an encrypted link.
	maxSize = 1150
	minSize = 200
)

// The bytes of the IP and UDP headers, for Config.Overhead.
const (
	OverheadIPv4 = 28
	OverheadIPv6 = 48
)

const (
	// defaultMax is the cap where Config gives none.
	defaultMax Rate = 100e6
	// leastMax is the lowest cap that still lets a train end in time.
	leastMax Rate = 20e3
)

// errNoAnswer means that the other end never answered, or stopped.
var errNoAnswer = errors.New("the bandwidth probe got no answer: UDP may be blocked on the way")

// Config sets up one measurement. The zero value works against a Receiver.
type Config struct {
	// Max caps the rate of the probes; 100 Mbit/s by default.
	Max Rate
	// Last is Result.Total of the previous measurement, if there was one.
	Last Rate
	// InUse is what the caller itself is sending over the path meanwhile.
	InUse Rate
	// Overhead is the bytes that the transport adds to each packet, IP and UDP
	// headers included.
	Overhead int
	// Ticket is what a Server has admitted. It is empty for a Receiver.
	Ticket []byte
	// RTT is the round trip expected, if known. A far end is waited for longer.
	RTT time.Duration
	// Within is how long the other end will answer, if that is limited.
	Within time.Duration
}

// Result is a measurement, good to 500 kbit/s or 20%.
type Result struct {
	// Available is what was free.
	Available Rate
	// Total is Available plus Config.InUse: what the caller can send in all.
	Total Rate
	// Capped says that the path carried all that could be sent, so it may have more.
	Capped bool
	// RTT is the shortest round trip seen.
	RTT time.Duration
}
