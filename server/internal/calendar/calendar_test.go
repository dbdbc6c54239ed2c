package calendar

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func rome(t *testing.T) *time.Location {
	zone, err := Zone("Europe/Rome")
	if err != nil {
		t.Fatal(err)
	}
	return zone
}

func TestRepeat(t *testing.T) {
	for _, c := range []struct{ start, rule, want string }{
		{"2030-03-25 09:00", "FREQ=WEEKLY;COUNT=2", "03-25 08:00, 04-01 07:00."},
		{"2030-03-25 09:00", " rrule:freq=weekly; byday=MO,TH; until=2030-04-01;", "03-25 08:00, 03-28 08:00, 04-01 07:00."},
		{"2030-03-25 09:00", "FREQ=WEEKLY;UNTIL=20300401T070000Z", "03-25 08:00, 04-01 07:00."},
		{"2030-03-25 09:00", "FREQ=WEEKLY;UNTIL=20300401T065959Z", "03-25 08:00."},
		{"2030-03-25 09:00", "FREQ=MONTHLY;BYDAY=-1FR;COUNT=2", "03-29 08:00, 04-26 07:00."},
		{"2030-03-30 02:30", "FREQ=DAILY;COUNT=3", "03-30 01:30, 03-31 01:30, 04-01 00:30."},
		{"2030-10-26 02:30", "FREQ=DAILY;COUNT=3", "10-26 00:30, 10-27 00:30, 10-28 01:30."},
		{"2030-03-25 09:00", "FREQ=WEEKLY", "needs a COUNT"},
		{"2030-03-25 09:00", "FREQ=WEEKLY;COUNT=ten", `"COUNT=TEN" cannot be read`},
		{"2030-03-25 09:00", "weekly", "FREQ=WEEKLY;COUNT=10"},
		{"2030-03-25 09:00", "COUNT=3", "FREQ"},
		{"2030-03-25 09:00", "FREQ=SECONDLY;COUNT=3", "DAILY, WEEKLY"},
		{"2030-03-25 09:00", "FREQ=DAILY;COUNT=1001", "more than 1000"},
		{"2030-03-25 09:00", "FREQ=DAILY;UNTIL=30/06/2030", "is no date"},
		{"2030-03-25 09:00", "FREQ=DAILY;UNTIL=20290101", "gives no time"},
		{"2030-03-25 09:00", "FREQ=YEARLY;BYMONTH=2;BYMONTHDAY=30;COUNT=1", "gives no time"},
	} {
		start, err := ParseTime(c.start, rome(t))
		if err != nil {
			t.Fatal(err)
		}
		times, err := Repeat(c.rule, start, rome(t))
		var words []string
		for _, at := range times {
			words = append(words, at.UTC().Format("01-02 15:04"))
		}
		got := strings.Join(words, ", ") + "."
		if err != nil && !strings.Contains(err.Error(), c.want) || err == nil && got != c.want {
			t.Errorf("%s: got %s %v, want %s", c.rule, got, err, c.want)
		}
	}
}

func TestShiftKeepsTheTimeOfDay(t *testing.T) {
	at := func(month time.Month, day, hour int) time.Time {
		return time.Date(2030, month, day, hour, 0, 0, 0, rome(t))
	}
	if got := Shift(at(3, 29, 9), at(3, 22, 9), at(3, 25, 10)); !got.Equal(at(4, 1, 10)) {
		t.Errorf("got %v", got.In(rome(t)))
	}
}

func TestFeedKeepsTextAsText(t *testing.T) {
	start := time.Date(2030, 3, 25, 9, 0, 0, 0, rome(t))
	long := strings.Repeat("ห้อง ", 40)
	feed := string(Feed([]Entry{{UID: "1@x", Revision: 2, Title: "a;b,c\\", Description: long + "\r\nEND:VEVENT", Start: start, End: start.Add(time.Hour)}}, start))
	for line := range strings.SplitSeq(feed, "\r\n") {
		if len(line) > 75 || !utf8.ValidString(line) || strings.ContainsAny(line, "\r\n") {
			t.Errorf("a line is %q", line)
		}
	}
	want := "SEQUENCE:2\r\nDTSTAMP:20300325T080000Z\r\nDTSTART:20300325T080000Z\r\nDTEND:20300325T090000Z\r\n" +
		`SUMMARY:a\;b\,c\\` + "\r\nDESCRIPTION:" + long + `\nEND:VEVENT` + "\r\nEND:VEVENT\r\nEND:VCALENDAR\r\n"
	if unfolded := strings.ReplaceAll(feed, "\r\n ", ""); !strings.HasSuffix(unfolded, want) {
		t.Errorf("the feed is\n%s", feed)
	}
}
