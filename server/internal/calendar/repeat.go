package calendar

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/teambition/rrule-go"
)

// MaxRepeats is every school day of five years.
const MaxRepeats = 1000

const ruleExample = "FREQ=WEEKLY;COUNT=10 or FREQ=WEEKLY;BYDAY=MO,TH;UNTIL=20300630"

// TidyRule returns a rule in the form in which it is stored.
func TidyRule(rule string) string {
	rule = strings.ToUpper(strings.Join(strings.Fields(rule), ""))
	return strings.Trim(strings.TrimPrefix(rule, "RRULE:"), ";")
}

// Repeat returns the times, from start on, that an iCalendar rule (RFC 5545) gives on a zone's clocks.
func Repeat(rule string, start time.Time, zone *time.Location) ([]time.Time, error) {
	rule = TidyRule(rule)
	options, err := readRule(rule, zone)
	if err != nil {
		return nil, fmt.Errorf("%.80q is not a rule to repeat by (%w): write one such as %s", rule, err, ruleExample)
	}
	options.Dtstart = wall(start, zone)
	repeats, err := rrule.NewRRule(*options)
	if err != nil {
		return nil, fmt.Errorf("%.80q is not a rule to repeat by (%w): write one such as %s", rule, err, ruleExample)
	}
	var times []time.Time
	next := repeats.Iterator()
	for shown, more := next(); more; shown, more = next() {
		if len(times) == MaxRepeats {
			return nil, fmt.Errorf("the rule repeats more than %d times: give a lower COUNT or an earlier UNTIL", MaxRepeats)
		}
		times = append(times, fromWall(shown, zone))
	}
	if len(times) == 0 {
		return nil, fmt.Errorf("the rule %.80q gives no time after the start: check its days and its UNTIL", rule)
	}
	return times, nil
}

// readRule returns a rule whose times are what the zone's clocks show, so that the library never meets a change of offset.
func readRule(rule string, zone *time.Location) (*rrule.ROption, error) {
	parts := strings.Split(rule, ";")
	var inUTC bool
	for i, part := range parts {
		name, value, _ := strings.Cut(part, "=")
		switch name {
		case "UNTIL":
			if value = strings.NewReplacer("-", "", ":", "").Replace(value); !strings.Contains(value, "T") {
				value += "T235959" // a date means the whole of that day
			}
			if _, err := time.Parse("20060102T150405", strings.TrimSuffix(value, "Z")); err != nil {
				return nil, fmt.Errorf("%.40s is no date", part)
			}
			parts[i], inUTC = "UNTIL="+value, strings.HasSuffix(value, "Z")
		case "DTSTART":
			return nil, fmt.Errorf("the start is given apart from it, not as %s", name)
		default:
			if _, err := rrule.StrToROption("FREQ=DAILY;" + part); err != nil {
				return nil, fmt.Errorf("%.40q cannot be read", part) // the library's own words are Go's
			}
		}
	}
	options, err := rrule.StrToROption(strings.Join(parts, ";"))
	switch {
	case err != nil:
		return nil, err
	case !slices.Contains([]rrule.Frequency{rrule.DAILY, rrule.WEEKLY, rrule.MONTHLY, rrule.YEARLY}, options.Freq):
		return nil, fmt.Errorf("FREQ must be DAILY, WEEKLY, MONTHLY or YEARLY, not %v", options.Freq)
	case options.Count < 0, options.Count == 0 && options.Until.IsZero():
		return nil, fmt.Errorf("it needs a COUNT of 1 to %d, or an UNTIL", MaxRepeats)
	}
	if inUTC {
		options.Until = wall(options.Until, zone)
	}
	return options, nil
}
