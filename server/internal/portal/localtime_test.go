package portal

import (
	"strings"
	"testing"
	"time"
)

func TestParseLocal(t *testing.T) {
	for _, c := range []struct{ value, zone, which, want string }{
		{"2030-01-15T09:00", "Europe/Berlin", "", "2030-01-15T08:00:00Z"},
		{"2030-07-15T09:00", "Europe/Berlin", "second", "2030-07-15T07:00:00Z"},
		{"2030-07-15T09:00", "Asia/Kathmandu", "", "2030-07-15T03:15:00Z"},
		{"2030-03-31T03:00", "Europe/Berlin", "", "2030-03-31T01:00:00Z"},
		{"2030-03-31T02:30", "Europe/Berlin", "", "go forward"},
		{"2030-10-27T02:30", "Europe/Berlin", "", "comes twice"},
		{"2030-10-27T02:30", "Europe/Berlin", "first", "2030-10-27T00:30:00Z"},
		{"2030-10-27T02:30", "Europe/Berlin", "second", "2030-10-27T01:30:00Z"},
		{"2030-04-07T01:45", "Australia/Lord_Howe", "second", "2030-04-06T15:15:00Z"},
		{"2030-01-15T09:00", "Local", "", "not a time zone"},
		{"2030-01-15T09:00", "", "", "not a time zone"},
		{"tomorrow", "UTC", "", "a date and a time"},
	} {
		at, err := parseLocal(c.value, c.zone, c.which)
		got := at.Format(time.RFC3339)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%v: got %s", c, got)
		}
	}
}

func FuzzParseLocal(f *testing.F) {
	f.Add("2030-10-27T02:30", "Europe/Berlin", "second")
	f.Add("0000-01-01T00:00", "Pacific/Apia", "")
	f.Fuzz(func(t *testing.T, value, zone, which string) {
		at, err := parseLocal(value, zone, which)
		if err != nil {
			return
		}
		location, _ := time.LoadLocation(zone)
		wall, _ := time.Parse("2006-01-02T15:04", value)
		if got := at.In(location).Format(time.DateTime); got != wall.Format(time.DateTime) {
			t.Errorf("%s in %s reads as %s", value, zone, got)
		}
	})
}
