package ingest

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/sap"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// announcementQueue holds a whole directory announced at once, on two interfaces.
	announcementQueue = 2 * sap.MaxSessions
	// quietAnnouncers is several periods of ffmpeg's and VLC's announcements.
	quietAnnouncers = 20 * time.Second
	// maxRemarks bounds what announcers can have us log.
	maxRemarks = 256
)

// announced offers the streams of a SAP directory. One goroutine runs it.
type announced struct {
	source    *Source
	publisher stream.Publisher
	directory sap.Directory
	offers    map[*sap.Entry]*offer
	remarks   map[string]bool
}

// offer is an announced stream that is being received.
type offer struct {
	feed *feed
	stop func() // returns once the stream is withdrawn
}

func (s *Source) runSAP(ctx context.Context, publisher stream.Publisher) error {
	queue := make(chan netio.Datagram, announcementQueue)
	var ports []*port
	for _, in := range s.location.session.Inputs {
		ports = append(ports, newPort(in.Addr, in.Filter, forAnnouncements, func(batch []netio.Datagram, _ int) {
			for _, d := range batch {
				d.Data = bytes.Clone(d.Data)
				select {
				case queue <- d:
				default: // it will be announced again
				}
			}
		}))
	}
	l, err := s.listen(s.config.Log, ports)
	if err != nil {
		return err
	}
	defer s.background(ctx, l.run)()
	s.config.Log.Info("waiting for streams to be announced by SAP")
	a := &announced{source: s, publisher: publisher, offers: map[*sap.Entry]*offer{}, remarks: map[string]bool{}}
	a.run(ctx, queue)
	return nil
}

// background starts run, and returns a function that ends it and waits for that.
func (s *Source) background(ctx context.Context, run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.guard(func() { run(ctx) })
	}()
	return func() {
		cancel()
		<-done
	}
}

func (a *announced) run(ctx context.Context, queue <-chan netio.Datagram) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	quiet := time.NewTimer(quietAnnouncers)
	defer quiet.Stop()
	defer func() {
		for _, o := range a.offers {
			o.stop()
		}
	}()
	for {
		select {
		case <-ctx.Done():
			return
		case <-quiet.C:
			a.source.config.Log.Warn(noAnnouncements)
		case d := <-queue:
			quiet.Stop()
			a.hear(d)
			a.follow(ctx)
		case now := <-ticker.C:
			a.directory.Expire(now, func(e *sap.Entry) bool {
				return a.offers[e] != nil && now.Sub(a.offers[e].feed.heardAt()) < silenceLimit
			})
			a.withdraw()
		}
	}
}

const noAnnouncements = "no stream has been announced yet: some senders announce only every 5 minutes; " +
	"check the interface, the announcements' group, and that no firewall blocks UDP port 9875"

func (a *announced) hear(d netio.Datagram) {
	packet, err := sap.Parse(d.Data)
	if err == nil {
		err = a.directory.Hear(packet, d.Addr.Addr(), d.At, a.wanted)
	}
	if err != nil && !errors.Is(err, sap.ErrNotSAP) && a.isNews(err.Error()) {
		a.source.config.Log.Warn("an announcement cannot be used", "from", d.Addr.Addr(), "why", err)
	}
}

func (a *announced) wanted(session sdp.Session) bool {
	pick, name := a.source.name, announcedName(session)
	if pick == "" || strings.EqualFold(string(pick), string(name)) ||
		tidy(string(pick)) != "" && strings.EqualFold(string(tidy(string(pick))), string(tidy(session.Media.Title))) {
		return true
	}
	if a.isNews(string(name)) {
		a.source.config.Log.Info("a stream is announced, but --stream picks another", "announced", name, "picked", pick)
	}
	return false
}

// announcedName depends on the announcement alone, so that it is the same at
// every dish. It has the address, since titles repeat.
func announcedName(session sdp.Session) protocol.StreamName {
	name := addrName(session.Inputs[0].Addr)
	if title := tidy(session.Media.Title); title != "" {
		return title + "-" + name
	}
	return name
}

// follow makes the offers match the directory.
func (a *announced) follow(ctx context.Context) {
	a.withdraw()
	for _, entry := range a.directory.Entries() {
		if a.offers[entry] != nil || a.source.name != "" && len(a.offers) > 0 {
			continue
		}
		name := a.source.name
		if name == "" {
			name = announcedName(entry.Session)
		}
		if err := a.offer(ctx, name, entry); err != nil && a.isNews(err.Error()) {
			a.source.config.Log.Warn("an announced stream cannot be offered", "stream", name, "why", err)
		}
	}
}

func (a *announced) offer(ctx context.Context, name protocol.StreamName, entry *sap.Entry) error {
	if err := a.source.checkOutputs(entry.Session.Inputs); err != nil {
		return err
	}
	r, err := a.source.receive(a.publisher, name, entry.Session)
	if err != nil {
		return err
	}
	r.feed.log.Info("a stream is announced", "title", entry.Session.Media.Title)
	a.offers[entry] = &offer{feed: r.feed, stop: a.source.background(ctx, r.run)}
	return nil
}

func (a *announced) withdraw() {
	entries := a.directory.Entries()
	for entry, o := range a.offers {
		if !slices.Contains(entries, entry) {
			o.feed.log.Info("the stream's announcement has ended or changed")
			o.stop()
			delete(a.offers, entry)
		}
	}
}

// isNews reports whether a remark is yet to be made.
func (a *announced) isNews(remark string) bool {
	if a.remarks[remark] || len(a.remarks) == maxRemarks {
		return false
	}
	a.remarks[remark] = true
	return true
}
