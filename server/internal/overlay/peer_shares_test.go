package overlay

import (
	"charms/protocol"
)

// This file is the part of the model peer that knows shares.

// shareOf returns what a link carries for its host. The link may be nil.
func (p *peer) shareOf(l *link) protocol.Share {
	switch {
	case l == nil:
		return 0
	case l == p.main && l.part == 0:
		return protocol.WholeShare
	}
	return l.part
}

func (p *peer) mains() (mains []*link) {
	for _, l := range p.links {
		if p.shareOf(l) > 0 {
			mains = append(mains, l)
		}
	}
	return mains
}

func (p *peer) largest() (largest *link) {
	for _, l := range p.links {
		if l.part > 0 && (largest == nil || l.part > largest.part) {
			largest = l
		}
	}
	return largest
}

// backups lists the links that would play if asked.
func (p *peer) backups() (backups []*link) {
	for _, l := range p.links {
		r := p.w.peer(l.Peer)
		if l.Side == protocol.SideHost && l.open && !l.Fill && !l.idle && p.shareOf(l) == 0 && r.link(l.ID) != nil &&
			(r.profile.MaxHosts == 0 || r.hosts() < r.profile.MaxHosts) {
			backups = append(backups, l)
		}
	}
	return backups
}

// sends is the sixteenths that a peer's hosts take from it.
func (p *peer) sends() (sum int) {
	for _, l := range p.links {
		if host := p.w.peer(l.Peer); l.Side == protocol.SideRelayer {
			sum += int(host.shareOf(host.link(l.ID)))
		}
	}
	return sum
}

func (p *peer) takeUpOrder() {
	if p.order == nil {
		return
	}
	parts := map[*link]protocol.Share{}
	for _, main := range p.order.Mains {
		l := p.link(main.Session)
		if parts[l] = main.Share; !l.open {
			return
		}
	}
	p.order = nil
	p.play(parts, protocol.CauseMoved)
}

func (p *peer) play(parts map[*link]protocol.Share, cause protocol.Cause) {
	m := &protocol.Shares{Stream: lecture, Cause: cause}
	for _, l := range p.links {
		if l.part = parts[l]; l.part > 0 {
			l.idle = false
			m.Mains = append(m.Mains, protocol.MainShare{Session: l.ID, Share: l.part})
		}
	}
	if p.main = p.largest(); p.main.part == protocol.WholeShare {
		if p.main.part = 0; p.next == p.main {
			p.next = nil
		}
	}
	p.say(m)
}

// spread moves what is missing without a main onto the backups, up to their shares, and the rest over all that play.
func (p *peer) spread(lost *link, cause protocol.Cause) {
	parts, missing := map[*link]protocol.Share{}, protocol.WholeShare
	var playing []*link
	for _, l := range p.mains() {
		if l != lost {
			parts[l], missing, playing = p.shareOf(l), missing-p.shareOf(l), append(playing, l)
		}
	}
	if missing == 0 || p.dead {
		return
	}
	for _, l := range p.backups() {
		if missing > 0 {
			parts[l] = min(missing, (l.Share+protocol.WholeShare-1)%protocol.WholeShare+1)
			missing, playing = missing-parts[l], append(playing, l)
		}
	}
	if len(playing) == 0 {
		return
	}
	for i := range int(missing) {
		parts[playing[i%len(playing)]]++
	}
	p.play(parts, cause)
	p.flow()
}
