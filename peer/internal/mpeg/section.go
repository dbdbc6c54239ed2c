package mpeg

import "encoding/binary"

const (
	sectionHeader, checksumSize = 8, 4
	stuffingByte                = 0xff
)

// Section is one whole section of a table, with a correct checksum.
//
//	table(8) flags(4) length(12) extension(16) reserved(2) version(5) current(1) number(8) last(8) body... CRC(32)
type Section []byte

// The tables that are read.
const (
	TablePAT = 0x00
	TablePMT = 0x02
	TableSDT = 0x42
)

// NewSection returns the only section of a table.
func NewSection(table byte, extension uint16, version uint8, body []byte) Section {
	s := binary.BigEndian.AppendUint16([]byte{table}, 0xb000|uint16(sectionHeader-3+len(body)+checksumSize))
	s = append(binary.BigEndian.AppendUint16(s, extension), 0xc1|version<<1, 0, 0)
	s = append(s, body...)
	return binary.BigEndian.AppendUint32(s, Checksum(s))
}

// Table says what kind of table this is.
func (s Section) Table() byte { return s[0] }

// Extension is the programme's number in a PMT, and the transport stream's in a PAT or SDT.
func (s Section) Extension() uint16 { return binary.BigEndian.Uint16(s[3:]) }

// Body returns what lies between the header and the checksum.
func (s Section) Body() []byte { return s[sectionHeader : len(s)-checksumSize] }

func (s Section) current() bool { return s[5]&1 == 1 }
func (s Section) number() uint8 { return s[6] }
func (s Section) last() uint8   { return s[7] }

// AppendPackets appends the section as packets of a PID. Their counters begin at 0.
func (s Section) AppendPackets(packets []byte, pid PID) []byte {
	for rest, counter := []byte(s), byte(0); len(rest) > 0; counter++ {
		end := len(packets) + PacketSize
		if len(rest) == len(s) {
			packets = append(packets, SyncByte, 0x40|byte(pid>>8), byte(pid), 0x10, 0)
		} else {
			packets = append(packets, SyncByte, byte(pid>>8), byte(pid), 0x10|counter&0x0f)
		}
		n := min(len(rest), end-len(packets))
		packets, rest = append(packets, rest[:n]...), rest[n:]
		for len(packets) < end {
			packets = append(packets, stuffingByte)
		}
	}
	return packets
}

// Sections finds the sections of one PID. They may span packets, and share them.
type Sections struct {
	partial []byte
	counter uint8
}

// Add takes the PID's next packet, and passes each section in force that it
// completes to visit, which must not keep it.
func (c *Sections) Add(p Packet, visit func(Section)) {
	if !p.Readable() || !p.UnitStart() && p.Counter() == c.counter { // a packet may be sent twice
		return
	}
	c.counter = p.Counter()
	ending, starting := p.Payload(), []byte(nil)
	if p.UnitStart() {
		pointer := min(1+int(ending[0]), len(ending))
		ending, starting = ending[1:pointer], ending[pointer:]
	}
	if len(c.partial) > 0 {
		c.partial = append(c.partial, ending...)
		if _, whole := cutSection(c.partial, visit); whole || p.UnitStart() {
			c.partial = c.partial[:0]
		}
	}
	for len(starting) > 0 && starting[0] != stuffingByte {
		rest, whole := cutSection(starting, visit)
		if !whole {
			c.partial = append(c.partial[:0], starting...)
		}
		starting = rest
	}
}

// cutSection reports whether data holds all of the section that it begins with, and returns what follows.
func cutSection(data []byte, visit func(Section)) (rest []byte, whole bool) {
	if len(data) < 3 || len(data) < 3+length12(data[1:]) {
		return nil, false
	}
	s := Section(data[:3+length12(data[1:])])
	if len(s) >= sectionHeader+checksumSize && s.current() && Checksum(s) == 0 {
		visit(s)
	}
	return data[len(s):], true
}

func length12(b []byte) int { return int(binary.BigEndian.Uint16(b) & 0x0fff) }

// Checksum is the CRC of sections. Unlike hash/crc32's, it takes the high bit first.
func Checksum(data []byte) uint32 {
	sum := ^uint32(0)
	for _, b := range data {
		sum = sum<<8 ^ checksums[byte(sum>>24)^b]
	}
	return sum
}

var checksums = func() (table [256]uint32) {
	for i := range table {
		sum := uint32(i) << 24
		for range 8 {
			sum = sum<<1 ^ 0x04c11db7*(sum>>31)
		}
		table[i] = sum
	}
	return table
}()
