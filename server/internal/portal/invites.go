package portal

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"charms/protocol"
	"charms/server/internal/admin"
)

// expiries are keyed by the text of an admin.Validity.
var expiries = []option{
	{"1h", "In an hour"}, {"1d", "In a day"}, {"7d", "In a week"}, {"30d", "In 30 days"}, {"365d", "In a year"}, {"never", "Never"},
}

func (p *portal) invites(v *visit) error {
	return p.showInvites(v, url.Values{"role": {string(protocol.RoleHost)}, "expires": {"365d"}}, nil)
}

func (p *portal) showInvites(v *visit, form url.Values, refused error) error {
	invites, err := p.Admin.Invites(v.Context())
	if err != nil && refused == nil { // a refused form comes back even without the list
		return err
	}
	view := struct {
		page
		Form     url.Values
		Expiries []option
		Rows     []admin.Invite
		Pager    pager
	}{page: p.page(v, invitesSection, "Invites", refused), Form: form, Expiries: expiries}
	view.Rows, view.Pager = paginate(v.URL, invites)
	return p.render(v, "invites", view)
}

func readInvite(v *visit) (request admin.InviteRequest, err error) {
	request = admin.InviteRequest{Role: protocol.NodeRole(v.field("role")), Note: v.field("note"), Name: v.field("name"), Tags: v.PostForm["tags"]}
	for _, name := range v.lines("streams") {
		request.Streams = append(request.Streams, protocol.StreamName(name))
	}
	if uses := v.field("uses"); uses != "" {
		if request.MaxUses, err = strconv.Atoi(uses); err != nil || request.MaxUses < 1 {
			return request, invalid("the number of uses must be a whole number from 1 up, or empty for any number")
		}
	}
	err = request.ValidFor.UnmarshalText([]byte(v.field("expires")))
	return request, err
}

// createInvite answers with the invite itself, so that its secret is in no address and is kept nowhere.
func (p *portal) createInvite(v *visit) error {
	var invite admin.Invite
	request, err := readInvite(v)
	if err == nil {
		invite, err = p.Admin.CreateInvite(v.Context(), v.actor(), request)
	}
	if err != nil {
		return p.showInvites(v, v.PostForm, err)
	}
	if invite.Role == protocol.RoleViewer {
		return p.showViewerLink(v, invite)
	}
	view := struct {
		page
		URL, Advice, Command string
	}{page: p.page(v, invitesSection, fmt.Sprintf("Invite %d is ready", invite.ID), nil), URL: invite.URL}
	view.status = http.StatusCreated
	join := " --join " + invite.URL
	switch invite.Role {
	case protocol.RoleRelayer:
		view.Advice = "Run this on the computer at the dish, with the stream's SDP file or address in place of lecture.sdp."
		view.Command = "charms-peer relayer" + join + " --source lecture.sdp"
	case protocol.RoleProbe:
		view.Advice = "Run this on a machine with a wide link and a public address."
		view.Command = "charms-server probe" + join
	default:
		view.Advice = "Run this on a computer at the school. Everyone on its network can then watch; leave the last flag out to play on that computer alone."
		view.Command = "charms-peer host" + join + " --serve-lan"
	}
	return p.render(v, "invited", view)
}

func (p *portal) revokeInvite(v *visit) error {
	invites, err := p.Admin.Invites(v.Context())
	if err != nil {
		return err
	}
	i := slices.IndexFunc(invites, func(invite admin.Invite) bool { return int64(invite.ID) == v.id() })
	if i < 0 {
		return missing("there is no such invite: the Invites page lists them all")
	}
	title := fmt.Sprintf("Revoke invite %d?", invites[i].ID)
	if note := cmp.Or(invites[i].Name, invites[i].Note); note != "" {
		title = "Revoke the invite “" + note + "”?"
	}
	effect := "Nobody can join by it any more. Nodes that have joined by it stay; revoke those on their own pages."
	if invites[i].Role == protocol.RoleViewer {
		effect = "Nobody can watch by it any more. Browsers that are watching by it stop within seconds."
	}
	return p.confirm(v, question{
		section: invitesSection, title: title, Verb: "Revoke the invite", Effect: effect,
		Back: invitesSection.Path, outcome: doneInviteRevoked,
	}, func() error { return p.Admin.RevokeInvite(v.Context(), v.actor(), invites[i].ID) })
}
