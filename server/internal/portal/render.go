package portal

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"charms/server/internal/admin"
)

// How often a live page asks for itself. A failover should be seen as it
// happens; lists and plots change slowly; a programme may have many readers.
const (
	refreshTree      = time.Second
	refreshList      = 3 * time.Second
	refreshProgramme = 10 * time.Second
)

// packAbove is the size from which a page is worth compressing.
const packAbove = 32 << 10

// section is an entry of the menu.
type section struct{ Name, Path string }

var (
	programmeSection = section{"Programme", "/"}
	streamsSection   = section{"Streams", "/streams"}
	nodesSection     = section{"Nodes", "/nodes"}
	invitesSection   = section{"Invites", "/invites"}
	alertsSection    = section{"Alerts", "/alerts"}
	signInSection    = section{"Sign in", "/signin"}
)

// option is one choice of a list.
type option struct{ Key, Name string }

// page is what every template is given, embedded in what it alone needs.
type page struct {
	Title, Section string
	Menu           []section
	Admin, Standby bool
	Wide           bool
	// Alerts counts those that stand, for an admin.
	Alerts int
	// Elsewhere is this page on the other servers, while this one stands by.
	Elsewhere []*url.URL
	// Notice tells what was just done, and Refusal why something was not.
	Notice, Refusal string
	// Source is the page's own address, which a live page asks for Every so often.
	Source string
	Every  time.Duration

	status int
}

func (pg page) code() int { return pg.status }

// page begins a page. refused is nil unless a form is shown again.
func (p *portal) page(v *visit, in section, title string, refused error) page {
	pg := page{
		Title: title, Section: in.Name, Menu: []section{programmeSection, streamsSection, recordingsSection, nodesSection, invitesSection, alertsSection},
		Admin: v.admin, Standby: !p.Overlay.Snapshot().Leader,
		Notice: notices[outcome(v.URL.Query().Get("done"))],
		Source: v.URL.RequestURI(), Every: refreshList, status: statusOf(refused),
	}
	if v.admin {
		standing, _ := p.Store.Alerts(v.Context(), 0) // the page is of use without them
		pg.Alerts = len(standing)
	}
	if pg.Standby {
		pg.Elsewhere = p.elsewhere(v)
	}
	if refused != nil {
		pg.Refusal = sentence(refused.Error())
	}
	if pg.status >= http.StatusInternalServerError && !errors.Is(refused, errStandby) && !errors.Is(refused, admin.ErrWebhook) {
		if v.Context().Err() == nil {
			p.Log.Warn("the portal could not answer a request", "route", v.Pattern, "error", refused)
		}
		if !v.admin { // the cause may name files or a database
			pg.Refusal = "The server has a problem. Try again in a moment, and tell its admin if it lasts."
		}
	}
	return pg
}

// elsewhere returns the visit's page on each of the other servers.
func (p *portal) elsewhere(v *visit) (pages []*url.URL) {
	servers, _ := p.Store.OtherServers(v.Context()) // the warning holds without them
	for _, server := range servers {
		page := &url.URL{Scheme: "https", Host: server, Path: "/"}
		if !v.posted() {
			page.Path, page.RawQuery = v.URL.Path, v.URL.RawQuery
		}
		pages = append(pages, page)
	}
	return pages
}

func parseTemplates() map[string]*template.Template {
	layout := template.Must(template.New("").Funcs(template.FuncMap{
		"add":        func(a, b int) int { return a + b },
		"iso":        func(t time.Time) string { return t.UTC().Format(time.RFC3339) },
		"count":      count,
		"kindWords":  kindWords,
		"length":     lengthWords,
		"ms":         milliseconds,
		"nat":        natWords,
		"path":       pathWords,
		"percent":    percent,
		"rate":       rateWords,
		"role":       roleWords,
		"sentence":   sentence,
		"share":      shareWords,
		"thinning":   thinningWords,
		"stateOf":    stateOf,
		"stateWords": stateWords,
		"streamPath": streamPath,
	}).ParseFS(files, "templates/layout.html"))
	names, _ := fs.Glob(files, "templates/*.html") // the pattern is sound
	templates := map[string]*template.Template{}
	for _, name := range names {
		templates[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(layout.Clone()).ParseFS(files, name))
	}
	return templates
}

// render sends a page whole or not at all.
func (p *portal) render(v *visit, name string, view interface{ code() int }) error {
	var body bytes.Buffer
	if err := p.templates[name].ExecuteTemplate(&body, "layout", view); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	// A page with a new secret answers a POST, and its size must tell nothing.
	if body.Len() < packAbove || v.posted() || !strings.Contains(v.Header.Get("Accept-Encoding"), "gzip") {
		v.w.WriteHeader(view.code())
		_, _ = body.WriteTo(v.w) // writes fail only if the visitor has gone
		return nil
	}
	v.w.Header().Set("Content-Encoding", "gzip")
	v.w.WriteHeader(view.code())
	packer, _ := gzip.NewWriterLevel(v.w, gzip.BestSpeed) // the level is valid
	_, _ = body.WriteTo(packer)
	_ = packer.Close()
	return nil
}

func (p *portal) problem(v *visit, cause error) {
	title := "That did not work"
	if statusOf(cause) == http.StatusNotFound {
		title = "Not found"
	}
	if err := p.render(v, "problem", p.page(v, section{}, title, cause)); err != nil {
		http.Error(v.w, title, http.StatusInternalServerError)
	}
}

func (p *portal) notFound(*visit) error {
	return missing("there is no page at this address")
}

// static lets a browser keep a file until the program changes it.
func (p *portal) static(v *visit) error {
	name := v.PathValue("file")
	kind := map[string]string{ // the system's table may be wrong, as on some Windows machines
		".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml",
	}[path.Ext(name)]
	data, err := files.ReadFile("static/" + name)
	if err != nil {
		return p.notFound(v)
	}
	v.w.Header().Set("Content-Type", kind)
	v.w.Header().Set("Cache-Control", "no-cache")
	v.w.Header().Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256(data)))
	http.ServeContent(v.w, v.Request, name, time.Time{}, bytes.NewReader(data))
	return nil
}

// question asks before something that cannot be undone.
type question struct {
	section      section
	title        string
	Effect, Verb string
	Back         string
	outcome      outcome
}

// confirm shows the question to a GET, and acts on the POST that answers it.
func (p *portal) confirm(v *visit, q question, act func() error) error {
	var refused error
	if v.posted() {
		if refused = act(); refused == nil {
			return v.done(q.Back, q.outcome)
		}
	}
	return p.render(v, "confirm", struct {
		page
		question
	}{p.page(v, q.section, q.title, refused), q})
}
