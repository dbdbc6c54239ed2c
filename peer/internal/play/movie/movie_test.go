package movie

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// slotted is a recording in memory.
type slotted struct {
	media protocol.Media
	slots [][]stream.Packet
	reads int
}

func cut(r playtest.Recording, length time.Duration) *slotted {
	s := &slotted{media: r.Media}
	for _, p := range r.Packets {
		slot := int(p.At.Sub(playtest.Epoch) / length)
		for len(s.slots) <= slot {
			s.slots = append(s.slots, nil)
		}
		s.slots[slot] = append(s.slots[slot], p)
	}
	return s
}

func (s *slotted) Slots() int { return len(s.slots) }

func (s *slotted) Read(slot int) ([]stream.Packet, protocol.Media, error) {
	s.reads++
	return s.slots[slot], s.media, nil
}

func open(t *testing.T, source Source, want Container) (File, []byte) {
	t.Helper()
	file, err := Open(t.Context(), source, want, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(file.Close)
	data, err := io.ReadAll(file.From(t.Context(), 0))
	if err != nil || file.Size() >= 0 && file.Size() != int64(len(data)) {
		t.Fatalf("read %d of %d bytes: %v", len(data), file.Size(), err)
	}
	return file, data
}

func save(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantRanges(t *testing.T, file File, data []byte) {
	t.Helper()
	random := rand.New(rand.NewPCG(1, 2))
	for _, offset := range []int{random.IntN(len(data)), random.IntN(len(data)), random.IntN(len(data)), 9, len(data) - 1, len(data)} {
		got, err := io.ReadAll(io.LimitReader(file.From(t.Context(), int64(offset)), 100_000))
		if err != nil || !bytes.Equal(got, data[offset:min(offset+100_000, len(data))]) {
			t.Errorf("the %d bytes from %d differ: %v", len(got), offset, err)
		}
	}
}

func TestAnyRangeIsReadFromNearby(t *testing.T) {
	source := cut(playtest.Clip(2*time.Minute, 1), 4*time.Second)
	file, data := open(t, source, MP4)
	if tracks := file.(*mp4).index.tracks; tracks[0].samples != 3000 || tracks[1].samples != 5625 {
		t.Fatalf("it has %d pictures and %d frames of sound", tracks[0].samples, tracks[1].samples)
	}
	source.reads = 0
	if wantRanges(t, file, data); source.reads > 20 {
		t.Errorf("six short ranges took %d slots", source.reads)
	}
}

func TestAFileOutlastsAFetchButNotADeletion(t *testing.T) {
	whole := playtest.Clip(30*time.Second, 1)
	source := cut(whole.Without(func(_ stream.Lane, at time.Duration) bool {
		return at > 9500*time.Millisecond && at < 17300*time.Millisecond
	}), 4*time.Second)
	file, data := open(t, source, MP4)
	source.slots = cut(whole, 4*time.Second).slots
	if again, err := io.ReadAll(file.From(t.Context(), 0)); err != nil || !bytes.Equal(again, data) {
		t.Errorf("the file changed under its reader: %v", err)
	}
	clear(source.slots)
	if _, err := io.ReadAll(file.From(t.Context(), 0)); !errors.Is(err, ErrChanged) {
		t.Errorf("got %v", err)
	}
}

func TestFFmpegDecodesEveryPictureAndSeeks(t *testing.T) {
	const h264, aac = "-c:v libx264 -preset ultrafast -bf 2 -g 10 ", "-c:a aac "
	for name, c := range map[string]struct {
		recording func(testing.TB) playtest.Recording
		want      Container
		sounds    int
	}{
		"H.264 in RTP": {func(t testing.TB) playtest.Recording { return playtest.EncodeRTP(t, h264+"-c:a libopus", "") }, MP4, 95},
		"H.265 in TS": {func(t testing.TB) playtest.Recording {
			return playtest.EncodeTS(t, "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=10:open-gop=0 -c:a mp2", 1316)
		}, MP4, 80},
		"H.264 in TS":  {func(t testing.TB) playtest.Recording { return playtest.EncodeTS(t, h264+aac, 1000) }, MP4, 90},
		"MPEG-2, AC-3": {func(t testing.TB) playtest.Recording { return playtest.EncodeTS(t, "-c:v mpeg2video -c:a ac3", 1000) }, TS, 60},
	} {
		t.Run(name, func(t *testing.T) {
			r := c.recording(t)
			file, data := open(t, cut(r, 500*time.Millisecond), MP4)
			if wantRanges(t, file, data); file.Container() != c.want {
				t.Fatalf("the file is %s", file.Container())
			}
			path := save(t, data)
			all := playtest.Decode(t, "-i", path)
			if all.Want(t, r.File, 50, c.sounds); c.want == TS {
				return
			}
			sought := playtest.Decode(t, "-ss", "1.3", "-i", path, "-an").Pictures
			if n := len(sought); n < 16 || n > 19 || !slices.Equal(sought, all.Pictures[50-n:]) || all.Complaints != "" {
				t.Errorf("a seek gave %d pictures\n%s", n, all.Complaints)
			}
		})
	}
}

func TestEveryLanguageIsKept(t *testing.T) {
	r := playtest.EncodeTS(t, "-map 0 -map 1 -map 1 -c:v libx264 -preset ultrafast -c:a aac -metadata:s:a:0 language=ita -metadata:s:a:1 language=por", 1316)
	_, data := open(t, cut(r, time.Second), MP4)
	got, _ := playtest.Run(t, "ffprobe", "-v", "error", "-show_entries", "stream_tags=language", "-of", "csv=p=0", save(t, data))
	if !slices.Equal(strings.Fields(got), []string{"und", "ita", "por"}) {
		t.Errorf("the tracks are %q", got)
	}
}

func TestAHoleAndARestartLeaveOnlyWholePictures(t *testing.T) {
	r := playtest.Clip(5*time.Second, 1).
		Without(func(_ stream.Lane, at time.Duration) bool {
			return at > 1500*time.Millisecond && at < 2400*time.Millisecond
		}).
		Then(2*time.Second, playtest.Clip(2*time.Second, 2))
	for _, container := range []Container{MP4, TS} {
		_, data := open(t, cut(r, time.Second), container)
		if got := playtest.DecodeBytes(t, data); len(got.Pictures) < 135 || container == MP4 && got.Complaints != "" {
			t.Errorf("%s: %d pictures\n%s", container, len(got.Pictures), got.Complaints)
		}
	}
}

func TestASilenceCostsPicturesOnlyIfTheClockRanOn(t *testing.T) {
	r := playtest.EncodeTS(t, "-c:v libx264 -preset ultrafast -g 25 -sc_threshold 0 -an -pcr_period 40", 188)
	const silence = 300 * time.Millisecond
	at := slices.IndexFunc(r.Packets, func(p stream.Packet) bool { return p.At.Sub(playtest.Epoch) >= 200*time.Millisecond }) + 1
	paused := slices.Clone(r.Packets)
	for i := at; i < len(paused); i++ {
		paused[i].At = paused[i].At.Add(silence)
	}
	// The fade takes a whole number of turns of the video's counter, which so shows nothing.
	end := at + slices.IndexFunc(r.Packets[at:], func(p stream.Packet) bool {
		return p.At.Sub(r.Packets[at].At) >= silence && bytes.Equal(p.Data[2:4], r.Packets[at].Data[2:4])
	})
	for name, c := range map[string]struct {
		packets     []stream.Packet
		least, most int
	}{"a pause": {paused, 50, 50}, "a fade": {slices.Concat(r.Packets[:at], r.Packets[end:]), 28, 31}} {
		c.packets[at].Gap = true
		for _, slot := range []time.Duration{250 * time.Millisecond, 4 * time.Second} {
			file, data := open(t, cut(playtest.Recording{Media: r.Media, Packets: c.packets}, slot), MP4)
			wantRanges(t, file, data)
			if got := file.(*mp4).index.tracks[0].samples; got < c.least || got > c.most {
				t.Errorf("%s, in slots of %v: %d pictures", name, slot, got)
			}
		}
	}
}

func TestWhatCannotBeAFileSaysWhy(t *testing.T) {
	r := playtest.Clip(time.Second, 1)
	r.Media.Tracks[0].Formats[0].Encoding = "VP8"
	if _, err := Open(t.Context(), cut(r, time.Second), MP4, t.TempDir()); !errors.Is(err, ErrCodec) || !strings.Contains(err.Error(), "VP8") {
		t.Errorf("got %v", err)
	}
	if _, err := Open(t.Context(), &slotted{slots: make([][]stream.Packet, 3)}, MP4, t.TempDir()); !errors.Is(err, ErrEmpty) {
		t.Errorf("got %v", err)
	}
}

// repeated is one slot over and over, as from an encoder that keeps restarting. It notes the most memory in use.
type repeated struct {
	playtest.Recording
	count int
	peak  uint64
}

func (r *repeated) Slots() int { return r.count }

func (r *repeated) Read(slot int) ([]stream.Packet, protocol.Media, error) {
	if slot == r.count-1 {
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		r.peak = max(r.peak, stats.HeapAlloc)
	}
	packets := slices.Clone(r.Packets)
	for i := range packets {
		packets[i].At = packets[i].At.Add(time.Duration(slot) * 4 * time.Second)
	}
	return packets, r.Media, nil
}

func TestTwoHoursTakeNoMoreMemoryThanAMinute(t *testing.T) {
	if testing.Short() {
		t.Skip("reads 200 MB twice")
	}
	peak := func(length time.Duration) uint64 {
		source := &repeated{Recording: playtest.Clip(4*time.Second, 1), count: int(length / (4 * time.Second))}
		file, err := Open(t.Context(), source, MP4, t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		if n, err := io.Copy(io.Discard, file.From(t.Context(), 0)); err != nil || n != file.Size() || n < int64(source.count)*100_000 {
			t.Fatalf("read %d of %d bytes: %v", n, file.Size(), err)
		}
		return source.peak
	}
	short, long := peak(time.Minute), peak(2*time.Hour)
	if t.Logf("the heap held %d and %d bytes", short, long); long > short+200_000 {
		t.Fail()
	}
}
