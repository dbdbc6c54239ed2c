package portal

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"charms/internal/testenv/browser"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/alert"
	"charms/server/internal/attendance"
	"charms/server/internal/store"
)

var screenshots = flag.String("screenshots", "", "save the pages of a term in this folder, at desktop and phone width")

// term is an admin's browser on a district.
type term struct {
	tab
	*district
}

// TestATermInBrowser goes through a term as its admin would. Each flow builds on the one before.
func TestATermInBrowser(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs in real time")
	}
	t.Parallel()
	first := browser.Start(t)
	for engine, database := range engines {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			s := newSiteOn(t, database(t))
			ctx, closeTab := chromedp.NewContext(first, chromedp.WithNewBrowserContext()) // with cookies of its own
			defer closeTab()
			b := term{newTab(ctx, t, s), s.district()}
			b.do(chromedp.EmulateViewport(phone, height))
			b.inZone("Europe/Rome")
			b.signIn()
			for _, flow := range []func(){b.importing, b.grouping, b.repeating, b.checkingReadiness, b.rehearsing, b.lecturing, b.alerting, b.tidyingUp} {
				flow()
			}
		})
	}
}

// The flows run at a phone's size, which is the harder and the quicker to draw.
const desktop, phone, height = 1280, 360, 640

// fits wants the page to need no scrolling sideways.
func (b term) fits(name string) {
	b.t.Helper()
	b.until(fmt.Sprintf("document.documentElement.scrollWidth <= %d", phone))
	if *screenshots == "" {
		return
	}
	for _, width := range []int64{desktop, phone} {
		b.do(chromedp.EmulateViewport(width, height))
		file := fmt.Sprintf("%s-%d-%s.png", name, width, filepath.Base(b.t.Name()))
		check(os.WriteFile(filepath.Join(*screenshots, file), must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o600))
	}
}

func (b term) set(id, value string) {
	b.t.Helper()
	b.run(fmt.Sprintf("document.getElementById(%q).value = %q", id, value))
}

// figure waits for one of the numbers at the top of a page.
func (b term) figure(name string, value int) {
	b.t.Helper()
	b.until(fmt.Sprintf("[...document.querySelectorAll('.figures dt')].some(dt => dt.textContent === %q && dt.nextSibling.textContent === '%d')", name, value))
}

// row waits for a row of a table that holds all the texts.
func (b term) row(texts ...string) {
	b.t.Helper()
	b.until(fmt.Sprintf("[...document.querySelectorAll('tr')].some(tr => %q.split('|').every(text => tr.innerText.includes(text)))", strings.Join(texts, "|")))
}

// download wants the file that a link leads to to hold a text so many times.
func (b term) download(link, text string, times int) {
	b.t.Helper()
	b.focus(link)
	file := must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("fetch(document.activeElement.href).then(r => r.text())", chromedp.EvalAwaitPromise)))
	if got := strings.Count(file, text); got != times {
		b.t.Errorf("%s holds %q %d times, want %d:\n%s", link, text, got, times, file)
	}
}

// eventually waits for the server's side, so that no page has to be refreshed for it.
func (b term) eventually(what string, holds func(context.Context) bool) {
	b.t.Helper()
	ctx, stop := context.WithTimeout(b.t.Context(), patience)
	defer stop()
	for tick := time.Tick(50 * time.Millisecond); !holds(b.t.Context()); <-tick {
		if ctx.Err() != nil {
			b.t.Fatal("there never was ", what)
		}
	}
}

func (b term) importing() {
	list := "Schools of the district;;\r\nScuola;Gruppi;Note\r\n"
	for i := 1; i <= schoolCount; i++ {
		list += fmt.Sprintf("%s;%s;\r\n", schoolName(i), map[bool]string{true: "North", false: "South"}[i <= northern])
	}
	b.open("/invites")
	b.press("#import")
	b.focus("#file")
	b.run(fmt.Sprintf(`const drop = new DataTransfer(); drop.items.add(new File([Uint8Array.from(%q, c => c.charCodeAt(0))], "schools.csv"));
		document.getElementById("file").files = drop.files`, list)) // as Excel saves it in Italy
	b.fits("import")
	b.press("#check")
	b.sees("200 schools. Nothing has been made yet")
	b.row(schoolName(200), "south")
	b.press("#create")
	b.sees("The invites are ready")
	b.fits("imported")
	urls := must(chromedp.Run(b.ctx, chromedp.Evaluate[[]string]("atob(document.getElementById('download').href.split(',')[1]).match(/charms:[^\\r\"]+/g)")))
	for _, url := range urls {
		b.join("some PC", must(protocol.ParseInvite(url)).Secret)
	}
	if len(urls) != schoolCount || b.nodes[7].Name != schoolName(7) {
		b.t.Fatalf("%d invites were made, and the seventh named its node %q", len(urls), b.nodes[7].Name)
	}
	b.show("")
	b.lead()

	b.open("/invites/import")
	b.set("list", "school\ttags\n"+schoolName(1)+"\tnorth\nLate school\tnorth\n")
	b.press("#check")
	b.press("#create")
	b.row(schoolName(1), "Keeps invite")
	b.row("Late school", "charms://")
}

func (b term) grouping() {
	b.eventually("a view of every node", func(ctx context.Context) bool { return must(b.store.Status(ctx)).Online == 1+schoolCount })
	b.nodes[switchedOff].Online = false
	b.show("")
	b.open("/nodes?q=cole+19")
	b.typeIn("#tags", "Year 9\r")
	b.sees("The tags are saved")
	b.open("/nodes?tag=year+9")
	b.sees("10 nodes")
	b.row(schoolName(190), "south", "year 9", "1.4.2", "Now")
	b.fits("nodes")
	b.open("/nodes?show=offline")
	b.row(schoolName(switchedOff), "Not connected")
	b.until("!!document.querySelector('tbody time')")

	b.open(nodePath(b.nodes[9].ID))
	b.set("footprint", "*.School.example.org")
	b.press("#save-footprint")
	b.sees("The footprint is saved")
	b.until("document.getElementById('footprint').value === 'school.example.org'")
}

func (b term) repeating() {
	year := time.Now().Year() + 1
	b.open("/schedule")
	b.set("title", "Optics")
	b.set("stream", "phisics")
	b.set("start", fmt.Sprint(year, "-03-02T09:00"))
	b.set("rhythm", "FREQ=WEEKLY")
	b.set("until", fmt.Sprint(year, "-05-04"))
	b.typeIn("input[name=tag][value=north]", " ")
	b.fits("schedule")
	b.press("#schedule")
	b.sees(`No dish has ever offered a stream named "phisics"`)

	b.press("#edit")
	b.focus("#all")
	b.set("stream", "physics")
	b.typeIn("#all", " ")
	b.press("#save")
	b.sees("The change is saved")
	b.until("!document.body.innerText.includes('No dish has ever')")
	b.press("#about li a")
	b.sees("Event 2")
	b.press("#edit")
	b.focus("#save")
	b.set("title", "Lenses")
	b.press("#save")
	b.sees("The change is saved")

	b.open("/")
	b.fits("programme")
	b.download("#calendar", "SUMMARY:Optics", 9)
	b.download("#calendar", "SUMMARY:Lenses", 1)
	b.until("[...document.querySelectorAll('#next time')].filter(t => /\\b0?9.00/.test(t.textContent)).length === 10") // also after the clocks change
	for _, e := range must(b.admin.Events(b.t.Context())) {
		if e.Stream != "physics" {
			b.t.Errorf("event %d is still of %q", e.ID, e.Stream)
		}
	}
}

func (b term) checkingReadiness() {
	b.open("/events/1")
	b.figure("Booked", 150)
	b.figure("Ready", 148)
	b.row(schoolName(switchedOff), "Offline", "last connected")
	b.row(schoolName(blocksUDP), "Unreachable", "blocks UDP")
	b.sees("The uplinks suffice")
	b.sees("1 invited school not joined yet")
	b.typeIn("#rate", "9M\r")
	b.sees("The uplinks do not suffice")
}

func (b term) rehearsing() {
	b.open("/events/1")
	b.show(protocol.RehearsalStream(1))
	b.press("#rehearse")
	b.sees("The rehearsal has begun")
	b.eventually("a result", func(ctx context.Context) bool {
		hosts := must(b.admin.LastRehearsal(ctx, 1)).Hosts
		return hosts.Count(attendance.Thinned) == 1 && hosts.Count(attendance.Good) == 147
	})
	b.open("/events/1")
	b.sees("Good: 147 of 150 classrooms")
	b.row(schoolName(narrowLink), "Thinned", "too narrow for")
	b.fits("event")
	b.press("#stop")
	b.sees("an admin stopped it")
}

func (b term) lecturing() {
	b.show("physics")
	// The form takes whole minutes, and this one should begin with its first second counted.
	event := must(b.admin.ScheduleEvent(b.t.Context(), "test", admin.EventRequest{
		Title: "Waves", Stream: "physics", Start: time.Now(), End: time.Now().Add(time.Hour), Everyone: true,
	}))
	b.open("/stream?stream=physics")
	b.until("canvas.scrollWidth <= canvas.clientWidth && document.getElementById('outline').innerText.includes('" + schoolName(200) + "')")
	b.fits("tree")
	b.open("/")
	b.press(".extend")
	b.sees("The event is extended")
	if end := must(b.admin.Event(b.t.Context(), event.ID)).End; end.Sub(event.End) != extension {
		b.t.Errorf("the end moved from %v to %v", event.End, end)
	}

	b.eventually("attendance", func(ctx context.Context) bool { return len(must(b.admin.Report(ctx, event.ID)).Hosts) > 0 })
	b.press("#attendance")
	b.figure("Classrooms", 1+schoolCount)
	b.figure("Missed all", 2)
	b.row(schoolName(switchedOff), "None", "Offline for")
	b.row(schoolName(blocksUDP), "None", "No relayer could reach it")
	b.fits("attendance")
	b.download("#csv", "\r\nÉcole ", schoolCount)
}

func (b term) alerting() {
	messages := make(chan string, 16)
	hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { messages <- string(must(io.ReadAll(r.Body))) }))
	defer hook.Close()
	b.open("/alerts")
	b.typeIn("#url", hook.URL+"/charms\r")
	b.sees("whsec_")
	b.press("#test")
	b.sees("The webhook took the test message")
	b.eventually("a test message", func(context.Context) bool { return len(messages) > 0 && strings.Contains(<-messages, `"type":"test"`) })

	// The monitor's own tests wait out the time that trouble must last.
	const text = "No relayer has room for 3 of the hosts."
	check(b.store.SaveAlerts(b.t.Context(), []store.Alert{{AlertSubject: store.AlertSubject{Kind: alert.NoRoom, Stream: "physics"}, Text: text, Raised: time.Now()}}, alert.Message))
	b.eventually("an alert's message", func(context.Context) bool { return len(messages) > 0 && strings.Contains(<-messages, text) })
	b.open("/nodes")
	b.press("#alarm a")
	b.sees(text)
	b.fits("alerts")
	b.press("#remove")
	b.press("#confirm")
	b.sees("The webhook is removed")
}

func (b term) tidyingUp() {
	b.open(nodePath(b.nodes[0].ID))
	b.fits("node")
	b.press("#drain")
	b.sees(`It is the only dish that can feed "physics"`)

	b.open(nodePath(b.nodes[switchedOff].ID))
	b.press("#delete")
	b.press("#confirm")
	b.sees("The node is deleted")
	b.sees("200 nodes")

	b.open("/events/1")
	b.press("#cancel-all")
	b.press("#confirm")
	b.sees("Nothing is scheduled")
}
