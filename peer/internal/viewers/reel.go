package viewers

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/cespare/xxhash/v2"

	"charms/internal/contain"
	"charms/internal/when"
	"charms/peer/internal/play"
	"charms/peer/internal/play/feed"
	"charms/peer/internal/play/fragments"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// keptFor is how far back a browser can go on from. The last keyframe before that is kept too.
	keptFor = 4 * time.Second
	// maxKept bounds a reel whose keyframes are rare, in bytes of feed. It holds as much again in samples.
	maxKept = 16 << 20
	// maxReels is more kinds of browser and sound tracks than one stream's audience has.
	maxReels = 24
)

// The tracks of an entry.
const (
	pictures = iota
	sounds
	tracks
)

// period is a fragments.Period and a name for its formats, which is the same on every peer.
type period struct {
	fragments.Period
	formats uint64
}

// lead is the track whose samples name places.
func (p *period) lead() int {
	if p.Video == nil {
		return sounds
	}
	return pictures
}

func (p *period) rate(track int) int {
	if track == pictures {
		return p.PictureRate
	}
	return p.SoundRate
}

// entry is one fragment. It never changes.
type entry struct {
	period *period
	at     time.Time
	// feed is the fragment as the player takes it, and runs the samples that it was made of.
	feed []byte
	runs [tracks]fmp4.PartTrack
	// names has one for each sample of the lead track. mark is set where playback can begin.
	names []uint64
	mark  fragments.Mark
	key   bool
}

// view is a reel at one moment.
type view struct {
	entries []*entry
	// first is the number of entries[0], among all that the reel has had.
	first  int64
	tracks feed.Tracks
	// changed is closed once there is a newer view.
	changed <-chan struct{}
}

func (v view) end() int64 { return v.first + int64(len(v.entries)) }

// reel holds the last seconds of a stream, cut to suit one kind of browser.
type reel struct {
	key   reelKey
	stop  context.CancelFunc
	users int // guarded by the lock of reels

	// These are the cutting goroutine's.
	period   *period
	lastName uint64
	size     int
	changed  chan struct{}

	mu      sync.Mutex
	current view
}

func newReel() *reel {
	r := &reel{changed: make(chan struct{})}
	r.current.changed = r.changed
	return r
}

func (r *reel) view() view {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.current
}

func (r *reel) publish(v view) {
	old := r.changed
	r.changed = make(chan struct{})
	v.changed = r.changed
	r.mu.Lock()
	r.current = v
	r.mu.Unlock()
	close(old)
}

// Begin implements fragments.Sink.
func (r *reel) Begin(p fragments.Period) {
	r.period = &period{Period: p, formats: xxhash.Sum64(slices.Concat([]byte(p.MIME+p.SoundMIME), p.Init))}
}

// Add implements fragments.Sink.
func (r *reel) Add(f fragments.Fragment) {
	e := &entry{
		period: r.period, at: time.Now(), feed: feed.AppendFragment(nil, f), runs: [tracks]fmp4.PartTrack{f.Pictures, f.Sounds},
		mark: f.Mark, key: f.Key,
	}
	// A picture's name covers its group so far, since two that repeat the one before may have the same bytes.
	for _, sample := range e.runs[r.period.lead()].Samples {
		if !sample.IsNonSyncSample {
			r.lastName = 0
		}
		r.lastName = 31*r.lastName + xxhash.Sum64(sample.Payload)
		e.names = append(e.names, r.lastName)
	}
	v := r.view()
	v.entries, r.size = append(v.entries, e), r.size+len(e.feed)
	stale := 0
	for i, old := range v.entries {
		if e.at.Sub(old.at) < keptFor {
			break
		}
		if old.key {
			stale = i
		}
	}
	for ; stale > 0 || r.size > maxKept; stale-- {
		r.size -= len(v.entries[0].feed)
		v.entries, v.first = v.entries[1:], v.first+1
	}
	r.publish(v)
}

// cut fills the reel from one reader.
func (r *reel) cut(ctx context.Context, reader stream.Reader) error {
	cutter := fragments.New(reader.Media, r.key.wishes, r)
	write := func(packets []stream.Packet) error {
		cutter.Write(packets)
		if v, now := r.view(), feed.TracksOf(cutter); !now.Equal(v.tracks) {
			v.tracks = now
			r.publish(v)
		}
		return nil
	}
	_ = write(nil) // names a codec that the browser lacks, before any packet
	return play.Pump(ctx, reader, write, func(time.Time) error { return nil })
}

type reelKey struct {
	stream protocol.StreamName
	wishes fragments.Wishes
}

// reels cuts each stream for as long as a browser plays it or stands by for it.
type reels struct {
	library stream.Library
	log     *slog.Logger
	cutting sync.WaitGroup

	mu    sync.Mutex
	byKey map[reelKey]*reel
}

func newReels(library stream.Library, log *slog.Logger) *reels {
	return &reels{library: library, log: log, byKey: map[reelKey]*reel{}}
}

// count returns how many reels a stream has. The lock is held.
func (rs *reels) count(name protocol.StreamName) (count int) {
	for key := range rs.byKey {
		if key.stream == name {
			count++
		}
	}
	return count
}

// hold returns a reel, to be released. Beyond maxReels, it is the one that suits every browser.
func (rs *reels) hold(name protocol.StreamName, wishes fragments.Wishes) *reel {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	key := reelKey{name, wishes}
	if rs.byKey[key] == nil && rs.count(name) >= maxReels {
		key.wishes = fragments.Wishes{}
	}
	r := rs.byKey[key]
	if r == nil {
		r = newReel()
		ctx, stop := context.WithCancel(context.Background())
		r.key, r.stop, rs.byKey[key] = key, stop, r
		rs.cutting.Go(func() {
			for ; ctx.Err() == nil; _ = when.Sleep(ctx, time.Second) { // the server may refuse the stream for a while
				contain.Do(rs.log, "the cutting of a stream for browsers", func() {
					_ = play.Follow(ctx, rs.library, name, stream.LastKeyframe, func(reader stream.Reader) error { return r.cut(ctx, reader) })
				})
			}
		})
	}
	r.users++
	return r
}

// release takes nil too.
func (rs *reels) release(r *reel) {
	if r == nil {
		return
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if r.users--; r.users == 0 {
		r.stop()
		delete(rs.byKey, r.key)
	}
}

func (rs *reels) wait() { rs.cutting.Wait() }
