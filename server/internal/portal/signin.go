package portal

import (
	"net/url"
	"strings"

	"charms/protocol"
)

func (p *portal) signInPage(v *visit) error {
	next := localPath(v.Form.Get("next"))
	if v.admin {
		return v.redirect(next)
	}
	return p.showSignIn(v, next, nil)
}

func (p *portal) showSignIn(v *visit, next string, refused error) error {
	public, _ := p.Admin.ProgrammePublic(v.Context()) // it only chooses a sentence
	return p.render(v, "signin", struct {
		page
		Next   string
		Public bool
	}{p.page(v, signInSection, "Sign in", refused), next, public})
}

func (p *portal) signIn(v *visit) error {
	next := localPath(v.field("next"))
	if err := p.Auth.SignIn(v.w, v.Request, protocol.Secret(v.field("token"))); err != nil {
		return p.showSignIn(v, next, err)
	}
	return v.redirect(next)
}

func (p *portal) signOut(v *visit) error {
	p.Auth.SignOut(v.w, v.Request)
	return v.done(signInSection.Path, doneSignedOut)
}

// localPath returns the address if it is one of this site, and else the
// programme's. Browsers read a backslash as a slash.
func localPath(address string) string {
	if _, err := url.ParseRequestURI(address); err != nil ||
		!strings.HasPrefix(address, "/") || strings.HasPrefix(address, "//") || strings.Contains(address, `\`) {
		return "/"
	}
	return address
}
