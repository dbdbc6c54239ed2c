package portal

import (
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/guard"
	"charms/server/internal/store"
)

// visit is one request and its answer.
type visit struct {
	*http.Request
	w     http.ResponseWriter
	admin bool
}

func (v *visit) posted() bool { return v.Method == http.MethodPost }

func (v *visit) actor() store.Actor { return admin.PortalActor(v.Request) }

// from is the visitor's address. No header is believed, since anyone can send one.
func (v *visit) from() netip.Addr { return guard.Remote(v.RemoteAddr) }

// id is the number in the path, or one that nothing has.
func (v *visit) id() int64 {
	id, _ := strconv.ParseInt(v.PathValue("id"), 10, 64)
	return id
}

func (v *visit) streamName() protocol.StreamName {
	return protocol.StreamName(v.URL.Query().Get("stream"))
}

// field is a posted value without the spaces around it.
func (v *visit) field(name string) string { return strings.TrimSpace(v.PostForm.Get(name)) }

// lines is a posted text area's lines that are not empty.
func (v *visit) lines(name string) []string {
	var lines []string
	for line := range strings.Lines(v.PostForm.Get(name)) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	return lines
}

func (v *visit) redirect(to string) error {
	http.Redirect(v.w, v.Request, to, http.StatusSeeOther)
	return nil
}

// done leads to a page that tells of an outcome.
func (v *visit) done(to string, outcome outcome) error {
	separator := "?"
	if strings.Contains(to, "?") {
		separator = "&"
	}
	return v.redirect(to + separator + "done=" + string(outcome))
}

// download answers with a file to be saved.
func (v *visit) download(filename, mediaType string, content []byte) error {
	v.w.Header().Set("Content-Type", mediaType)
	v.w.Header().Set("Content-Disposition", `attachment; filename="`+filename+`"`)
	_, _ = v.w.Write(content) // fails only if the visitor has gone
	return nil
}

func streamPath(path string, stream protocol.StreamName) string {
	if stream == "" {
		return path
	}
	return path + "?stream=" + url.QueryEscape(string(stream))
}

func nodePath(id protocol.NodeID) string { return "/nodes/" + strconv.FormatInt(int64(id), 10) }

// refusal is an error of the pages' own, written for any visitor.
type refusal struct {
	status int
	text   string
}

func (r refusal) Error() string { return r.text }

func invalid(text string) error { return refusal{http.StatusBadRequest, text} }

func missing(text string) error { return refusal{http.StatusNotFound, text} }

func statusOf(err error) int {
	if err == nil {
		return http.StatusOK
	}
	if r, ok := errors.AsType[refusal](err); ok {
		return r.status
	}
	return admin.Code(err)
}

// outcome names a notice. An address carries the name and not the words, so
// that no link can make the portal say something.
type outcome string

const (
	donePublic         outcome = "public"
	donePrivate        outcome = "private"
	doneViewersAnyone  outcome = "viewers-anyone"
	doneViewersInvited outcome = "viewers-invited"
	doneScheduled      outcome = "scheduled"
	doneCancelled      outcome = "cancelled"
	doneEnded          outcome = "ended"
	doneResumed        outcome = "resumed"
	doneRenamed        outcome = "renamed"
	doneFootprint      outcome = "footprint"
	doneDrained        outcome = "drained"
	doneUndrained      outcome = "undrained"
	doneNodeRevoked    outcome = "node-revoked"
	doneInviteRevoked  outcome = "invite-revoked"
	doneForbidden      outcome = "keeping-forbidden"
	doneAllowed        outcome = "keeping-allowed"
	doneSignedOut      outcome = "signed-out"

	doneEdited           outcome = "edited"
	doneExtended         outcome = "extended"
	doneRehearsing       outcome = "rehearsing"
	doneRehearsalStopped outcome = "rehearsal-stopped"
	doneTagged           outcome = "tagged"
	doneNodeDeleted      outcome = "node-deleted"
	doneWebhookTested    outcome = "webhook-tested"
	doneWebhookRemoved   outcome = "webhook-removed"
)

var notices = map[outcome]string{
	donePublic:         "The programme is now public.",
	donePrivate:        "The programme is now private.",
	doneViewersAnyone:  "Anyone may now watch in a browser.",
	doneViewersInvited: "A browser now needs a viewer's link.",
	doneScheduled:      "The event is on the programme.",
	doneCancelled:      "The event is cancelled.",
	doneEnded:          "The stream was ended.",
	doneResumed:        "The stream may go on air again.",
	doneRenamed:        "The node has its new name.",
	doneFootprint:      "The footprint is saved.",
	doneDrained:        "The node is drained: its hosts are moving to others.",
	doneUndrained:      "The node may relay again.",
	doneNodeRevoked:    "The node is revoked.",
	doneInviteRevoked:  "The invite is revoked.",
	doneForbidden:      "It may not be kept, and nodes are deleting what they hold of it.",
	doneAllowed:        "It may be kept from now on.",
	doneSignedOut:      "You have signed out.",

	doneEdited:           "The change is saved.",
	doneExtended:         "The event is extended.",
	doneRehearsing:       "The rehearsal has begun. Its results appear below.",
	doneRehearsalStopped: "The rehearsal is stopped.",
	doneTagged:           "The tags are saved.",
	doneNodeDeleted:      "The node is deleted.",
	doneWebhookTested:    "The webhook took the test message.",
	doneWebhookRemoved:   "The webhook is removed.",
}
