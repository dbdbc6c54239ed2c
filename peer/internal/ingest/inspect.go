package ingest

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"charms/peer/internal/fault"
	"charms/peer/internal/multicast"
	"charms/peer/internal/sap"
	"charms/peer/internal/sdp"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// defaultListen is long enough for a steady rate, and ends before a listener's own warning of silence.
	defaultListen = 3 * time.Second
	// announcedListen covers the 5 s between ffmpeg's or VLC's announcements, and then defaultListen.
	announcedListen = 8 * time.Second
	// calledListen leaves an encoder that keeps calling the time to try again.
	calledListen = 10 * time.Second
)

// InspectConfig says what to inspect.
type InspectConfig struct {
	// Source is as Config.Location.
	Source string
	// Interface is where multicast arrives; it is searched for by default.
	Interface string
	// Listen is how long to listen. With 0 a file is only read, and a URL is
	// listened to for a few seconds.
	Listen time.Duration
}

// Inspect says what a source holds. When it listens and nothing usable
// arrives, the error names the likely cause.
func Inspect(ctx context.Context, config InspectConfig) (Inspection, error) {
	warnings := new(warningLog)
	s, err := Open(Config{Location: config.Source, Interface: config.Interface, Log: slog.New(warnings)})
	if err != nil {
		return Inspection{}, err
	}
	listen := max(config.Listen, 0)
	switch {
	case listen > 0:
	case s.location.scheme == schemeFile:
		return inspectSession(s.name, s.location.session), nil
	case s.location.scheme == schemeSAP:
		listen = announcedListen
	case s.location.listens():
		listen = calledListen
	default:
		listen = defaultListen
	}
	return s.inspect(ctx, listen, warnings)
}

func (s *Source) inspect(ctx context.Context, listen time.Duration, warnings *warningLog) (Inspection, error) {
	var feeds []*feed // Run starts them one at a time, and has ended before they are read
	s.started = func(f *feed) {
		feeds = append(slices.DeleteFunc(feeds, func(old *feed) bool { return old.name == f.name }), f)
		feeds = feeds[max(len(feeds)-sap.MaxSessions, 0):]
	}
	listening, cancel := context.WithTimeout(ctx, listen)
	defer cancel()
	if err := s.Run(listening, critic{s.config.Log}); err != nil {
		return Inspection{}, err
	}
	var found []Inspection
	for _, f := range feeds {
		found = append(found, f.inspect())
	}
	switch {
	case s.location.scheme == schemeSAP && len(found) > 0:
		slices.SortFunc(found, func(a, b Inspection) int { return cmp.Compare(a.Stream, b.Stream) })
		return Inspection{Media: []InspectedTrack{}, Announced: found, Warnings: warnings.all()}, nil
	case len(found) > 0 && !feeds[0].heardAt().IsZero():
		found[0].Warnings = warnings.all()
		return found[0], nil
	case ctx.Err() != nil:
		return Inspection{}, ctx.Err()
	}
	return Inspection{}, errors.New(s.whyNothing(ctx, listen, warnings.all()))
}

// whyNothing explains a listening that gave no packet, a sentence a line.
func (s *Source) whyNothing(ctx context.Context, listen time.Duration, warnings []string) string {
	advice := multicast.BufferAdvice()
	warnings = slices.DeleteFunc(warnings, func(w string) bool { return w == advice || w == noAnnouncements || strings.HasPrefix(w, noPackets) })
	var cause string
	switch scheme := s.location.scheme; {
	case len(warnings) > 0 && (s.arrived.Load() || scheme.connects() || scheme == schemeSAP):
		return strings.Join(warnings, "\n")
	case scheme == schemeSAP:
		cause = noAnnouncements
	case s.location.listens():
		cause = "no encoder sent anything in " + listen.String() + ": start it, and check that it calls this machine and that no firewall blocks it"
	case scheme.connects():
		cause = "the encoder sent no packet in " + listen.String() + ": check its address, and that it has a signal"
	default:
		in := s.location.session.Inputs[0]
		if !s.arrived.Load() {
			cause = s.diagnose(ctx, multicast.Group{Addr: in.Addr, Filter: in.Filter}, netip.Addr{})
		}
		cause = s.silenceMessage(in.Addr, listen, cmp.Or(cause, " that could be used: listen for longer"))
	}
	return strings.Join(append([]string{cause}, warnings...), "\n")
}

func inspectSession(name protocol.StreamName, session sdp.Session) Inspection {
	found := Inspection{Name: session.Media.Title, Stream: name, Warnings: session.Notes}
	for i, track := range session.Media.Tracks {
		inspected := InspectedTrack{Kind: track.Kind, RTP: !track.Bare, Sources: []netip.Addr{}, Codecs: []string{}}
		for _, format := range track.Formats {
			if format.Encoding != "" {
				inspected.Codecs = append(inspected.Codecs, format.Encoding)
			}
		}
		if i < len(session.Inputs) {
			in := session.Inputs[i]
			inspected.Address, inspected.Port = in.Addr.Addr(), in.Addr.Port()
			inspected.Sources = append(inspected.Sources, in.Filter.Include...)
			inspected.Excluded = in.Filter.Exclude
		}
		found.Media = append(found.Media, inspected)
	}
	return found
}

func (f *feed) inspect() Inspection {
	f.mu.Lock()
	defer f.mu.Unlock()
	found := inspectSession(f.name, sdp.Session{Media: protocol.Media{Title: f.media.Title, Tracks: f.declared}, Inputs: f.inputs})
	for i, track := range f.tracks {
		stats := track.Stats()
		heard := &Reception{
			Packets:    stats.Packets,
			Lost:       stats.Missing,
			Repaired:   stats.Repaired,
			Reordered:  stats.Reordered + stats.Late,
			Duplicates: stats.Duplicates,
			Restarts:   stats.Restarts,
			Unusable:   stats.Junk,
		}
		// Over less than a second, one burst would pass for the rate.
		heard.BitsPerSecond = int64(8 * float64(stats.Bytes) / max(f.lastAt.Sub(f.firstAt).Seconds(), 1))
		for _, p := range track.Programmes() {
			found.Media[i].Programmes = append(found.Media[i].Programmes, Programme{p.Number, p.Name, append([]string{}, p.Codecs...), p.Present, p.Played})
			if p.Played && len(p.Codecs) > 0 {
				found.Media[i].Codecs = p.Codecs
			}
		}
		found.Media[i].RTP = track.Form() != sequence.FormBare
		found.Media[i].Heard = heard
	}
	return found
}

// critic is a publisher that keeps nothing, and warns of each stream's fault when it ends.
type critic struct{ log *slog.Logger }

func (c critic) Publish(_ protocol.StreamName, media protocol.Media) (stream.Publication, error) {
	return &review{c, fault.NewJudge(media)}, nil
}

// review is a critic's publication. Its feed calls it under a lock, and no more once it closes.
type review struct {
	critic
	judge *fault.Judge
}

func (r *review) Write(packets []stream.Heard) {
	for i := range packets {
		r.judge.Take(&packets[i].Packet)
	}
}

func (r *review) Describe(media protocol.Media) { r.judge.Describe(media) }

func (r *review) Close() {
	if found := r.judge.Verdict(time.Now()).Fault; found != "" {
		r.log.Warn(string(found))
	}
}
