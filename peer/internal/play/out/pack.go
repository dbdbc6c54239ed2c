package out

import (
	"fmt"
	"net/netip"
	"slices"

	"charms/internal/netio"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/remux"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// maxCopies is how many bytes a queue gathers at most, as repacking can make much of little.
const maxCopies = 256 << 10

// queue collects the datagrams of one write, and reuses its memory.
type queue struct {
	batch  []netio.Datagram
	copies []byte
}

func (q *queue) reset() { q.batch, q.copies = q.batch[:0], q.copies[:0] }

// add takes data that stays valid until the write.
func (q *queue) add(data []byte, to netip.AddrPort) {
	q.batch = append(q.batch, netio.Datagram{Data: data, Addr: to})
}

func (q *queue) addCopy(data []byte, to netip.AddrPort) {
	q.copies = append(q.copies, data...)
	q.add(q.copies[len(q.copies)-len(data):], to)
}

// addPackets copies TS packets.
func (q *queue) addPackets(packets []byte, to netip.AddrPort) {
	for chunk := range slices.Chunk(packets, mpegts.DatagramSize) {
		q.addCopy(chunk, to)
	}
}

// packer queues the datagrams that a packet becomes.
type packer func(*queue, stream.Packet)

func (o *Output) newPacker(reader stream.Reader, media protocol.Media) (packer, error) {
	if o.bare {
		return o.barePacker(reader, media)
	}
	lanes := 2 * len(media.Tracks)
	if o.portsFor(len(media.Tracks)) < lanes {
		return nil, fmt.Errorf("its %d tracks need %d ports from %d upward: take a lower port", len(media.Tracks), lanes, o.to.Port())
	}
	type wrapping struct {
		mpegts.Unpacker
		*mpegts.Wrapper
	}
	wrapped := make([]*wrapping, lanes)
	for i, track := range media.Tracks {
		if track.Bare {
			wrapped[stream.MediaLane(i)] = &wrapping{mpegts.Unpacker{Bare: true}, mpegts.RandomWrapper()}
		}
	}
	stones := make([]stones, lanes)
	return func(q *queue, p stream.Packet) {
		if int(p.Lane) >= lanes {
			return
		}
		to := o.port(int(p.Lane))
		if w := wrapped[p.Lane]; w != nil {
			w.Wrap(w.Unpack(p), p.At, func(data []byte) { q.addCopy(data, to) })
		} else {
			stones[p.Lane].before(p, func(data []byte) { q.add(data, to) })
			q.add(p.Data, to)
		}
	}, nil
}

func (o *Output) barePacker(reader stream.Reader, media protocol.Media) (packer, error) {
	if i := slices.IndexFunc(media.Tracks, mpegts.Carries); i >= 0 && media.Tracks[i].Bare {
		unpacker := mpegts.Unpacker{Bare: true}
		return func(q *queue, p stream.Packet) {
			if p.Lane != stream.MediaLane(i) {
				return
			}
			if packets := unpacker.Unpack(p); len(p.Data)%mpegts.PacketSize == 0 {
				q.addPackets(packets, o.to)
			} else { // from a dish of an earlier release, which passes on whatever its receiver sends
				q.add(p.Data, o.to)
			}
		}, nil
	}
	converter, err := remux.New(reader.Media)
	if err != nil {
		return nil, fmt.Errorf("%w: try rtp://%s, which carries any codec", err, o.to)
	}
	if converter.Omitted != "" {
		o.log.Warn("the output has no sound, as its codec cannot be repacked as MPEG-TS: try rtp://", "codec", converter.Omitted)
	}
	return func(q *queue, p stream.Packet) {
		q.addPackets(converter.Convert(p), o.to)
	}, nil
}
