package framing

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"

	"charms/peer/internal/mpeg"
)

// filter keeps one programme of a multiplex: its streams, its clock, and a PAT and PMT that name it alone.
type filter struct {
	wanted             string
	chosen             mpeg.Programme // its Map is nil while the programme has not been found
	patCount, pmtCount uint8
}

// choose looks for the programme after a packet of a PMT, and returns its index
// or -1. Each time that its own PMT has come, the tables go to the cutter.
func (f *filter) choose(tables *mpeg.Tables, names *mpeg.Names, to *cutter) int {
	i := slices.IndexFunc(tables.Programmes(), func(p mpeg.Programme) bool {
		return p.Map != nil && isCalled(f.wanted, p.Number, names.Of(p.Number))
	})
	if i < 0 {
		return -1
	}
	p := tables.Programmes()[i]
	if p.Maps != f.chosen.Maps || p.Number != f.chosen.Number {
		entry := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, p.Number), 0xe000|uint16(p.MapPID))
		// Players read a PAT again only if its version changes, so that follows its content.
		version := uint8(mpeg.Checksum(entry) % 32)
		send(mpeg.NewSection(mpeg.TablePAT, tables.StreamID(), version, entry), mpeg.PATPID, &f.patCount, to)
		send(p.Map, p.MapPID, &f.pmtCount, to)
	}
	f.chosen = p
	return i
}

func isCalled(wanted string, number uint16, name string) bool {
	base := 10
	digits, hex := strings.CutPrefix(strings.ToLower(wanted), "0x")
	if hex {
		base = 16
	}
	n, err := strconv.ParseUint(digits, base, 16)
	return err == nil && uint16(n) == number || strings.EqualFold(wanted, name)
}

func send(table mpeg.Section, pid mpeg.PID, counter *uint8, to *cutter) {
	for p := range mpeg.Packets(table.AppendPackets(nil, pid)) {
		p.SetCounter(*counter)
		*counter++
		to.add(p)
	}
}

func (f *filter) pass(p mpeg.Packet, to *cutter) {
	pid := p.PID()
	switch {
	case f.chosen.Map == nil:
	case pid == f.chosen.MapPID:
		if pid == f.chosen.ClockPID && !p.HasPayload() { // the clock may share the PID of the PMT, whose counter is ours
			clock := slices.Clone(p)
			clock.SetCounter(f.pmtCount - 1)
			to.add(clock)
		}
	case pid == f.chosen.ClockPID || slices.ContainsFunc(f.chosen.Elements, func(e mpeg.Element) bool { return e.PID == pid }):
		to.add(p)
	}
}
