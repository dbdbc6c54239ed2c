package integration

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/integration/internal/netns"
	"charms/integration/internal/visitor"
	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/internal/testenv"
)

// A numbered lecture is 2 Mbit/s of H.264 and AAC, with a keyframe every 2 s. It
// loops, and each picture shows its number in binary, as squares along its top.
const numberedPictures, numberBits, numberSquare = 200, 8, 20

// pictureLog has the page note the number of each picture that it shows, and when.
var pictureLog = fmt.Sprintf(`window.shown = [];
	addEventListener("DOMContentLoaded", () => {
		const canvas = new OffscreenCanvas(%[1]d, 1).getContext("2d", {willReadFrequently: true}), note = () => {
			canvas.drawImage(v(), 0, 4, %[1]d * %[2]d, 8, 0, 0, %[1]d, 1);
			const number = canvas.getImageData(0, 0, %[1]d, 1).data.reduce((sum, value, i) => sum + (i %% 4 === 0 && value > 128 ? 2 ** (i / 4) : 0), 0);
			if (number !== shown.at(-1)?.number) shown.push({number, at: Date.now()});
		};
		setInterval(() => v()?.readyState > 1 && note(), 15);
	})`, numberBits, numberSquare)

// numberedLecture knows when each picture last reached the dishes.
type numberedLecture struct {
	sdp    string
	mu     sync.Mutex
	sentAt []time.Time
}

func broadcastNumbered(b *testing.B, n *netns.Internet) *numberedLecture {
	picture := "testsrc2=320x180:25,noise=alls=25:allf=t,drawbox=h=20:c=black:t=fill"
	for bit := range numberBits {
		picture += fmt.Sprintf(",drawbox=x=%d:w=%d:h=%[2]d:c=white:t=fill:enable='bitand(n,%d)'", bit*numberSquare, numberSquare, 1<<bit)
	}
	ffmpeg, file, sdp := testenv.FFmpeg(b, "-c:v libx264"), filepath.Join(n.Dir, "numbered.mp4"), filepath.Join(n.Dir, "numbered.sdp")
	n.Sky.Run(ffmpeg, strings.Fields(fmt.Sprintf("-v error -f lavfi -i %s -f lavfi -i sine=440:r=48000 -t 7.98 -frames:v %d "+
		"-c:v libx264 -preset veryfast -bf 2 -g 50 -sc_threshold 0 -b:v 1900k -maxrate 1900k -bufsize 1000k -c:a aac -b:a 96k %s", picture, numberedPictures, file))...)
	sending := func(to netip.AddrPort, limit string) []string {
		return strings.Fields(fmt.Sprintf("-nostdin -v error -re -stream_loop -1 -i %s -sdp_file %s -map 0:v %[3]s -c copy -f rtp rtp://%[4]v -map 0:a %[3]s -c copy -f rtp rtp://%[5]v",
			file, sdp, limit, to, netip.AddrPortFrom(to.Addr(), to.Port()+2)))
	}
	n.Sky.Run(ffmpeg, sending(netns.Group, "-t 0")...)
	text, err := os.ReadFile(sdp)
	if err != nil {
		b.Fatal(err)
	}
	l := &numberedLecture{sdp: string(text)}
	for offset := range 4 {
		l.pass(b, n, offset)
	}
	n.Sky.Start(ffmpeg, sending(netns.Out, "")...)
	return l
}

// pass broadcasts what ffmpeg sends to one port, and times the last packet of each picture.
func (l *numberedLecture) pass(b *testing.B, n *netns.Internet, offset int) {
	in, err := n.Sky.ListenUDP(netip.AddrPortFrom(netns.Out.Addr(), netns.Out.Port()+uint16(offset)), netio.Options{Buffer: 4 << 20})
	if err != nil {
		b.Fatal(err)
	}
	beam(b, n, func(ctx context.Context, send func(int, []byte) error) error {
		context.AfterFunc(ctx, func() { _ = in.Close() })
		for {
			batch, err := in.ReadBatch()
			for _, d := range batch {
				if marker := d.Data[1]&0x80 != 0; marker && offset == 0 {
					l.mu.Lock()
					l.sentAt = append(l.sentAt, time.Now())
					l.mu.Unlock()
				}
				err = errors.Join(err, send(offset, d.Data))
			}
			if err != nil {
				return err
			}
		}
	})
}

// showing is what a page showed in a time.
type showing struct {
	perSecond               float64
	medianDelay, worstDelay time.Duration
	// pause is the longest that one picture stood.
	pause time.Duration
}

// watch lets the page play for a time, at the start of which something may happen.
func (l *numberedLecture) watch(s spectator, span time.Duration, events ...func()) (result showing) {
	var shown []struct{ Number, At int64 }
	s.read("shown.splice(0, shown.length - 1)", &shown)
	began := time.Now()
	for _, event := range events {
		event()
	}
	time.Sleep(span)
	s.read("shown", &shown)
	l.mu.Lock()
	defer l.mu.Unlock()
	var delays []time.Duration
	last := began
	for _, picture := range shown[1:] {
		at, sent := time.UnixMilli(picture.At), picture.Number
		for sent+numberedPictures < int64(len(l.sentAt)) && l.sentAt[sent+numberedPictures].Before(at) {
			sent += numberedPictures
		}
		delays, result.pause, last = append(delays, at.Sub(l.sentAt[sent])), max(result.pause, at.Sub(last)), at
	}
	if len(delays) == 0 {
		s.tb.Fatal("the page showed no picture")
	}
	slices.Sort(delays)
	result.pause = max(result.pause, time.Since(last))
	result.perSecond, result.medianDelay, result.worstDelay = float64(len(delays))/time.Since(began).Seconds(), delays[len(delays)/2], delays[len(delays)-1]
	return result
}

func (r showing) report(b *testing.B, prefix string) {
	b.ReportMetric(r.perSecond, prefix+"pictures/s")
	reportMilliseconds(b, r.medianDelay, prefix+"median-delay")
	reportMilliseconds(b, r.worstDelay, prefix+"worst-delay")
	reportMilliseconds(b, r.pause, prefix+"pause")
}

// screening is one browser at a site of its own, and a numbered lecture.
type screening struct {
	*auditorium
	*numberedLecture
	spectator
	b    *testing.B
	home *netns.Site
}

var lossyLine = netns.Wire{Delay: 20 * time.Millisecond, Loss: 0.02}

// BenchmarkBrowser follows a viewer's link with the real programs. The browser is behind a NAT, 40 ms from its peers.
func BenchmarkBrowser(b *testing.B) {
	for _, kind := range slices.Sorted(maps.Keys(browserKinds)) {
		for _, scene := range []struct {
			name        string
			run         func(screening)
			serverFlags []string
		}{
			{"loss", screening.lossAndDeath, nil},
			{"narrow", screening.narrow, nil},
			{"blocked", screening.blocked, nil},
			{"full", screening.full, []string{"--no-last-resort"}},
			{"LAN", screening.besideAHost, nil},
			{"restart", screening.restart, nil},
			{"HLS", screening.hls, nil},
		} {
			if kind == "Firefox" && scene.name == "HLS" { // it has none
				continue
			}
			b.Run(kind+"/"+scene.name, func(b *testing.B) {
				n := netns.New(b)
				s := screening{b: b, numberedLecture: broadcastNumbered(b, n)}
				s.auditorium = newAuditorium(b, n, s.sdp, scene.serverFlags...)
				s.home = n.Site("home", netns.SiteConfig{NAT: simnet.PortRestricted, Machines: 2, Wire: netns.Wire{Delay: lossyLine.Delay}})
				s.spectator = newSpectator(b, browserKinds[kind](b, s.home.Machine))
				s.must(s.tab.Prepare(pictureLog))
				scene.run(s)
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

func (s screening) timed(name string, step func()) {
	began := time.Now()
	step()
	reportMilliseconds(s.b, time.Since(began), name)
}

func (s screening) begin() {
	s.timed("first-picture", func() {
		s.must(s.tab.Open(s.link))
		s.until("shown.length > 0")
	})
}

// lossAndDeath plays at 2% of loss, and then cuts the peer off.
func (s screening) lossAndDeath() {
	s.addDish("north")
	s.addDish("south")
	s.home.SetWire(lossyLine)
	s.begin()
	s.sees(saysTwoPeers)
	s.watch(s.spectator, *benchWindow).report(s.b, "")
	feeder := s.dishes[s.feeder()]
	s.watch(s.spectator, 4*time.Second, func() { feeder.Unplug(true) }).report(s.b, "death-")
	s.timed("revocation", func() {
		s.Admin("invite", "revoke", s.Query("SELECT invite FROM v_browsers")[0])
		s.sees(saysRevoked)
	})
}

// narrow gives the browser half of the rate that it needs, and then all of it again.
func (s screening) narrow() {
	s.addDish("north")
	s.addDish("south")
	s.begin()
	s.home.LimitDownlink(1e6)
	s.timed("until-thinned", func() { s.sees(saysThinned) })
	time.Sleep(4 * time.Second)
	s.read(`new MutationObserver(() => window.changes++).observe(document.getElementById("health"), {childList: true}), window.changes = 0`, new(int))
	s.watch(s.spectator, *benchWindow).report(s.b, "thinned-")
	var changes float64 // of what the page says, each of which is a needless try at the whole stream, or its end
	s.read("changes", &changes)
	s.b.ReportMetric(changes, "thinned-changes")
	s.home.LimitDownlink(100e6)
	s.timed("until-whole", func() { s.sees(saysHealthy) })
	s.watch(s.spectator, 4*time.Second).report(s.b, "")
}

// blocked lets no UDP pass at first.
func (s screening) blocked() {
	s.addDish("north")
	blockUDP(s.home, true)
	s.begin()
	s.sees(saysFromServer)
	s.watch(s.spectator, *benchWindow).report(s.b, "")
	blockUDP(s.home, false)
	s.watch(s.spectator, 2*time.Second, func() {
		s.timed("until-moved", func() { s.sees(saysHealthy) })
	}).report(s.b, "moving-")
}

// full has only a dish that refuses browsers, until another comes.
func (s screening) full() {
	s.addDish("north", "--no-browsers")
	s.must(s.tab.Open(s.link))
	s.sees(saysNoRoom)
	s.addDish("south")
	s.timed("until-placed", func() { s.until("shown.length > 0") })
}

// besideAHost has an idle host on the browser's LAN.
func (s screening) besideAHost() {
	s.addDish("north")
	s.IdleHost(s.home.Machines[1])
	s.begin()
	if feeder := s.feeder(); feeder != s.home.Machines[1].Name {
		s.b.Errorf("the browser plays from %s", feeder)
	}
	s.watch(s.spectator, *benchWindow).report(s.b, "")
}

// restart kills the server, and watches until the peer has let go of the browser that the old one sent.
func (s screening) restart() {
	const orphanedWithin = 20 * time.Second
	s.addDish("north")
	s.begin()
	s.sees(saysHealthy)
	s.watch(s.spectator, orphanedWithin, func() {
		s.Server.Stop(os.Kill)
		s.StartServer()
	}).report(s.b, "")
}

func (s screening) hls() {
	s.addDish("north")
	s.must(s.tab.Prepare(withoutMSE))
	s.begin()
	s.watch(s.spectator, *benchWindow).report(s.b, "")
}

// BenchmarkViewers measures one relayer that sends 2 Mbit/s to many browsers, which are Go clients.
func BenchmarkViewers(b *testing.B) {
	for _, count := range []int{0, 10, 100} {
		b.Run(strconv.Itoa(count), func(b *testing.B) {
			n := netns.New(b)
			a := newAuditorium(b, n, broadcastNumbered(b, n).sdp)
			relayer := a.Relayer(n.Site("dish", netns.SiteConfig{Dish: true}).Machine, "--uplink", "10G")
			homes, visitors := n.Site("homes", netns.SiteConfig{}), make([]visitor.Visitor, count)
			var running sync.WaitGroup
			b.Cleanup(running.Wait)
			for i := range visitors {
				v := &visitors[i]
				v.Network, v.Link, v.Stream = homes, a.link, netns.Stream
				running.Go(func() { _ = v.Run(b.Context()) }) // one that fails gets no media
				time.Sleep(30 * time.Millisecond)
			}
			benchSettle()
			for i := range visitors {
				visitors[i].Received.Store(0)
			}
			u := measureUse(relayer)
			u.report(b)
			b.ReportMetric(0, "ns/op")
			if count == 0 {
				return
			}
			slowest := math.Inf(1)
			for i := range visitors {
				slowest = min(slowest, 8*float64(visitors[i].Received.Load())/u.took.Seconds())
			}
			if b.ReportMetric(slowest/1e6, "slowest-Mbit/s"); slowest < 1.8e6 {
				b.Errorf("a viewer got only %.0f bit/s, so the machine may be too busy; %v of CPU in %v, and %d bytes", slowest, u.cpu, u.took, u.memory)
			}
		})
	}
}
