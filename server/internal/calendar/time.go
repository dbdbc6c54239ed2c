// Package calendar reads times and repeat rules as admins write them, and
// writes the programme as an iCalendar feed. Its errors are for an admin.
package calendar

import (
	"fmt"
	"os"
	"strings"
	"time"
	_ "time/tzdata" // Windows and small containers have no zone files
)

// Zone returns the time zone of this name.
func Zone(name string) (*time.Location, error) {
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || name == "Local" {
		return nil, fmt.Errorf("%.60q is not a time zone: give one such as Europe/Paris, Asia/Kolkata or UTC", name)
	}
	return zone, nil
}

// MachineZone returns the name of this machine's time zone, or "" where the system does not tell it.
func MachineZone() string {
	name, given := os.LookupEnv("TZ")
	if !given {
		link, _ := os.Readlink("/etc/localtime") // without it there is no name
		_, name, _ = strings.Cut(link, "zoneinfo/")
	}
	name = strings.TrimPrefix(name, ":")
	if _, err := Zone(name); err != nil {
		return ""
	}
	return name
}

// ParseTime reads a time, which is in the zone unless it names its offset. With a nil zone it must name that.
func ParseTime(text string, zone *time.Location) (time.Time, error) {
	value := strings.Replace(strings.ToUpper(strings.TrimSpace(text)), "T", " ", 1)
	if value == "NOW" {
		return time.Now(), nil
	}
	for _, layout := range []string{"2006-01-02 15:04", time.DateTime} {
		if t, err := time.Parse(layout+"Z07:00", value); err == nil {
			return t, nil
		}
		written, err := time.Parse(layout, value)
		if err != nil {
			continue
		}
		if zone == nil {
			return time.Time{}, fmt.Errorf("%q does not say where it is that time: add an offset, as in 2030-03-01T09:00:00+01:00, or name a zone", text)
		}
		t := fromWall(written, zone)
		if !wall(t, zone).Equal(written) {
			return time.Time{}, fmt.Errorf("the clocks here skip %q: choose a time before or after they change", text)
		}
		return t, nil
	}
	return time.Time{}, fmt.Errorf("%.40q is not a time: write \"2030-03-01 09:00\", 2030-03-01T09:00:00+07:00 or now", text)
}

// Shift moves t as from has moved to to. It goes by the clocks of those two times'
// zones, so that a series stays at one time of day all year, also in a new zone.
func Shift(t, from, to time.Time) time.Time {
	old, zone := from.Location(), to.Location()
	return fromWall(wall(t, old).Add(wall(to, zone).Sub(wall(from, old))), zone)
}

// wall returns what the zone's clocks show, as a time in UTC.
func wall(t time.Time, zone *time.Location) time.Time {
	_, offset := t.In(zone).Zone()
	return t.UTC().Add(time.Duration(offset) * time.Second)
}

// fromWall undoes wall. As in iCalendar, a time that comes twice is the first,
// and one that the clocks skip is read with the offset from before the change.
func fromWall(shown time.Time, zone *time.Location) time.Time {
	byOffsetAt := func(days int) time.Time {
		_, offset := shown.AddDate(0, 0, days).In(zone).Zone()
		return shown.Add(-time.Duration(offset) * time.Second)
	}
	before, after := byOffsetAt(-1), byOffsetAt(1)
	if !wall(before, zone).Equal(shown) && wall(after, zone).Equal(shown) {
		return after
	}
	return before
}
