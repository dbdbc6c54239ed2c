package protocol

import "time"

// FeatureShares marks a node that can send and take a Share, and a server that plans them.
const FeatureShares Feature = "shares"

// Share is a part of a stream's packets, in sixteenths.
type Share uint8

// WholeShare is all of a stream.
const WholeShare Share = 16

// Shares lists all of a host's mains for a stream, and what each carries.
//
// From the server it is an order, and replaces any earlier one. The shares add
// up to WholeShare, and the sessions may still be opening. The host takes the
// order up once all of them are open, and plays the new mains before it lets
// go of the old, which become backups. It forgets an order when one of its
// sessions ends first, or when it is given a Session or an Assign with the role
// Main, which stands for the whole stream.
//
// From a host it says what the mains now are: after it has taken up an order,
// and after it has moved a lost main's share by itself. It takes the place of
// Switched whenever there are several mains before or after the change.
type Shares struct {
	Stream StreamName  `xml:"Stream"`
	Mains  []MainShare `xml:"Main"`
	// Cause and Pause are the host's, as in Switched.
	Cause Cause         `xml:"Cause"`
	Pause time.Duration `xml:"Pause"`
}

// MainShare is one of a host's mains.
type MainShare struct {
	Session SessionID `xml:"session,attr"`
	Share   Share     `xml:"share,attr"`
}
