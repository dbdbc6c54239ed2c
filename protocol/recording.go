package protocol

import "time"

// This file holds the messages about the timetable and the past.
//
//	host                      server                    holder
//	  │ ◄──────────── Timetable │                          │
//	  │ Clock ◄───────────────► │                          │
//	  │ Holdings ─────────────► │ ◄────────────── Holdings │
//	  │ ◄─────────── Recordings │ Recordings ────────────► │
//	  │ Fetch ────────────────► │                          │
//	  │ ◄───────── FetchSession │ FetchSession ──────────► │   then Primed and Punch,
//	  │ ◄───────────── Fetching │                          │   and Close from either end

// FeatureRecordings marks a program that knows the messages of this file.
const FeatureRecordings Feature = "recordings"

// RecordingID names a recording at every node. It is made of lower-case
// letters, digits and hyphens, so it is safe in a path.
type RecordingID string

// Instant is a time by the server's clock, in milliseconds since 1970.
type Instant int64

// InstantOf returns the Instant of a time.
func InstantOf(t time.Time) Instant { return Instant(t.UnixMilli()) }

// Time returns the instant as a time in UTC.
func (i Instant) Time() time.Time { return time.UnixMilli(int64(i)).UTC() }

// Add returns i + d.
func (i Instant) Add(d time.Duration) Instant { return i + Instant(d.Milliseconds()) }

// Sub returns i − earlier.
func (i Instant) Sub(earlier Instant) time.Duration {
	return time.Duration(i-earlier) * time.Millisecond
}

// Clock asks the server for the time, which sends it back with Now set.
type Clock struct {
	// Asked is when it was sent, on any clock of the peer's.
	Asked time.Duration `xml:"Asked"`
	Now   Instant       `xml:"Now"`
}

// Timetable gives the events of the last day and the next weeks on the streams
// that the node may request, and replaces the one before.
type Timetable struct {
	Events []TimetableEvent `xml:"Event"`
	// Forbidden are the streams of which nothing may be kept.
	Forbidden []StreamName `xml:"Forbidden"`
}

// TimetableEvent is one event of a Timetable.
type TimetableEvent struct {
	ID     int64      `xml:"id,attr"`
	Stream StreamName `xml:"stream,attr"`
	Title  string     `xml:"title,attr"`
	Start  Instant    `xml:"start,attr"`
	End    Instant    `xml:"end,attr"`
	// Booked says that the node is booked for it, and Forbidden that it may not be kept.
	Booked    bool `xml:"booked,attr"`
	Forbidden bool `xml:"forbidden,attr"`
}

// Recording is a stretch of a stream.
type Recording struct {
	ID     RecordingID `xml:"id,attr"`
	Stream StreamName  `xml:"stream,attr"`
	// Tracks is a hash of the tracks and codecs, which stay the same throughout.
	Tracks uint32 `xml:"tracks,attr"`
	// Event is the ID of its event, or 0.
	Event int64  `xml:"event,attr"`
	Title string `xml:"title,attr"`
	// Start and End are when its first and its latest packet came.
	Start Instant `xml:"start,attr"`
	End   Instant `xml:"end,attr"`
}

// Holdings tells what a node has on its disk. The first on a connection tells
// all, even if that is nothing, and the others what has changed. A node that
// keeps nothing sends none.
type Holdings struct {
	Held []Holding     `xml:"Held"`
	Gone []RecordingID `xml:"Gone"`
}

// Holding is a node's part of a recording. If the server does not know the ID,
// it takes the recording up or answers with the ID under which it knows it.
type Holding struct {
	Recording Recording `xml:"Recording"`
	// Source is set if the node recorded it from a source of its own.
	Source bool `xml:"source,attr"`
	// Packets counts the media packets held, and Length the time held without holes.
	Packets int64         `xml:"packets,attr"`
	Length  time.Duration `xml:"length,attr"`
	// Shape is a hash of the packets at the copy's ends and around its holes, so
	// two copies of one Shape have nothing for each other. It is 0 until the
	// recording has ended. Holes says that there are some.
	Shape uint64 `xml:"shape,attr"`
	Holes bool   `xml:"holes,attr"`
	// Whole says that it has ended, and that the node holds all that any other does.
	Whole bool `xml:"whole,attr"`
}

// Recordings tells a node of those that it may fetch.
type Recordings struct {
	// All is set if the list replaces all that the node was told before.
	All    bool              `xml:"All"`
	Listed []ListedRecording `xml:"Listed"`
	// Gone are those that no node holds any longer.
	Gone []RecordingID `xml:"Gone"`
}

// ListedRecording is a recording as the server knows it.
type ListedRecording struct {
	Recording Recording `xml:"Recording"`
	// Formerly is the ID under which the node told of it, if that was another.
	Formerly RecordingID `xml:"formerly,attr"`
	// Packets is the most that any node holds, and Shape that of a copy which
	// lacks nothing, or 0 if none is known to.
	Packets int64  `xml:"packets,attr"`
	Shape   uint64 `xml:"shape,attr"`
	// Booked says that the node was booked for its event, and Forbidden that it must be deleted.
	Booked    bool `xml:"booked,attr"`
	Forbidden bool `xml:"forbidden,attr"`
}

// Fetch asks for links to nodes that hold a recording. It is repeated while more are wanted.
type Fetch struct {
	Recording RecordingID `xml:"Recording"`
	// Tried are the nodes from which all that they can give has been taken.
	Tried []NodeID `xml:"Tried"`
}

// Fetching answers Fetch, after any FetchSession that it led to.
type Fetching struct {
	Recording RecordingID `xml:"Recording"`
	// Left counts the nodes that are still to be tried, whether linked already or busy.
	Left int `xml:"Left"`
	// Away says that a node which may hold more cannot be had just now.
	Away bool `xml:"Away"`
}

// FetchSession tells a node to open a link for the past. The holder's Side is
// SideRelayer. The Session has no Media, Rate or Role, and ends with either
// node's control connection. A host that has taken all it wants sends a Close with no Reason.
type FetchSession struct {
	Recording RecordingID `xml:"Recording"`
	Session   Session     `xml:"Session"`
}

func (*Clock) messageType() string        { return "Clock" }
func (*Timetable) messageType() string    { return "Timetable" }
func (*Holdings) messageType() string     { return "Holdings" }
func (*Recordings) messageType() string   { return "Recordings" }
func (*Fetch) messageType() string        { return "Fetch" }
func (*Fetching) messageType() string     { return "Fetching" }
func (*FetchSession) messageType() string { return "FetchSession" }
