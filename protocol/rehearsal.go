package protocol

import (
	"strconv"
	"strings"
	"time"
)

// FeatureRehearsal marks a node that understands Rehearse. No other is given a
// rehearsal's stream, since it would show that to its players.
const FeatureRehearsal Feature = "rehearsal"

const rehearsalPrefix = "charms-rehearsal-"

// RehearsalStream returns the name of the stream of the rehearsal with this number.
func RehearsalStream(number int64) StreamName {
	return StreamName(rehearsalPrefix + strconv.FormatInt(number, 10))
}

// IsRehearsal reports whether the stream carries a rehearsal's test packets.
// It is relayed like any other, but never listed, played or recorded.
func (s StreamName) IsRehearsal() bool { return strings.HasPrefix(string(s), rehearsalPrefix) }

// Rehearse gives a node its part in a rehearsal, in place of any earlier one.
// The node ends that part by itself, so a lost server leaves nothing running.
type Rehearse struct {
	Stream StreamName `xml:"Stream"`
	// Rate has a dish publish test packets. With 0, the node requests them.
	Rate Rate `xml:"Rate"`
	// Length is how long the part lasts; 0 ends it now.
	Length time.Duration `xml:"Length"`
}

func (*Rehearse) messageType() string { return "Rehearse" }
