package portal

import (
	"cmp"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/portal/watch"
	"charms/server/internal/store"
)

var errStandby = refusal{http.StatusServiceUnavailable, "only the server that leads can find a host near you"}

// wanted returns the stream that the address names, if it is on air or on the
// programme. Without a name it returns all that is on air.
func (p *portal) wanted(v *visit) ([]airing, error) {
	picture := p.Overlay.Snapshot()
	if !picture.Leader {
		return nil, errStandby
	}
	events, err := p.Store.Programme(v.Context(), time.Now())
	if err != nil {
		return nil, err
	}
	onAir, next := lineUp(picture, events, time.Now())
	name := v.streamName()
	if name == "" {
		if onAir = slices.DeleteFunc(onAir, func(a airing) bool { return !a.Playing }); len(onAir) == 0 {
			return nil, missing("nothing is on air just now")
		}
		return onAir, nil
	}
	if i := slices.IndexFunc(onAir, func(a airing) bool { return a.Stream == name }); i >= 0 {
		return onAir[i : i+1], nil
	}
	if i := slices.IndexFunc(next, func(e store.Scheduled) bool { return e.Stream == name }); i >= 0 {
		return []airing{{Stream: name, Title: next[i].Title}}, nil
	}
	return nil, missing("that stream is neither on air nor on the programme")
}

func (p *portal) watch(v *visit) error {
	if v.streamName() == "" {
		return v.redirect(programmeSection.Path)
	}
	if _, err := p.wanted(v); err != nil {
		return err
	}
	open, err := p.Admin.WatchingIsOpen(v.Context())
	if err != nil {
		return err
	}
	place := watch.Near(p.covering(v), v.from()).Find(v.streamName())
	switch own := p.ownMachine(v); {
	case place.Page != "":
	case len(own) > 0 && own[0].Certain:
		place.Page = own[0].Page
	case open:
		place.Page = streamPath(admin.ViewerPath, v.streamName())
	default:
		return p.showNoHost(v, place)
	}
	http.Redirect(v.w, v.Request, place.Page, http.StatusFound)
	return nil
}

// ownMachine returns a few of the peers that may run on the visitor's machine.
func (p *portal) ownMachine(v *visit) []watch.Own {
	const most = 8
	if v.streamName() == "" {
		return nil
	}
	own := watch.OwnMachine(p.Overlay.Snapshot().Nodes, v.from(), v.streamName(), p.IsServer)
	return own[:min(len(own), most)]
}

func (p *portal) m3u(v *visit) error {
	return p.playlist(v, "charms.m3u", "audio/x-mpegurl; charset=utf-8", watch.M3U)
}

func (p *portal) smil(v *visit) error {
	return p.playlist(v, "charms.smil", "application/smil+xml", watch.SMIL)
}

func (p *portal) playlist(v *visit, filename, kind string, write func([]watch.Entry) []byte) error {
	wanted, err := p.wanted(v)
	if err != nil {
		return err
	}
	near := watch.Near(p.covering(v), v.from())
	var entries []watch.Entry
	var instead watch.Place
	for _, a := range wanted {
		place := near.Find(a.Stream)
		if place.RTSP != "" {
			entries = append(entries, watch.Entry{Title: a.Title, URL: place.RTSP})
		}
		instead = cmp.Or(instead, place)
	}
	if len(entries) == 0 {
		return p.showNoHost(v, instead)
	}
	return v.download(filename, kind, write(entries))
}

// showNoHost offers the other way to watch, if there is one, and else says how to run a host.
func (p *portal) showNoHost(v *visit, instead watch.Place) error {
	title := "Watch another way"
	own := p.ownMachine(v)
	switch {
	case instead != (watch.Place{}):
	case len(own) > 0:
		title = "Your network's host serves only its own computer"
	default:
		title = "No host on your network yet"
	}
	pg := p.page(v, programmeSection, title, nil)
	if v.URL.Path != "/watch" {
		pg.status = http.StatusNotFound // a player must not take this page for a playlist
	}
	return p.render(v, "nohost", struct {
		page
		watch.Place
		Stream  protocol.StreamName
		Visitor netip.Addr
		Own     []watch.Own
	}{pg, instead, v.streamName(), v.from(), own})
}
