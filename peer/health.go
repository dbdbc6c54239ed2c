package peer

import (
	"cmp"
	"fmt"
	"log/slog"
	"strings"

	"charms/peer/internal/flow"
	"charms/peer/internal/relay"
	"charms/protocol"
)

var thinningInWords = map[protocol.Thinning]string{
	protocol.ThinPictures: "all the sound and some of the pictures",
	protocol.ThinSlides:   "all the sound and still pictures",
	protocol.ThinSound:    "the sound alone",
}

// mainsInWords names a stream's mains, with their shares if there are several.
func mainsInWords(mains []flow.Main) string {
	if len(mains) == 1 {
		return mains[0].Name
	}
	var parts []string
	for _, main := range mains {
		parts = append(parts, fmt.Sprintf("%s (%d/%d)", main.Name, main.Share, protocol.WholeShare))
	}
	return strings.Join(parts, ", ")
}

// ended reports whether the server has taken the stream off the air. Every release gives that reason in these words.
func (in *interest) ended() bool {
	return in.waiting == "the event has ended" || in.waiting == "an admin has ended the stream"
}

// words says how a stream is doing, for a teacher.
func (n *node) words(in *interest, s *relay.Standing) string {
	switch {
	case in.verdict.Fault != "" && s.Health != protocol.Silent:
		return string(in.verdict.Fault)
	case s.Health == protocol.Healthy:
		return "The link is healthy."
	case s.Health == protocol.Repairing:
		return "The link is healthy: some packets are lost on the way, and all are repaired."
	case s.Thinning != "" && s.Health == protocol.Narrow:
		return fmt.Sprintf("This internet link is narrower than the stream, which needs %v, so you get %s. "+
			"The rest comes back by itself when there is room.", s.Rate, thinningInWords[s.Thinning])
	case s.Thinning != "" && s.Health == protocol.Degraded:
		return fmt.Sprintf("The relayer is at its limit, so you get %s until there is another.", thinningInWords[s.Thinning])
	case s.Health == protocol.Narrow:
		return fmt.Sprintf("This internet link is narrower than the stream, which needs %v, so the picture breaks up. "+
			"Stop other downloads, or try a cable in place of Wi-Fi.", s.Rate)
	case s.Health == protocol.Degraded && s.Source:
		return "The dish is losing packets that no other dish can fill, so the picture may break up."
	case s.Health == protocol.Degraded:
		return "The link loses more than can be repaired in time, so the picture may break up."
	case in.ended():
		return "The lecture has ended."
	case s.Source || in.reserved:
		return "Nothing is coming from the source."
	case in.refusal != nil:
		return "The server refused this stream: " + in.refusal.Reason
	case s.Main != "":
		return "Nothing is being sent: the lecture may not have begun, or may have ended."
	case n.conn == nil:
		return "The server cannot be reached, so no relayer can be found."
	}
	return "Waiting for a relayer: " + cmp.Or(in.waiting, "the server is choosing one.")
}

// noteHealth logs the changes of health that a person would notice.
func (n *node) noteHealth(in *interest, s *relay.Standing) {
	if s.Main != "" {
		in.waiting = ""
	}
	health, level := s.Health, slog.LevelWarn
	if health == protocol.Repairing || health == protocol.Healthy {
		health, level = protocol.Healthy, slog.LevelInfo
	} else if in.ended() {
		level = slog.LevelInfo
	}
	if s.Packets > 0 && (in.verdict.Fault == "" || health == protocol.Silent) && health != cmp.Or(in.health, protocol.Healthy) {
		in.health = health
		n.log.Log(n.life, level, n.words(in, s), "stream", s.Stream)
	}
}
