package sap

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"charms/peer/internal/sdp"
)

const (
	// MaxSessions is the most that a directory holds.
	MaxSessions = 64
	// maxTracks, over all sessions, bounds the sockets that announcers can have us open.
	maxTracks   = 2 * MaxSessions
	maxReplaced = 8
	// A session ends after missedPeriods announcements fail to come, as in the
	// RFC. Its floor of an hour would keep a dead lecture listed, so ours is minLifetime.
	missedPeriods = 10
	minLifetime   = time.Minute
	// firstLifetime holds until the period is known: thrice the RFC's usual period.
	firstLifetime = 15 * time.Minute
	// Announcements closer than copyWindow are one, heard in several places.
	copyWindow = 100 * time.Millisecond
)

// Entry is one announced session. A changed session gets a new Entry.
type Entry struct {
	Session sdp.Session

	edition
	replaced []edition // the latest that this entry has taken over from
	heardAt  time.Time
	period   time.Duration
}

// edition tells one announcement from another.
type edition struct {
	announcer       netip.Addr
	hash            uint16
	origin, version string
}

// Directory is the sessions that are being announced. Its zero value is empty.
//
// A session is known by where its first track goes, since encoders give
// different sessions one o= line, and one session a new o= line at each start.
type Directory struct {
	entries []*Entry
}

// Entries returns the current sessions, oldest first.
func (d *Directory) Entries() []*Entry { return slices.Clone(d.entries) }

// Hear takes a packet from an announcer. A session is added only if wanted says so.
func (d *Directory) Hear(p Packet, announcer netip.Addr, now time.Time, wanted func(sdp.Session) bool) error {
	heard := &Entry{edition: edition{announcer: announcer, hash: p.Hash}, heardAt: now}
	heard.origin, heard.version = p.origin()
	if p.Delete {
		d.entries = slices.DeleteFunc(d.entries, heard.deletes)
		return nil
	}
	var err error
	if heard.Session, err = sdp.Parse(p.SDP); err != nil {
		return err
	}
	for _, in := range heard.Session.Inputs {
		// Anyone can announce, and must not make us open ports to unicast.
		if !in.Addr.Addr().IsMulticast() || in.RTCP.IsValid() && !in.RTCP.Addr().IsMulticast() {
			return fmt.Errorf("it goes to %s, which is not a multicast group", in.Addr)
		}
	}
	if i := slices.IndexFunc(d.entries, heard.sharesDestination); i >= 0 {
		old := d.entries[i]
		if !old.yieldsTo(heard) {
			return nil
		}
		heard.replaced = append([]edition{old.edition}, old.replaced[:min(len(old.replaced), maxReplaced-1)]...)
	}
	d.entries = slices.DeleteFunc(d.entries, func(e *Entry) bool { return heard.sharesDestination(e) || heard.revises(e) })
	switch {
	case !wanted(heard.Session):
	case len(d.entries) == MaxSessions, d.tracks()+len(heard.Session.Inputs) > maxTracks:
		return fmt.Errorf("no more than %d streams or %d tracks are taken: pick one with --stream", MaxSessions, maxTracks)
	default:
		d.entries = append(d.entries, heard)
	}
	return nil
}

func (d *Directory) tracks() (n int) {
	for _, e := range d.entries {
		n += len(e.Session.Inputs)
	}
	return n
}

// Expire drops the sessions that are no longer announced, but for those whose media still flows.
func (d *Directory) Expire(now time.Time, flowing func(*Entry) bool) {
	d.entries = slices.DeleteFunc(d.entries, func(e *Entry) bool {
		lifetime := max(missedPeriods*e.period, minLifetime)
		if e.period == 0 {
			lifetime = firstLifetime
		}
		return now.Sub(e.heardAt) > lifetime && !flowing(e)
	})
}

// yieldsTo reports whether heard takes e's place. If it repeats e, e is renewed.
func (e *Entry) yieldsTo(heard *Entry) bool {
	since := heard.heardAt.Sub(e.heardAt)
	same := reflect.DeepEqual(e.Session.Media, heard.Session.Media) && reflect.DeepEqual(e.Session.Inputs, heard.Session.Inputs)
	if !same {
		// VLC adds a track under a new o= line, and deletes nothing. But two that go
		// on announcing one destination in different words must not take turns.
		fresh := heard.announcer == e.announcer && heard.edition != e.edition && !slices.Contains(e.replaced, heard.edition)
		overdue := since > 2*e.period && (e.period > 0 || since > minLifetime)
		return fresh || overdue
	}
	if since > copyWindow {
		e.period = min(max(since, e.period*3/4), firstLifetime)
	}
	e.edition, e.heardAt = heard.edition, heard.heardAt
	return false
}

func (e *Entry) sharesDestination(other *Entry) bool {
	return e.Session.Inputs[0].Addr == other.Session.Inputs[0].Addr
}

// revises reports whether e is a later version of old. Versions are numbers of any length.
func (e *Entry) revises(old *Entry) bool {
	later := len(e.version) > len(old.version) || len(e.version) == len(old.version) && e.version > old.version
	return e.announcer == old.announcer && e.origin != "" && e.origin == old.origin && later
}

// deletes reports whether the deletion e is about old. Only its announcer may delete a session.
func (e *Entry) deletes(old *Entry) bool {
	if e.announcer != old.announcer {
		return false
	}
	if e.hash != 0 && old.hash != 0 {
		return e.hash == old.hash
	}
	return e.origin != "" && e.origin == old.origin
}
