package integration

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/internal/clip"
	"charms/internal/simnet"
	"charms/internal/when"
	"charms/peer"
	"charms/protocol"
)

// listedRecording is an entry of /recordings.json.
type listedRecording struct {
	ID, Stream, Title string
	Seconds, Progress float64
	Complete          bool
}

// keeping has a peer record, and serve its page.
func keeping(c *peer.Config) { c.Keep, c.HTTP = 100e6, peer.Listen{} }

// onlyWhenBooked has a host ask for no stream by itself.
func onlyWhenBooked(c *peer.Config) { c.Stream, c.Out = "", "" }

func narrowed(down int64) simnet.SiteConfig {
	site := behindNAT
	site.Link.Down = down
	return site
}

// inSchool is inWorld with the test clip as the stream.
func inSchool(t *testing.T, test func(*world)) {
	t.Parallel()
	inWorld(t, 1, meter.Source{}, func(w *world) {
		w.must(os.WriteFile(w.sdp(), []byte(clip.SDP(netip.AddrPortFrom(playerAddr.Addr(), dishPort))), 0o600))
		test(w)
	})
}

// broadcastClip sends the clip to the dishes for a time.
func (w *world) broadcastClip(length time.Duration) {
	began := time.Now()
	w.start(func(ctx context.Context) error {
		for p := range clip.Packets(began, uint64(began.Unix())) {
			if p.Due >= length || when.Sleep(ctx, time.Until(began.Add(p.Due))) != nil {
				break
			}
			for _, dish := range w.living((*worldNode).isDish) {
				dish.machine.Dish(dishPort+uint16(p.Offset), p.Data)
			}
		}
		return nil
	})
}

// book makes an event for every host.
func (w *world) book(title string, start time.Time, length time.Duration) {
	w.Helper()
	w.admin("events", fmt.Sprintf(`{"stream": %q, "title": %q, "start": %q, "end": %q, "everyone": true}`,
		lecture, title, start.Format(time.RFC3339), start.Add(length).Format(time.RFC3339)))
}

// api calls the admin's API, and returns the answer.
func (w *world) api(method, path, body string) string {
	w.Helper()
	header := http.Header{"Authorization": {"Bearer " + string(w.info.AdminToken)}}
	status, answer := w.fetch(w.net.Machine(simnet.SiteConfig{}), method, "https://"+w.info.Servers[0]+"/api/v1/"+path, body, header)
	if status >= 300 {
		w.Fatalf("%s: %d %s", path, status, answer)
	}
	return answer
}

// page makes a request of a node's page port, and wants a status.
func (w *world) page(n *worldNode, method, path string, want int) string {
	w.Helper()
	status, body := w.fetch(n.machine, method, "http://127.0.0.1:8580"+path, "", nil)
	if status != want {
		w.Fatalf("%s of %s: %d %.200s", path, n.name, status, body)
	}
	return body
}

func (w *world) recordings(n *worldNode) (list []listedRecording) {
	w.Helper()
	w.must(json.Unmarshal([]byte(w.page(n, http.MethodGet, "/recordings.json", http.StatusOK)), &list))
	return list
}

// completed waits until a node holds that many recordings, all complete, and returns the newest.
func (w *world) completed(n *worldNode, count int, limit time.Duration) listedRecording {
	w.Helper()
	for deadline := time.Now().Add(limit); ; time.Sleep(time.Second) {
		list := w.recordings(n)
		if len(list) == count && !slices.ContainsFunc(list, func(r listedRecording) bool { return !r.Complete }) {
			return list[0]
		}
		if time.Now().After(deadline) {
			w.Fatalf("after %v, %s has %+v", limit, n.name, list)
		}
	}
}

func (w *world) askForTheRest(n *worldNode, id string) {
	w.Helper()
	w.page(n, http.MethodPost, "/recordings/"+id+"/fetch", http.StatusAccepted)
}

// pictures returns a checksum of each sample in the first track of a recording's MP4.
func (w *world) pictures(n *worldNode, id string) (sums []uint32) {
	w.Helper()
	file, be := []byte(w.page(n, http.MethodGet, "/recordings/"+id+".mp4", http.StatusOK)), binary.BigEndian
	_, sizes, _ := bytes.Cut(file, []byte("stsz"))
	_, offsets, _ := bytes.Cut(sizes, []byte("co64"))
	for i := range be.Uint32(sizes[8:]) {
		sums = append(sums, crc32.ChecksumIEEE(file[be.Uint64(offsets[8+8*i:]):][:be.Uint32(sizes[12+4*i:])]))
	}
	return sums
}

// wantEveryPicture compares hosts' files of a recording of the clip with a dish's.
func (w *world) wantEveryPicture(id string, length time.Duration, dish *worldNode, hosts ...*worldNode) {
	w.Helper()
	want := w.pictures(dish, id)
	if len(want) != int(25*length.Seconds()) {
		w.Errorf("the dish has %d pictures of %v", len(want), length)
	}
	for _, n := range hosts {
		if got := w.pictures(n, id); !slices.Equal(got, want) {
			w.Errorf("%s has %d of %d pictures, or others", n.name, len(got), len(want))
		}
	}
}

// switchOff is a power cut, and switchOn its end.
func (w *world) switchOff(n *worldNode) {
	w.Helper()
	n.machine = n.machine.Reboot()
	w.must(n.stop())
}

func (w *world) switchOn(n *worldNode) {
	n.config.Network = n.sink.Intercept(n.machine, playerAddr)
	w.run(n)
}

func (w *world) slotsOnDisk(n *worldNode) int {
	files, err := filepath.Glob(filepath.Join(n.config.StateDir, "recordings", "*", "*.slot"))
	w.must(err)
	return len(files)
}

func TestBookedHostsThatMissedAnEventEndWithEveryPicture(t *testing.T) {
	inSchool(t, func(w *world) {
		const length = 64 * time.Second
		dish := w.relayer("dish", behindNAT, keeping)
		room := func(name string, site simnet.SiteConfig) *worldNode {
			return w.host(name, site, keeping, onlyWhenBooked)
		}
		late, cut, thinned, off := room("late", behindNAT), room("cut", behindNAT), room("thinned", narrowed(220e3)), room("off", behindNAT)
		time.Sleep(5 * time.Second)
		start := time.Now().Add(20 * time.Second).Truncate(time.Second)
		w.book("Optics", start, length+4*time.Second)
		if time.Sleep(3 * time.Second); !strings.Contains(w.page(late, http.MethodGet, "/screen.json", http.StatusOK), "Optics") {
			w.Error("the timetable has not reached the host")
		}
		w.switchOff(late)
		w.switchOff(off)
		time.Sleep(time.Until(start) + 2*time.Second)
		w.broadcastClip(length)
		time.Sleep(10 * time.Second)
		cut.machine.Site().Unplug(true)
		time.Sleep(20 * time.Second)
		w.switchOn(late)
		time.Sleep(20 * time.Second)
		cut.machine.Site().Unplug(false)
		if r := w.recordings(thinned)[0]; r.Progress > 0.5 {
			w.Errorf("the narrow line was not thinned: %+v", r)
		}
		time.Sleep(17 * time.Second) // the lecture has ended, and its event not yet
		w.wantEveryPicture(w.recordings(dish)[0].ID, length, dish)
		time.Sleep(45 * time.Second)
		w.switchOn(off)

		whole := w.completed(dish, 1, 0)
		rooms := []*worldNode{late, cut, thinned, off}
		for _, n := range rooms {
			if r := w.completed(n, 1, 90*time.Second); r.ID != whole.ID || r.Title != "Optics" {
				w.Errorf("%s has %+v, and the dish %+v", n.name, r, whole)
			}
		}
		w.wantEveryPicture(whole.ID, length, dish, rooms...)
		w.within(10*time.Second, "five whole copies in the views", func() bool {
			return slices.Equal(w.ask("SELECT whole_copies FROM v_recordings"), []string{"5"})
		})
	})
}

func TestHostsThatAskGetWhatTheyMissedWithoutAnEvent(t *testing.T) {
	inSchool(t, func(w *world) {
		const length = 56 * time.Second
		dish := w.relayer("dish", behindNAT, keeping)
		cut, crashed := w.host("cut", behindNAT, keeping), w.host("crashed", behindNAT, keeping)
		time.Sleep(3 * time.Second)
		w.broadcastClip(length)
		time.Sleep(8 * time.Second)
		cut.machine.Site().Unplug(true) // for longer than the silence that ends a recording
		w.switchOff(crashed)
		time.Sleep(20 * time.Second)
		w.switchOn(crashed)
		time.Sleep(18 * time.Second)
		cut.machine.Site().Unplug(false)
		time.Sleep(45 * time.Second)
		w.crashServer()
		w.startServer()
		blocked := w.host("no-udp", simnet.SiteConfig{NAT: simnet.UDPBlocked}, keeping, onlyWhenBooked)
		time.Sleep(15 * time.Second)

		id, rooms := w.completed(dish, 1, 0).ID, []*worldNode{blocked, cut, crashed}
		for _, n := range rooms {
			if r := w.recordings(n); len(r) != 1 || r[0].Complete || r[0].Progress > 0.7 {
				w.Errorf("before it has asked, %s has %+v", n.name, r)
			}
			w.askForTheRest(n, id)
		}
		for _, n := range rooms {
			w.completed(n, 1, time.Minute)
		}
		w.wantEveryPicture(id, length, dish, rooms...)
	})
}

func TestAThinnedTransportStreamIsMadeWhole(t *testing.T) {
	inSchool(t, func(w *world) {
		sent := transportStream(1)
		w.relayer("dish", behindNAT, keeping, func(c *peer.Config) { c.Sources[0].Location = fmt.Sprint("udp://127.0.0.1:", dishPort) })
		room := w.host("room", narrowed(500e3), keeping, func(c *peer.Config) { c.Out = "" })
		time.Sleep(3 * time.Second)
		w.broadcastTS(sent, receiver{size: 8 * tsPacket}, (*worldNode).isDish)
		time.Sleep(tsLength)
		r := w.recordings(room)[0]
		if r.Progress > 0.5 {
			w.Errorf("the narrow line was not thinned: %+v", r)
		}
		w.askForTheRest(room, r.ID)
		w.completed(room, 1, 90*time.Second)
		got := []byte(w.page(room, http.MethodGet, "/recordings/"+r.ID+".ts", http.StatusOK))
		if got, want := withoutNulls(got), withoutNulls(sent); !bytes.Equal(got, want) {
			w.Errorf("the file has %d bytes, of which %d were sent", len(got), len(want))
		}
	})
}

func TestFetchingTakesFromSeveralResumesAndStaysBehindLiveMedia(t *testing.T) {
	t.Parallel()
	inWorld(t, 1, thin, func(w *world) {
		holders := []*worldNode{w.relayer("dish", behindNAT, keeping), w.host("other", behindNAT, keeping)}
		time.Sleep(3 * time.Second)
		w.broadcast()
		time.Sleep(time.Minute)
		w.stopEncoder()
		time.Sleep(40 * time.Second)
		w.broadcast()
		room := w.host("room", narrowed(900e3), keeping)
		w.plays(room, 3*time.Second)
		time.Sleep(10 * time.Second)
		room.sink.Reset()
		time.Sleep(5 * time.Second)
		alone := room.sink.Result()

		from := func() (bytes []int64) {
			for _, n := range holders {
				bytes = append(bytes, room.machine.Site().ReceivedFrom(n.machine.Site()))
			}
			return bytes
		}
		before, missed := from(), w.recordings(room)[1]
		w.askForTheRest(room, missed.ID)
		room.sink.Reset()
		time.Sleep(25 * time.Second)
		beside, part := room.sink.Result(), w.recordings(room)[1].Progress
		if w.Logf("alone: %v\nbeside a fetch: %v", alone, beside); !beside.Whole() || beside.P99 > alone.P99+80*time.Millisecond {
			w.Error("the fetch has held up the live stream")
		}
		if after := from(); after[0]-before[0] < 200e3 || after[1]-before[1] < 200e3 || part < 0.05 || part > 0.8 {
			w.Errorf("the holders' bytes went from %v to %v, and gave %.2f of the recording", before, after, part)
		}

		w.stopEncoder()
		w.switchOff(room)
		time.Sleep(5 * time.Second)
		before = from()
		w.switchOn(room)
		time.Sleep(time.Second)
		w.within(time.Minute, "the rest, unasked", func() bool { return w.recordings(room)[1].Complete })
		const size = 60 * (300e3 + 69e3) / 8 // beside which come the lists and the headers
		if after := from(); float64(after[0]+after[1]-before[0]-before[1]) > (1.3-part)*size {
			w.Errorf("with %.2f in hand, the holders' bytes went from %v to %v", part, before, after)
		}
	})
}

func TestAHostBackFromAHolidayFetchesTheNewestEventsFirst(t *testing.T) {
	inSchool(t, func(w *world) {
		const events, every = 8, 20 * time.Second
		dish, room := w.relayer("dish", behindNAT, keeping), w.host("room", narrowed(400e3), keeping, onlyWhenBooked)
		time.Sleep(5 * time.Second)
		w.switchOff(room)
		first := time.Now().Add(every).Truncate(time.Second)
		for i := range events {
			w.book(fmt.Sprint("Lesson ", i), first.Add(time.Duration(i)*every), every-2*time.Second)
		}
		for i := range events {
			time.Sleep(time.Until(first.Add(time.Duration(i)*every + 2*time.Second)))
			w.broadcastClip(4 * time.Second)
		}
		time.Sleep(2 * every)
		w.switchOn(room)
		time.Sleep(15 * time.Second)
		if list := w.recordings(room); !list[0].Complete || list[events-1].Progress > 0 {
			w.Errorf("the host has begun with %+v", list)
		}
		w.wantEveryPicture(w.completed(room, events, time.Minute).ID, 4*time.Second, dish, room)
	})
}

func TestAHostKeepsAndGetsOnlyWhatIsAllowed(t *testing.T) {
	inSchool(t, func(w *world) {
		var invite struct{ URL string }
		w.must(json.Unmarshal([]byte(w.api(http.MethodPost, "invites", `{"role": "host", "streams": ["maths"]}`)), &invite))
		dish, room, away := w.relayer("dish", behindNAT, keeping), w.host("room", behindNAT, keeping), w.host("away", behindNAT, keeping)
		outsider := w.host("outsider", behindNAT, keeping, onlyWhenBooked, func(c *peer.Config) { c.Join = invite.URL })
		unasked := w.host("unasked", behindNAT)
		time.Sleep(3 * time.Second)
		w.broadcastClip(40 * time.Second)
		time.Sleep(15 * time.Second)
		id := w.recordings(room)[0].ID
		w.page(outsider, http.MethodPost, "/recordings/"+id+"/fetch", http.StatusNotFound)
		if list := w.recordings(outsider); len(list) > 0 || w.slotsOnDisk(unasked) > 0 || w.slotsOnDisk(away) == 0 {
			w.Errorf("the outsider sees %+v, a program that asked for none has %d slots, and a host %d", list, w.slotsOnDisk(unasked), w.slotsOnDisk(away))
		}

		w.switchOff(away)
		w.pictures(room, id)
		w.api(http.MethodPut, "streams/"+string(lecture)+"/keeping", `{"allowed": false}`)
		time.Sleep(8 * time.Second)
		w.switchOn(away)
		time.Sleep(8 * time.Second)
		w.page(room, http.MethodGet, "/recordings/"+id+".mp4", http.StatusNotFound)
		for _, n := range []*worldNode{dish, room, away} {
			if list := w.recordings(n); len(list) > 0 || w.slotsOnDisk(n) > 0 {
				w.Errorf("%s still has %d slots, and lists %+v", n.name, w.slotsOnDisk(n), list)
			}
		}
		if w.feeder(room, protocol.Main); len(w.ask("SELECT id FROM v_recordings")) > 0 {
			w.Error("the views still have it")
		}

		w.api(http.MethodPut, "streams/"+string(lecture)+"/keeping", `{"allowed": true}`)
		w.within(5*time.Second, "recording again", func() bool { return len(w.recordings(room)) == 1 })
	})
}

func TestAForbiddenEventIsDeletedAndTheRestOfItsStreamKept(t *testing.T) {
	inSchool(t, func(w *world) {
		nodes := []*worldNode{w.relayer("dish", behindNAT, keeping), w.host("room", behindNAT, keeping)}
		time.Sleep(3 * time.Second)
		w.book("Exam", time.Now().Add(16*time.Second), time.Hour)
		w.broadcastClip(50 * time.Second)
		time.Sleep(36 * time.Second)
		if list := w.recordings(nodes[1]); len(list) != 2 || list[0].Title != "Exam" {
			w.Fatalf("the host has %+v", list)
		}
		w.api(http.MethodPut, "events/1/keeping", `{"allowed": false}`)
		time.Sleep(10 * time.Second)
		for _, n := range nodes {
			list := w.recordings(n)
			if len(list) != 1 || list[0].Title == "Exam" || w.slotsOnDisk(n) > 5 {
				w.Fatalf("%s has %d slots, and lists %+v", n.name, w.slotsOnDisk(n), list)
			}
			if got := len(w.pictures(n, list[0].ID)); got < 25*8 || got > 25*15 {
				w.Errorf("of the 16 s before the event, %s has %d pictures", n.name, got)
			}
		}
	})
}

func TestADiskThatTakesNothingCostsTheLiveStreamNothing(t *testing.T) {
	t.Parallel()
	inWorld(t, 1, thin, func(w *world) {
		dish := w.relayer("dish", behindNAT, keeping, func(c *peer.Config) { c.Keep = 1 })
		room := w.host("room", behindNAT, keeping, func(c *peer.Config) {
			w.must(os.MkdirAll(c.StateDir, 0o700))
			w.must(os.WriteFile(filepath.Join(c.StateDir, "recordings"), nil, 0o600))
		})
		w.broadcast()
		w.plays(room, 5*time.Second)
		time.Sleep(15 * time.Second)
		w.whole(room, 100*time.Millisecond)
		if list := slices.Concat(w.recordings(dish), w.recordings(room)); len(list) > 0 {
			w.Errorf("nothing could be written, yet they list %+v", list)
		}
	})
}
