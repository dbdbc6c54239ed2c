package rtptime

import (
	"encoding/binary"
	"time"
)

// Duration converts ticks of a media clock, without overflowing on a long stream.
func Duration(ticks int64, rate int) time.Duration {
	r := int64(rate)
	return time.Duration(ticks/r)*time.Second + time.Duration(ticks%r)*time.Second/time.Duration(r)
}

// Ticks converts a duration to the nearest tick of a media clock.
func Ticks(d time.Duration, rate int) int64 {
	const second = int64(time.Second)
	part := int64(d) % second * int64(rate)
	if part < 0 {
		part -= second
	}
	return int64(d)/second*int64(rate) + (part+second/2)/second
}

// NTP is a sender's wall clock, in seconds as a 32.32 fixed-point number.
type NTP uint64

// Sub returns n − earlier, across the wrap of the clock too.
func (n NTP) Sub(earlier NTP) time.Duration {
	d := int64(n - earlier)
	return time.Duration(d>>32)*time.Second + time.Duration((d&0xffffffff)*int64(time.Second)>>32)
}

// Add returns n + d.
func (n NTP) Add(d time.Duration) NTP {
	return n + NTP(int64(d/time.Second)<<32+int64(d%time.Second)<<32/int64(time.Second))
}

// Report is what a sender report says: that Stamp on the track's clock is Wall
// on the clock that the sender's tracks share.
type Report struct {
	SSRC  uint32
	Wall  NTP
	Stamp uint32
}

// parseReport finds the sender report in a compound RTCP packet, whatever its other parts.
func parseReport(data []byte) (Report, bool) {
	const senderReport, size = 200, 28
	for len(data) >= size && data[0]>>6 == 2 {
		if data[1] == senderReport {
			r := Report{
				SSRC:  binary.BigEndian.Uint32(data[4:]),
				Wall:  NTP(binary.BigEndian.Uint64(data[8:])),
				Stamp: binary.BigEndian.Uint32(data[16:]),
			}
			return r, r.Wall != 0 // a sender without a wall clock sends 0
		}
		data = data[min(len(data), 4+4*int(binary.BigEndian.Uint16(data[2:]))):]
	}
	return Report{}, false
}
