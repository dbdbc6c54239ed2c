package admincli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"charms/internal/logging"
)

// timeLayout is how times are shown and read, in the machine's zone.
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

func joined[T any](items []T) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = fmt.Sprint(item)
	}
	return strings.Join(texts, ", ")
}

// local shows a time in the machine's zone, and the zero time as "".
func local(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(timeLayout + " MST")
}
