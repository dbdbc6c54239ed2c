package cli

import (
	"slices"
	"strings"

	"charms/protocol"
)

// maxPieces is more than a mail program makes of the longest invite.
const maxPieces = 64

// rejoinInvite mends an invite that was pasted with spaces and no quotes, and
// which the shell has therefore split.
func rejoinInvite(args []string) []string {
	at := slices.IndexFunc(args, func(arg string) bool { return arg == "--join" || strings.HasPrefix(arg, "--join=") })
	if at < 0 {
		return args
	}
	end := at + 1
	for end < min(len(args), at+maxPieces) && !strings.HasPrefix(args[end], "-") {
		end++
	}
	for ; end > at+1; end-- {
		whole := strings.TrimPrefix(strings.TrimPrefix(strings.Join(args[at:end], ""), "--join"), "=")
		if _, err := protocol.ParseInvite(whole); err == nil {
			return slices.Concat(args[:at], []string{"--join", whole}, args[end:])
		}
	}
	return args
}

// hideInvites keeps the secret out of a complaint about a misplaced invite.
func hideInvites(text string) string {
	if before, _, found := strings.Cut(text, "charms://"); found {
		return before + "charms://…: an invite goes after --join"
	}
	return text
}
