package movie

import (
	"context"
	"io"
	"slices"

	"charms/peer/internal/play/remux"
	"charms/protocol"
)

// transport is a stream that came as MPEG-TS, and is given as it came.
type transport struct {
	source Source
	// ends holds the offset at which each slot ends.
	ends []int64
}

func openTS(ctx context.Context, source Source) (File, error) {
	t := &transport{source: source}
	var size int64
	var data []byte
	for slot := range source.Slots() {
		var err error
		if data, err = t.unpack(data[:0], slot); err != nil {
			return nil, err
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		size += int64(len(data))
		t.ends = append(t.ends, size)
	}
	return t, nil
}

// unpack appends a slot's TS packets. One that a released dish cut in two may
// begin in the slot before, so that is unpacked too.
func (t *transport) unpack(data []byte, slot int) ([]byte, error) {
	packets, media, err := t.source.Read(slot)
	if err != nil || len(packets) == 0 {
		return data, err
	}
	converter, err := remux.New(func() protocol.Media { return media })
	if err != nil {
		return data, err
	}
	if slot > 0 {
		before, _, err := t.source.Read(slot - 1)
		if err != nil {
			return data, err
		}
		const enough = 16
		for _, p := range before[max(0, len(before)-enough):] {
			converter.Convert(p)
		}
	}
	for _, p := range packets {
		data = append(data, converter.Convert(p)...)
	}
	return data, nil
}

func (t *transport) Container() Container { return TS }
func (t *transport) Size() int64          { return t.start(len(t.ends)) }
func (t *transport) Close()               {}

func (t *transport) start(slot int) int64 {
	if slot == 0 {
		return 0
	}
	return t.ends[slot-1]
}

func (t *transport) From(ctx context.Context, offset int64) io.Reader {
	slot, _ := slices.BinarySearch(t.ends, offset+1)
	var data []byte
	return &pieces{ctx: ctx, skip: offset - t.start(slot), next: func() (_ []byte, err error) {
		if slot == len(t.ends) {
			return nil, io.EOF
		}
		if data, err = t.unpack(data[:0], slot); err == nil && int64(len(data)) != t.ends[slot]-t.start(slot) {
			return nil, ErrChanged
		}
		slot++
		return data, err
	}}
}

// remuxed is RTP repacked as MPEG-TS, whose every byte depends on all before it.
type remuxed struct{ source Source }

func (remuxed) Container() Container { return TS }
func (remuxed) Size() int64          { return -1 }
func (remuxed) Close()               {}

func (r remuxed) From(ctx context.Context, offset int64) io.Reader {
	var converter *remux.Converter
	var described protocol.Media
	var data []byte
	slot := -1
	return &pieces{ctx: ctx, skip: offset, next: func() ([]byte, error) {
		if slot++; slot >= r.source.Slots() {
			return nil, io.EOF
		}
		packets, media, err := r.source.Read(slot)
		if err != nil || len(packets) == 0 {
			return nil, err
		}
		if described = media; converter == nil {
			if converter, err = remux.New(func() protocol.Media { return described }); err != nil {
				return nil, err
			}
		}
		data = data[:0]
		for _, p := range packets {
			data = append(data, converter.Convert(p)...)
		}
		return data, nil
	}}
}
