package playtest

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/internal/testenv"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Patience only ends a test that hangs.
const Patience = 2 * time.Minute

// Options of ffmpeg for a track of two seconds.
const (
	H264 = "-c:v libx264 -preset veryfast -bf 2 -g 25 -sc_threshold 0"
	AAC  = "-c:a aac -b:a 32k"
	Opus = "-c:a libopus -b:a 32k"
)

// Run returns what a program prints, and fails the test if it fails.
func Run(tb testing.TB, program string, args ...string) (stdout, stderr string) {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), Patience)
	defer cancel()
	var out, complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, testenv.Program(tb, program), args...)
	cmd.Stdout, cmd.Stderr = &out, &complaints
	if err := cmd.Run(); err != nil {
		tb.Fatalf("%s %q: %v\n%s", program, args, err, &complaints)
	}
	return out.String(), complaints.String()
}

func ffmpeg(tb testing.TB, args ...[]string) (stdout, stderr string) {
	tb.Helper()
	return Run(tb, testenv.FFmpeg(tb, slices.Concat(args...)...), append([]string{"-nostdin", "-v", "error"}, slices.Concat(args...)...)...)
}

// encode makes two seconds of 25 pictures each.
func encode(tb testing.TB, name, options string) string {
	tb.Helper()
	file := filepath.Join(tb.TempDir(), name)
	ffmpeg(tb, strings.Fields("-f lavfi -i testsrc2=160x96:25:d=2 -f lavfi -i sine=440:r=48000:d=2 -threads 1 "+options), []string{file})
	return file
}

// EncodeTS records ffmpeg's bare transport stream, in datagrams of a size.
func EncodeTS(tb testing.TB, options string, size int) Recording {
	tb.Helper()
	r := Recording{Media: protocol.Media{Tracks: []protocol.Track{{Kind: "video", Bare: true}}}, File: encode(tb, "clip.ts", options)}
	data, err := os.ReadFile(r.File)
	if err != nil {
		tb.Fatal(err)
	}
	for chunk := range slices.Chunk(data, size) {
		r.Packets = append(r.Packets, stream.Packet{Data: chunk})
	}
	var clock, first time.Duration
	for at := 0; at < len(data); at += mpegts.PacketSize {
		const adaptation, randomAccess, hasPCR = 0x20, 0x40, 0x10
		if p := data[at:]; p[3]&adaptation != 0 && p[4] > 0 && p[5]&hasPCR != 0 {
			if clock = rtptime.Duration(int64(binary.BigEndian.Uint64(p[6:])>>31), 90000); first == 0 {
				first = clock
			}
			r.Packets[at/size].Key = r.Packets[at/size].Key || p[5]&randomAccess != 0
		}
		for i := at / size; i <= (at+mpegts.PacketSize-1)/size; i++ {
			r.Packets[i].At = Epoch.Add(clock - first)
		}
	}
	return r
}

// EncodeRTP records ffmpeg's RTP, without RTCP. Muxing holds options for the RTP of every track.
func EncodeRTP(tb testing.TB, options, muxing string) Recording {
	tb.Helper()
	r := Recording{File: encode(tb, "clip.mkv", options)}
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		tb.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetReadBuffer(4 << 20)
	for _, kind := range []string{"v", "a"} {
		if !strings.Contains(options, "-"+kind+"n") {
			r.addTrack(tb, conn, strings.Fields("-map 0:"+kind+" -c copy -muxdelay 0.05 -rtpflags skip_rtcp "+muxing))
		}
	}
	slices.SortStableFunc(r.Packets, func(a, b stream.Packet) int { return a.At.Compare(b.At) })
	r.markKeys()
	return r
}

func (r *Recording) addTrack(tb testing.TB, conn *net.UDPConn, options []string) {
	tb.Helper()
	received := make(chan [][]byte, 1)
	go func() {
		var all [][]byte
		for buffer := make([]byte, 1<<16); ; {
			n, err := conn.Read(buffer)
			if err != nil || n == 1 {
				received <- all
				return
			}
			all = append(all, bytes.Clone(buffer[:n]))
		}
	}()
	text, _ := ffmpeg(tb, []string{"-i", r.File}, options, []string{"-f", "rtp", fmt.Sprintf("rtp://%s?pkt_size=8000", conn.LocalAddr())})
	session, err := sdp.Parse([]byte(text[strings.Index(text, "v=0"):]))
	if err != nil {
		tb.Fatal(err)
	}
	if _, err := conn.WriteTo([]byte{0}, conn.LocalAddr()); err != nil { // marks the end
		tb.Fatal(err)
	}
	track, lane := session.Media.Tracks[0], stream.MediaLane(len(r.Media.Tracks))
	r.Media.Tracks = append(r.Media.Tracks, track)
	all, due := <-received, time.Duration(0)
	for i, data := range all {
		if track.Kind == "audio" {
			due = rtptime.Duration(int64(Stamp(data)-Stamp(all[0])), track.Formats[0].ClockRate)
		} else if i > 0 && Stamp(data) != Stamp(all[i-1]) {
			due += 40 * time.Millisecond
		}
		r.Packets = append(r.Packets, stream.Packet{Lane: lane, Data: data, At: Epoch.Add(due)})
	}
}

// Decoded is what ffmpeg made of an input.
type Decoded struct {
	// Pictures and Sounds hold a digest of each frame.
	Pictures, Sounds []string
	Complaints       string
}

// Decode runs ffmpeg on an input, given as its options.
func Decode(tb testing.TB, input ...string) Decoded {
	tb.Helper()
	text, complaints := ffmpeg(tb, []string{"-threads", "1"}, input, strings.Fields("-vsync passthrough -autoscale 0 -f framemd5 -"))
	d, video := Decoded{Complaints: complaints}, strings.Contains(text, "#media_type 0: video")
	for line := range strings.Lines(text) {
		switch fields := strings.Fields(line); {
		case line[0] == '#':
		case video && fields[0] == "0,":
			d.Pictures = append(d.Pictures, fields[len(fields)-1])
		default:
			d.Sounds = append(d.Sounds, fields[len(fields)-1])
		}
	}
	return d
}

// DecodeBytes runs ffmpeg on the content of a file.
func DecodeBytes(tb testing.TB, data []byte) Decoded {
	tb.Helper()
	file := filepath.Join(tb.TempDir(), "input")
	if err := os.WriteFile(file, data, 0o600); err != nil {
		tb.Fatal(err)
	}
	return Decode(tb, "-i", file)
}

// WithoutStills leaves out the pictures that repeat the one before.
func (d Decoded) WithoutStills() Decoded {
	d.Pictures = slices.Compact(slices.Clone(d.Pictures))
	return d
}

// Want fails the test unless there are enough frames, and the pictures are a
// stretch of the file's, which may loop.
func (d Decoded) Want(tb testing.TB, file string, pictures, sounds int) {
	tb.Helper()
	if len(d.Pictures) < pictures || len(d.Sounds) < sounds {
		tb.Errorf("decoded %d pictures and %d frames of sound, want %d and %d\n%s", len(d.Pictures), len(d.Sounds), pictures, sounds, d.Complaints)
	}
	if pictures == 0 {
		return
	}
	original := Decode(tb, "-i", file, "-an").Pictures
	loop := slices.Repeat(original, len(d.Pictures)/len(original)+2)
	if !strings.Contains(strings.Join(loop, " "), strings.Join(d.Pictures, " ")) {
		var places []int
		for _, digest := range d.Pictures {
			places = append(places, slices.Index(original, digest))
		}
		tb.Errorf("the pictures are not the file's in order; their places in it: %v\n%s", places, d.Complaints)
	}
}
