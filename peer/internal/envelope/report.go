package envelope

import (
	"cmp"
	"slices"
	"time"

	"github.com/pion/rtcp"

	"charms/peer/internal/stream"
)

// maxRTCP keeps a feedback frame within the smallest MTU.
const maxRTCP = 1100

// Reception is a receiver report on a whole link, counted in datagrams.
type Reception struct {
	// Loss is the share lost lately.
	Loss          float64
	Sent, Missing uint64
	Jitter        time.Duration
}

// Ask is one entry of a NACK.
type Ask struct {
	Lane stream.Lane
	// Index is the low bits of the packet's.
	Index uint16
	// Part of Parts is wanted; the whole packet where Parts is 0.
	Part, Parts uint8
	Copies      uint8
}

// ssrc packs all but the index into the media SSRC of a generic NACK.
func (a Ask) ssrc() uint32 {
	return uint32(a.Copies)<<24 | uint32(a.Parts)<<16 | uint32(a.Part)<<8 | uint32(a.Lane)
}

// MarshalReports returns compound RTCP packets, each of which starts with the
// receiver report and fits a datagram. It reorders asks.
func MarshalReports(r Reception, asks []Ask) ([][]byte, error) {
	report, err := rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{{
		FractionLost:       uint8(min(255, r.Loss*256)),
		TotalLost:          uint32(r.Missing % (1 << 23)),
		LastSequenceNumber: uint32(r.Sent),
		Jitter:             uint32(r.Jitter.Microseconds()),
	}}}.Marshal()
	if err != nil {
		return nil, err
	}
	compounds := [][]byte{slices.Clip(report)}
	slices.SortStableFunc(asks, func(a, b Ask) int { return cmp.Compare(a.ssrc(), b.ssrc()) })
	for len(asks) > 0 {
		ssrc := asks[0].ssrc()
		var indexes []uint16
		for ; len(asks) > 0 && asks[0].ssrc() == ssrc; asks = asks[1:] {
			indexes = append(indexes, asks[0].Index)
		}
		for pairs := range slices.Chunk(rtcp.NackPairsFromSequenceNumbers(indexes), 200) {
			nack, err := rtcp.TransportLayerNack{MediaSSRC: ssrc, Nacks: pairs}.Marshal()
			if err != nil {
				return nil, err
			}
			if len(compounds[len(compounds)-1])+len(nack) > maxRTCP {
				compounds = append(compounds, slices.Clip(report))
			}
			compounds[len(compounds)-1] = append(compounds[len(compounds)-1], nack...)
		}
	}
	return compounds, nil
}

// ParseReports returns the count of missing datagrams, modulo 2^23, and the
// NACKs of a compound packet. Parts of other types are skipped.
func ParseReports(b []byte) (missing uint32, asks []Ask) {
	for b = b[:min(len(b), maxRTCP)]; len(b) > 0; {
		var header rtcp.Header
		if header.Unmarshal(b) != nil || 4*(int(header.Length)+1) > len(b) {
			break
		}
		part := b[:4*(int(header.Length)+1)]
		b = b[len(part):]
		var report rtcp.ReceiverReport
		var nack rtcp.TransportLayerNack
		switch {
		case header.Type == rtcp.TypeReceiverReport && report.Unmarshal(part) == nil && len(report.Reports) > 0:
			missing = report.Reports[0].TotalLost
		case header.Type == rtcp.TypeTransportSpecificFeedback && nack.Unmarshal(part) == nil:
			s := nack.MediaSSRC
			for _, pair := range nack.Nacks {
				for index := range pair.Range {
					asks = append(asks, Ask{Lane: stream.Lane(s), Index: index, Part: uint8(s >> 8), Parts: uint8(s >> 16), Copies: uint8(s >> 24)})
				}
			}
		}
	}
	return missing, asks
}
