package mpeg

import (
	"bytes"
	"encoding/binary"
	"slices"
)

const (
	// maxProgrammes is what one section of a PAT can list, and several times what a multiplex carries.
	maxProgrammes = 253
	// A PID counts as heard for one or two spells of this many PATs, which is 6 s at the usual ten a second.
	spellPATs = 64
)

// pidSet has a bit for each PID.
type pidSet [(NullPID + 1) / 8]byte

func (s *pidSet) add(pid PID)      { s[pid/8] |= 1 << (pid % 8) }
func (s *pidSet) has(pid PID) bool { return s[pid/8]&(1<<(pid%8)) != 0 }

// Programme is one entry of the PAT, with what its PMT says. Its slices are never written to.
type Programme struct {
	Number uint16
	MapPID PID
	// Map is the PMT. It is nil, and the fields below are unset, until that has come.
	Map      Section
	ClockPID PID
	Elements []Element
	// Maps counts how often the PMT has come.
	Maps int

	section uint8 // of the PAT
}

// First returns the programme's first element of a kind.
func (p *Programme) First(kind Kind) (Element, bool) {
	for _, e := range p.Elements {
		if e.Kind == kind {
			return e, true
		}
	}
	return Element{}, false
}

// Tables follows the PAT and the PMTs, and picks the programme to play.
//
// A receiver that passes one programme of a multiplex often leaves the whole
// PAT, and sometimes every PMT. So the pick is the first programme whose
// streams do come, one with video before one without. That changes when the receiver is tuned to another.
type Tables struct {
	pat        Sections
	lists      map[uint8]Section // the sections of the PAT
	maps       map[PID]*Sections
	programmes []Programme
	picked     Programme

	heard, heardBefore pidSet // in this spell, and in the last
	spell              int    // PATs so far
}

// Add takes each packet of the stream, and reports whether it changed the picked programme's elements.
func (t *Tables) Add(p Packet) bool {
	if !p.Intact() {
		return false
	}
	pid := p.PID()
	fresh := !t.Heard(pid)
	t.heard.add(pid)
	if pid == PATPID {
		t.pat.Add(p, t.readList)
	} else if sections := t.maps[pid]; sections != nil {
		sections.Add(p, func(s Section) { t.readMap(pid, s) })
	} else if !t.identify(p) && !fresh {
		return false
	}
	return t.pick()
}

// Programme returns the picked programme, until the next Add. Its Map is nil while there is none.
func (t *Tables) Programme() *Programme { return &t.picked }

// Programmes returns all that the PAT lists, until the next Add.
func (t *Tables) Programmes() []Programme { return t.programmes }

// Element returns the picked programme's stream on a PID. Any other PID is of KindOther.
func (t *Tables) Element(pid PID) Element {
	for _, e := range t.picked.Elements {
		if e.PID == pid {
			return e
		}
	}
	return Element{PID: pid}
}

// StreamID returns the number that the PAT gives the transport stream.
func (t *Tables) StreamID() uint16 {
	if first := t.lists[0]; first != nil {
		return first.Extension()
	}
	return 0
}

// IsMap reports whether the PAT puts a PMT on a PID.
func (t *Tables) IsMap(pid PID) bool { return t.maps[pid] != nil }

// Heard reports whether a packet of a PID has come of late.
func (t *Tables) Heard(pid PID) bool { return t.heard.has(pid) || t.heardBefore.has(pid) }

// Present reports whether any sound or video of a programme has come of late.
func (t *Tables) Present(p *Programme) bool {
	return slices.ContainsFunc(p.Elements, func(e Element) bool { return e.Kind != KindOther && t.Heard(e.PID) })
}

// Settled reports whether a programme is picked, and every other has had its turn to show up.
func (t *Tables) Settled() bool {
	return t.picked.Map != nil && (t.picked.Maps > 1 || len(t.programmes) == 1)
}

// identify reports whether a packet shows a private stream of the picked programme to be sound.
// ffmpeg lists AAC and MPEG audio so, with no descriptor, when it writes packets of 192 bytes.
func (t *Tables) identify(p Packet) bool {
	const private, soundStreams = 0x06, 0xc0
	if p.StreamID()&0xe0 != soundStreams {
		return false
	}
	i := slices.IndexFunc(t.programmes, func(known Programme) bool { return known.Number == t.picked.Number })
	if i < 0 {
		return false
	}
	elements := t.programmes[i].Elements
	j := slices.IndexFunc(elements, func(e Element) bool { return e.PID == p.PID() && e.Type == private && e.Kind == KindOther })
	streamType, found := soundType(p.Elementary())
	if j < 0 || !found {
		return false
	}
	t.programmes[i].Elements = slices.Clone(elements)
	t.programmes[i].Elements[j] = newElement(p.PID(), streamType, elements[j].descriptors)
	return true
}

func (t *Tables) readList(s Section) {
	if s.number() == 0 {
		if t.spell++; t.spell == spellPATs {
			t.heard, t.heardBefore, t.spell = pidSet{}, t.heard, 0
		}
	}
	if s.Table() != TablePAT || bytes.Equal(s, t.lists[s.number()]) {
		return
	}
	if t.lists == nil {
		t.lists = map[uint8]Section{}
	}
	t.lists[s.number()] = bytes.Clone(s)
	before := t.programmes
	t.programmes = slices.DeleteFunc(slices.Clone(before), func(p Programme) bool {
		return p.section == s.number() || p.section > s.last()
	})
	for body := s.Body(); len(body) >= 4 && len(t.programmes) < maxProgrammes; body = body[4:] {
		p := Programme{Number: binary.BigEndian.Uint16(body), MapPID: readPID(body[2:])}
		if i := slices.IndexFunc(before, func(q Programme) bool { return q.Number == p.Number && q.MapPID == p.MapPID }); i >= 0 {
			p = before[i]
		}
		p.section = s.number()
		if p.Number != 0 { // 0 points to the network table
			t.programmes = append(t.programmes, p)
		}
	}
	slices.SortStableFunc(t.programmes, func(a, b Programme) int { return int(a.section) - int(b.section) })
	t.maps = map[PID]*Sections{}
	for _, p := range t.programmes {
		t.maps[p.MapPID] = new(Sections)
	}
}

func (t *Tables) readMap(pid PID, s Section) {
	if s.Table() != TablePMT || len(s.Body()) < 4 {
		return
	}
	for i := range t.programmes {
		p := &t.programmes[i]
		if p.Number != s.Extension() || p.MapPID != pid {
			continue
		}
		p.Maps++
		if !bytes.Equal(s, p.Map) {
			p.Map, p.ClockPID, p.Elements = bytes.Clone(s), readPID(s.Body()), parseElements(s.Body())
		}
	}
}

// pick keeps the last programme while a new PAT's are not yet known, or none comes.
func (t *Tables) pick() (changed bool) {
	var best *Programme
	for i := range t.programmes {
		if p := &t.programmes[i]; p.Map != nil && (best == nil || t.merit(p) > t.merit(best)) {
			best = p
		}
	}
	if best == nil {
		return false
	}
	changed = t.picked.Map == nil || !slices.Equal(best.Elements, t.picked.Elements)
	t.picked = *best
	return changed
}

func (t *Tables) merit(p *Programme) int {
	merit := 0
	if t.Present(p) {
		merit += 4
	} else if p.Number == t.picked.Number {
		merit++
	}
	if _, ok := p.First(KindVideo); ok {
		merit += 2
	}
	return merit
}
