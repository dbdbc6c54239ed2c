package portal

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/portal/tree"
)

// figure writes a number with about three significant digits.
func figure(v float64) string {
	scale := 100.0
	switch {
	case v >= 100:
		scale = 1
	case v >= 10:
		scale = 10
	case v < 0.1: // a rare loss must not read as none
		scale = 10000
	}
	return strconv.FormatFloat(math.Round(v*scale)/scale, 'f', -1, 64)
}

func rateWords(rate protocol.Rate) string {
	v := float64(rate)
	switch {
	case v >= 1e9:
		return figure(v/1e9) + " Gbit/s"
	case v >= 1e6:
		return figure(v/1e6) + " Mbit/s"
	}
	return figure(v/1e3) + " kbit/s"
}

func milliseconds(d time.Duration) string { return figure(d.Seconds()*1000) + " ms" }

func percent(share float64) string { return figure(100*share) + "%" }

func lengthWords(d time.Duration) string {
	total := int(d.Round(time.Minute).Minutes())
	switch hours, minutes := total/60, total%60; {
	case hours == 0:
		return fmt.Sprintf("%d min", minutes)
	case minutes == 0:
		return fmt.Sprintf("%d h", hours)
	default:
		return fmt.Sprintf("%d h %d min", hours, minutes)
	}
}

func count(n int, noun string) string {
	if n != 1 && strings.HasSuffix(noun, "sh") {
		noun += "es"
	} else if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

// kindWords turns a key such as no-room into a label. Templates hand it several string types.
func kindWords(key any) string {
	return strings.TrimSuffix(sentence(strings.ReplaceAll(fmt.Sprint(key), "-", " ")), ".")
}

// sentence gives an error's text a capital and a full stop.
func sentence(text string) string {
	if text == "" {
		return ""
	}
	first, size := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(text[size:], ".") + "."
}

// stateOf maps what a peer reported to a state that the pages can draw. A
// node that has not reported yet has had no trouble.
func stateOf(health protocol.Health) tree.State {
	if state := tree.State(health); tree.Severity(state) >= 0 {
		return state
	}
	return tree.State(protocol.Healthy)
}

func stateWords(state tree.State) string {
	if state == tree.State(protocol.Narrow) {
		return "Link too narrow"
	}
	return strings.TrimSuffix(sentence(string(state)), ".")
}

// shareWords is empty for all of a stream, and for none.
func shareWords(share protocol.Share) string {
	if share%protocol.WholeShare == 0 {
		return ""
	}
	return fmt.Sprintf("%d/%d", share, protocol.WholeShare)
}

func thinningWords(thinning protocol.Thinning) string {
	switch thinning {
	case protocol.ThinPictures:
		return "gets fewer pictures"
	case protocol.ThinSlides:
		return "gets slides"
	case protocol.ThinSound:
		return "gets sound only"
	}
	return ""
}

func roleWords(role protocol.NodeRole) string {
	switch role {
	case protocol.RoleRelayer:
		return "Relayer"
	case protocol.RoleHost:
		return "Host"
	case protocol.RoleLastResort:
		return "Last resort"
	case protocol.RoleViewer:
		return "Viewer"
	case protocol.RoleProbe:
		return "Bandwidth server"
	}
	return string(role)
}

func pathWords(s live.Session) string {
	switch {
	case s.State != protocol.Active:
		return "Opening"
	case s.Path == protocol.PathTunnel:
		return "Through the server's TLS port"
	case s.LastResort:
		return "By the last resort"
	case s.Path == protocol.PathLocal:
		return "Direct, on the LAN"
	case s.Path == protocol.PathSearched:
		return "Direct, by a port search"
	}
	return "Direct"
}

func natWords(n live.Node) string {
	switch {
	case !n.UDP:
		return "UDP is blocked, or not checked yet"
	case !n.NAT:
		return "None between it and the server"
	case n.Mapping == protocol.AddressDependent || n.Mapping == protocol.AddressAndPortDependent:
		return "Symmetric NAT: hard to reach"
	case n.Mapping != protocol.EndpointIndependent:
		return "A NAT of unknown kind"
	case n.Filtering == protocol.EndpointIndependent:
		return "Full-cone NAT: easy to reach"
	case n.Filtering == protocol.AddressDependent:
		return "Restricted NAT"
	case n.Filtering == protocol.AddressAndPortDependent:
		return "Port-restricted NAT"
	}
	return "A NAT that keeps its ports"
}

func causeWords(cause protocol.Cause) string {
	switch cause {
	case protocol.CauseSilence:
		return "its main fell silent"
	case protocol.CauseStarved:
		return "its main had nothing to send"
	case protocol.CauseDegraded:
		return "its main lost too much"
	case protocol.CauseLeaving:
		return "its main was leaving"
	case protocol.CauseMoved:
		return "the server chose another"
	}
	return string(cause)
}
