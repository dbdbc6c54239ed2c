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

	announcer       netip.Addr
	hash            uint16
	origin, version string
	heardAt         time.Time
	period          time.Duration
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
	heard := &Entry{announcer: announcer, hash: p.Hash, heardAt: now}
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
	if i := slices.IndexFunc(d.entries, heard.sharesDestination); i >= 0 && !d.entries[i].yieldsTo(heard) {
		return nil
	}
	d.entries = slices.DeleteFunc(d.entries, func(e *Entry) bool { return heard.sharesDestination(e) || heard.revises(e) })
	switch {
	case !wanted(heard.Session):
	case len(d.entries) == MaxSessions:
		return fmt.Errorf("%d streams are announced already: pick one with --stream", MaxSessions)
	default:
		d.entries = append(d.entries, heard)
	}
	return nil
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
		// Two that announce one destination in different words must not take turns.
		overdue := since > 2*e.period && (e.period > 0 || since > minLifetime)
		return heard.revises(e) || overdue
	}
	if since > copyWindow {
		e.period = min(max(since, e.period*3/4), firstLifetime)
	}
	e.announcer, e.hash, e.origin, e.version, e.heardAt = heard.announcer, heard.hash, heard.origin, heard.version, heard.heardAt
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
