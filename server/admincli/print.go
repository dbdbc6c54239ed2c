package admincli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/alecthomas/kong"

	"charms/internal/logging"
	"charms/server/internal/calendar"
)

// timeLayout is how times are shown.
const timeLayout = "2006-01-02 15:04"

func printJSON(out io.Writer, value any) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// say prints a line for a person or, with --json, the value.
func (c *common) say(out io.Writer, value any, format string, args ...any) error {
	if c.JSON {
		return printJSON(out, value)
	}
	_, err := fmt.Fprintln(out, logging.Escape(fmt.Sprintf(format, args...)))
	return err
}

// done confirms an action that has no result.
func (c *common) done(out io.Writer, format string, args ...any) error {
	return c.say(out, map[string]bool{"ok": true}, format, args...)
}

// printTable prints one line for each item, or the text for none. No cell can
// steer the terminal or pass for another row.
func printTable[T any](out io.Writer, items []T, none, heading string, cells func(T) []any) error {
	if len(items) == 0 {
		_, err := fmt.Fprintln(out, none)
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, strings.ReplaceAll(heading, " ", "\t"))
	for _, item := range items {
		var texts []string
		for _, cell := range cells(item) {
			texts = append(texts, cmp.Or(logging.Escape(fmt.Sprint(cell)), "-"))
		}
		fmt.Fprintln(table, strings.Join(texts, "\t"))
	}
	return table.Flush()
}

// warn tells of likely slips on standard error, which leaves the output to scripts.
func warn(program *kong.Context, warnings ...string) {
	for _, warning := range warnings {
		fmt.Fprintln(program.Stderr, "warning:", logging.Escape(warning))
	}
}

func texts[T any](items []T) []string {
	all := make([]string, len(items))
	for i, item := range items {
		all[i] = fmt.Sprint(item)
	}
	return all
}

func joined[T any](items []T) string { return strings.Join(texts(items), ", ") }

// inZone shows a time in the named zone, or without one in the machine's.
func inZone(t time.Time, name string) string {
	if zone, err := calendar.Zone(name); err == nil {
		return t.In(zone).Format(timeLayout + " MST")
	}
	return local(t)
}

// local shows a time in the machine's zone, and the zero time as "".
func local(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(timeLayout + " MST")
}
