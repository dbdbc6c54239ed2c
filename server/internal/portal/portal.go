// Package portal serves the server's web pages.
//
//	request ─► same origin? ─► route's audience? ─► handler ─► template
//	                                                  │
//	                 live picture, history ◄── reads ─┴─ acts ─► admin.Service
//
// Pages are whole on the server. A page that is live asks for itself again,
// and static/portal.js puts the parts marked data-live in place.
package portal

import (
	"cmp"
	"embed"
	"html/template"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"

	"charms/server/internal/admin"
	"charms/server/internal/live"
	"charms/server/internal/portal/rdns"
	"charms/server/internal/store"
)

//go:embed static templates
var files embed.FS

const (
	// maxForm holds an event with 10,000 booked hosts.
	maxForm = 1 << 20

	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// Config holds what the pages read and act through. Only IsServer, Resolver and Log may be nil.
type Config struct {
	Admin *admin.Service
	// Auth is the one that the JSON API has, so that guesses at both add up.
	Auth    *admin.Auth
	Store   *store.Store
	Overlay live.Overlay
	// IsServer reports whether an address is one of this machine's; loopback alone by default.
	IsServer func(netip.Addr) bool
	// Resolver looks up visitors' names, if some footprint has a DNS suffix; the system's by default.
	Resolver rdns.Resolver
	Log      *slog.Logger
}

type portal struct {
	Config
	templates map[string]*template.Template
	names     rdns.Matcher
}

// audience is who may use a route.
type audience int

const (
	admins      audience = iota
	visitors             // everyone while the programme is public, else admins
	subscribers          // visitors, and a calendar program that has the key
	everyone
)

type route struct {
	pattern  string
	audience audience
	// serve answers, or returns an error for the problem page.
	serve func(*portal, *visit) error
}

// routes take a stream in the query, where proxies leave a slash in its name alone.
var routes = []route{
	{"GET /signin", everyone, (*portal).signInPage},
	{"POST /signin", everyone, (*portal).signIn},
	{"POST /signout", everyone, (*portal).signOut},
	{"GET /static/{file}", everyone, (*portal).static},
	{"GET /", everyone, (*portal).notFound},

	{"GET /{$}", visitors, (*portal).programme},
	{"GET /watch", visitors, (*portal).watch},
	{"GET /playlist.m3u", visitors, (*portal).m3u},
	{"GET /playlist.smil", visitors, (*portal).smil},
	{"GET /programme.ics", subscribers, (*portal).calendar},

	{"POST /programme/public", admins, (*portal).makePublic},
	{"POST /programme/private", admins, (*portal).makePrivate},
	{"POST /programme/viewers", admins, (*portal).setViewers},
	{"GET /schedule", admins, (*portal).schedulePage},
	{"POST /schedule", admins, (*portal).schedule},
	{"GET /events", admins, (*portal).pastEvents},
	{"GET /events/{id}", admins, (*portal).event},
	{"GET /events/{id}/edit", admins, (*portal).editEvent},
	{"POST /events/{id}/edit", admins, (*portal).editEvent},
	{"POST /events/{id}/extend", admins, (*portal).extendEvent},
	{"POST /events/{id}/rehearsal", admins, (*portal).rehearse},
	{"POST /events/{id}/rehearsal/stop", admins, (*portal).stopRehearsal},
	{"GET /events/{id}/report", admins, (*portal).report},
	{"GET /events/{id}/report.csv", admins, (*portal).reportCSV},
	{"GET /events/{id}/cancel", admins, (*portal).cancelEvent},
	{"POST /events/{id}/cancel", admins, (*portal).cancelEvent},

	{"GET /streams", admins, (*portal).streams},
	{"GET /stream", admins, (*portal).stream},
	{"GET /stream/end", admins, (*portal).endStream},
	{"POST /stream/end", admins, (*portal).endStream},
	{"POST /stream/resume", admins, (*portal).resumeStream},

	{"GET /recordings", admins, (*portal).recordings},
	{"GET /recordings/{id}", admins, (*portal).recording},
	{"GET /keeping/forbid", admins, (*portal).forbidKeeping},
	{"POST /keeping/forbid", admins, (*portal).forbidKeeping},
	{"POST /keeping/allow", admins, (*portal).allowKeeping},

	{"GET /nodes", admins, (*portal).nodes},
	{"POST /nodes/tag", admins, (*portal).tagNodes},
	{"GET /nodes/{id}", admins, (*portal).node},
	{"POST /nodes/{id}/rename", admins, (*portal).renameNode},
	{"POST /nodes/{id}/footprint", admins, (*portal).setFootprint},
	{"POST /nodes/{id}/tags", admins, (*portal).setTags},
	{"GET /nodes/{id}/drain", admins, (*portal).drainNode},
	{"POST /nodes/{id}/drain", admins, (*portal).drainNode},
	{"POST /nodes/{id}/undrain", admins, (*portal).undrainNode},
	{"GET /nodes/{id}/revoke", admins, (*portal).revokeNode},
	{"POST /nodes/{id}/revoke", admins, (*portal).revokeNode},
	{"GET /nodes/{id}/delete", admins, (*portal).deleteNode},
	{"POST /nodes/{id}/delete", admins, (*portal).deleteNode},

	{"GET /invites", admins, (*portal).invites},
	{"POST /invites", admins, (*portal).createInvite},
	{"GET /invites/import", admins, (*portal).schoolsPage},
	{"POST /invites/import", admins, (*portal).importSchools},
	{"GET /invites/{id}/revoke", admins, (*portal).revokeInvite},
	{"POST /invites/{id}/revoke", admins, (*portal).revokeInvite},

	{"GET /alerts", admins, (*portal).alerts},
	{"POST /alerts/webhook", admins, (*portal).setWebhook},
	{"POST /alerts/test", admins, (*portal).testWebhook},
	{"GET /alerts/remove", admins, (*portal).removeWebhook},
	{"POST /alerts/remove", admins, (*portal).removeWebhook},
}

// New returns the pages, to be mounted at "/". They refuse cross-site requests
// by themselves; a plain listener must add admin.LoopbackOnly.
func New(config Config) http.Handler {
	config.Log = cmp.Or(config.Log, slog.Default())
	if config.IsServer == nil {
		config.IsServer = netip.Addr.IsLoopback
	}
	if config.Resolver == nil {
		config.Resolver = net.DefaultResolver
	}
	p := &portal{Config: config, templates: parseTemplates(), names: rdns.Matcher{Resolver: config.Resolver}}
	mux := http.NewServeMux()
	for _, route := range routes {
		mux.HandleFunc(route.pattern, func(w http.ResponseWriter, r *http.Request) {
			header := w.Header()
			header.Set("Content-Security-Policy", contentPolicy)
			header.Set("X-Content-Type-Options", "nosniff")
			header.Set("Referrer-Policy", "same-origin")
			header.Set("Cache-Control", "no-store")
			r.Body = http.MaxBytesReader(w, r.Body, maxForm)
			v := &visit{Request: r, w: w}
			if err := p.serve(route, v); err != nil {
				p.problem(v, err)
			}
		})
	}
	return admin.SameOrigin(mux)
}

func (p *portal) serve(route route, v *visit) error {
	var err error
	if v.admin, err = p.Auth.SignedIn(v.Request); err != nil && route.audience != everyone {
		return err // signing in again would not help
	}
	allowed := v.admin || route.audience == everyone || route.audience == subscribers && p.hasCalendarKey(v)
	if !allowed && route.audience != admins {
		if allowed, err = p.Admin.ProgrammePublic(v.Context()); err != nil {
			return err
		}
	}
	switch {
	case !allowed && v.posted():
		return p.showSignIn(v, "/", refusal{http.StatusForbidden, "you are not signed in, so nothing was changed: sign in, then do it again"})
	case !allowed:
		return v.redirect("/signin?next=" + url.QueryEscape(v.URL.RequestURI()))
	}
	if err := v.ParseForm(); err != nil {
		return invalid("the form or the address is too large or damaged: go back and try again")
	}
	return route.serve(p, v)
}
