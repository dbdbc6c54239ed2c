package admin

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"time"

	"charms/protocol"
	"charms/server/internal/attendance"
	"charms/server/internal/sheet"
	"charms/server/internal/store"
)

// Attendee is how an event, or a rehearsal, reached one classroom.
type Attendee struct {
	ID      protocol.NodeID    `json:"id"`
	Name    string             `json:"name"`
	Booked  bool               `json:"booked"`
	Minutes float64            `json:"minutes_received"`
	Watched float64            `json:"minutes_watched"`
	Viewers int                `json:"viewers"`
	Quality attendance.Quality `json:"quality"`
	// Loss is the share of packets that were never repaired.
	Loss    float64 `json:"loss"`
	Trouble string  `json:"trouble,omitempty"`
	// Received is Minutes before rounding.
	Received time.Duration `json:"-"`
}

// Attendees are the worst first.
type Attendees []Attendee

// Count returns how many have one of the qualities.
func (all Attendees) Count(qualities ...attendance.Quality) (n int) {
	for _, a := range all {
		for _, quality := range qualities {
			if a.Quality == quality {
				n++
			}
		}
	}
	return n
}

// Watching counts those in which a player was open.
func (all Attendees) Watching() (n int) {
	for _, a := range all {
		if a.Viewers > 0 {
			n++
		}
	}
	return n
}

func attendees(records []attendance.Record) Attendees {
	minutes := func(d time.Duration) float64 { return math.Round(d.Minutes()*10) / 10 }
	all := make(Attendees, len(records))
	for i, r := range records {
		all[i] = Attendee{r.Node, r.Name, r.Booked, minutes(r.Received), minutes(r.Watched), r.Viewers, r.Quality(), r.Loss(), r.Trouble(), r.Received}
	}
	return all
}

// Report is the attendance of an event, so far.
type Report struct {
	Event    store.Scheduled `json:"event"`
	Hosts    Attendees       `json:"hosts"`
	Warnings []string        `json:"warnings,omitempty"`
}

// Report returns who received an event, and how well.
func (s *Service) Report(ctx context.Context, id store.ScheduleID) (Report, error) {
	event, err := s.store.ReportedEvent(ctx, id)
	if err != nil {
		return Report{}, err
	}
	records, err := s.store.Attendance(ctx, store.Sitting{Event: id})
	r := Report{Event: event, Hosts: attendees(records)}
	var counted time.Duration
	for _, record := range records {
		counted = max(counted, record.Received+record.Missed.Total())
	}
	switch gone := min(time.Since(event.Start), event.End.Sub(event.Start)); {
	case event.Cancelled:
		r.Warnings = []string{"the event was cancelled, and is counted up to then"}
	case gone < 0:
		r.Warnings = []string{"the event has not begun"}
	case gone-counted > time.Minute && len(records) > 0:
		r.Warnings = []string{fmt.Sprintf("%.0f minutes of the event were not counted, because no server ran, nobody was booked yet, or it was extended after its end", (gone - counted).Minutes())}
	}
	return r, err
}

// CSV returns the report for a spreadsheet. Its numbers are whole, so that they read the same in every country.
func (r Report) CSV() []byte {
	rows := [][]string{{"classroom", "booked", "minutes received", "minutes watched", "viewers", "quality", "packets lost per million", "trouble"}}
	whole := func(v float64) string { return strconv.Itoa(int(math.Round(v))) }
	for _, a := range r.Hosts {
		booked := "no"
		if a.Booked {
			booked = "yes"
		}
		rows = append(rows, []string{a.Name, booked, whole(a.Minutes), whole(a.Watched), strconv.Itoa(a.Viewers), string(a.Quality), whole(a.Loss * 1e6), a.Trouble})
	}
	return sheet.Write(rows)
}
