package portal

import (
	"fmt"
	"slices"
	"time"

	"charms/server/internal/calendar"
)

// localLayout is that of a datetime-local field.
const localLayout = "2006-01-02T15:04"

// errTwice refuses a wall-clock time that a night has twice.
var errTwice = invalid("the clocks go back that night, so this time comes twice: choose which one you mean")

// parseLocal reads the value of a datetime-local field in a named zone. Where
// the clocks go back and the time comes twice, which must be "first" or "second".
func parseLocal(value, zone, which string) (time.Time, error) {
	location, err := calendar.Zone(zone)
	if err != nil {
		return time.Time{}, invalid(err.Error())
	}
	wall, err := time.Parse(localLayout, value)
	if err != nil {
		return time.Time{}, invalid("the start needs a date and a time, such as 2030-09-02T09:30")
	}
	// The offsets of a day before and a day after are all that can apply.
	var instants []time.Time
	for _, shift := range []time.Duration{-24 * time.Hour, 24 * time.Hour} {
		_, offset := wall.Add(shift).In(location).Zone()
		at := wall.Add(-time.Duration(offset) * time.Second)
		if _, actual := at.In(location).Zone(); actual == offset && !slices.ContainsFunc(instants, at.Equal) {
			instants = append(instants, at)
		}
	}
	switch {
	case len(instants) == 0:
		return time.Time{}, invalid(fmt.Sprintf("the clocks in %s go forward past %s on that day: choose an earlier or a later time", zone, wall.Format("15:04")))
	case len(instants) == 1 || which == "first":
		return instants[0], nil
	case which == "second":
		return instants[1], nil
	}
	return time.Time{}, errTwice
}
