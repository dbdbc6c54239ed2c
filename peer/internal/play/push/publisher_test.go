package push

import (
	"log/slog"
	"testing"
	"time"

	"github.com/bluenviron/gortmplib"
	"github.com/bluenviron/gortmplib/pkg/message"

	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
)

// tally is a connection that counts the frames sent over it.
type tally struct {
	gortmplib.Conn
	pictures, sounds int
}

func (c *tally) Write(m message.Message) error {
	switch m := m.(type) {
	case *message.Video:
		if m.Type == message.VideoTypeAU {
			c.pictures++
		}
	case *message.Audio:
		c.sounds++
	}
	return nil
}

type tallies []*tally

func (all *tallies) hangUp() {}

func (all *tallies) connect() (gortmplib.Conn, error) {
	*all = append(*all, new(tally))
	return (*all)[len(*all)-1], nil
}

func TestRTMPHasBothTracksHoweverLateTheFirstKeyframe(t *testing.T) {
	const length = 30 * time.Second
	for _, c := range []struct {
		keyAt, soundLate time.Duration
		connections      int
	}{{0, 0, 1}, {9 * time.Second, 0, 1}, {9 * time.Second, 2 * time.Second, 1}, {20 * time.Second, 0, 2}} {
		r := playtest.Clip(length, 1).Without(func(lane stream.Lane, at time.Duration) bool {
			return lane == 0 && at < c.keyAt || lane.IsControl() && c.soundLate == 0 // so that a frame is the first packet
		})
		r = r.Delayed(func(p stream.Packet) time.Duration { return time.Duration(p.Lane.Track()) * c.soundLate })
		var all tallies
		p := newPublisher(r.Describe, &all, slog.New(slog.DiscardHandler))
		for _, packet := range r.Packets {
			if err := p.write(packet); err != nil {
				t.Fatal(err)
			}
		}
		last, seconds := all[len(all)-1], int((length - c.keyAt).Seconds())
		if len(all) != c.connections || last.pictures < 25*seconds-2 || last.sounds < 46*(seconds-1) || last.sounds > 47*(seconds+1) {
			t.Errorf("%+v: %d connections, the last with %d pictures and %d frames of sound", c, len(all), last.pictures, last.sounds)
		}
	}
}
