package portal

import (
	"fmt"
	"net/http"

	"charms/server/internal/admin"
)

// showViewerLink shows a new link for browsers, as text and as a QR code.
func (p *portal) showViewerLink(v *visit, invite admin.Invite) error {
	code, err := newQRCode(invite.URL)
	if err != nil {
		return err
	}
	pg := p.page(v, invitesSection, fmt.Sprintf("Invite %d is ready", invite.ID), nil)
	pg.status = http.StatusCreated
	return p.render(v, "viewerlink", struct {
		page
		URL  string
		Code qrCode
	}{pg, invite.URL, code})
}

func (p *portal) setViewers(v *visit) error {
	anyone, outcome := v.field("who") == "anyone", doneViewersInvited
	if anyone {
		outcome = doneViewersAnyone
	}
	if err := p.Admin.SetAnyoneMayWatch(v.Context(), v.actor(), anyone); err != nil {
		return err
	}
	return v.done(programmeSection.Path, outcome)
}
