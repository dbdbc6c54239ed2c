package cli

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"charms/internal/textfile"
)

const backslashHint = `inside "…" a backslash starts an escape, so put a Windows path in single quotes, as in 'C:\charms'`

var (
	// drivePath finds "C:\temp", which is sound TOML but holds a tab.
	drivePath = regexp.MustCompile(`^[^#']*"[A-Za-z]:\\[^\\]`)
	// bareText finds a value such as 50M or lecture.sdp.
	bareText = regexp.MustCompile(`^[^=]*=\s*[^\s"'\[]`)
	// indent matches the blanks that a line gets when it is copied from a web page.
	indent = regexp.MustCompile(`(?m)^[\p{Zs}\x{200b}]+|[\p{Zs}\x{200b}]+$`)
	// fence matches the lines around a block that was copied from Markdown.
	fence = regexp.MustCompile("(?m)^```[A-Za-z]*$")
)

// decimal is a number that was written with a point or an exponent. As a name it
// must stay as typed: room 1.10 is not room 1.1.
type decimal struct {
	number float64
	typed  string
}

// parseTOML reads a file as any editor saves it, with a decimal for each float.
// Its errors never repeat a value, which may be a secret.
func parseTOML(data []byte) (map[string]any, error) {
	if len(data) > maxFile {
		return nil, errors.New("it is far too large for a file of flags")
	}
	text, err := textfile.Local().Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%w: save it as plain text", err)
	}
	// Web pages and mail programs put no-break spaces for plain ones, inside values too.
	text = strings.ReplaceAll(text, "\u00a0", " ")
	text = fence.ReplaceAllString(indent.ReplaceAllString(text, ""), "")
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		if drivePath.MatchString(line) {
			return nil, fmt.Errorf("line %d: %s", i+1, backslashHint)
		}
	}
	var table map[string]any
	err = toml.Unmarshal([]byte(text), &table)
	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		row, _ := syntax.Position()
		return nil, fmt.Errorf("line %d: %s", row, explainLine(lines[min(max(row, 1), len(lines))-1], syntax))
	}
	if err != nil {
		return nil, err
	}
	var typed map[string]any
	err = toml.Unmarshal(quoteFloats([]byte(text)), &typed)
	withDecimals(table, typed)
	return table, err
}

// quoteFloats returns a sound document with a string in the place of each float.
func quoteFloats(document []byte) (quoted []byte) {
	var copied uint32
	var visit func(*unstable.Node)
	visit = func(node *unstable.Node) {
		if node.Kind == unstable.Float {
			quoted = fmt.Appendf(quoted, "%s'%s'", document[copied:node.Raw.Offset], node.Data)
			copied = node.Raw.Offset + node.Raw.Length
		}
		for children := node.Children(); children.Next(); {
			visit(children.Node())
		}
	}
	var parser unstable.Parser
	for parser.Reset(document); parser.NextExpression(); {
		visit(parser.Expression())
	}
	return append(quoted, document[copied:]...)
}

// withDecimals replaces the floats in a value, given its twin from quoteFloats.
func withDecimals(value, twin any) any {
	switch value := value.(type) {
	case float64:
		typed, _ := twin.(string)
		return decimal{value, typed}
	case []any:
		twins, _ := twin.([]any)
		for i := range min(len(value), len(twins)) {
			value[i] = withDecimals(value[i], twins[i])
		}
	case map[string]any:
		twins, _ := twin.(map[string]any)
		for key := range value {
			value[key] = withDecimals(value[key], twins[key])
		}
	}
	return value
}

// legacyLine returns the first line, comments aside, whose code page can only be guessed, or 0.
func legacyLine(data []byte) int {
	if bytes.IndexByte(data, 0) >= 0 {
		return 0 // UTF-16 or UTF-32
	}
	for i, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) && !bytes.HasPrefix(bytes.TrimSpace(line), []byte("#")) {
			return i + 1
		}
	}
	return 0
}

// explainLine names the likely cause of a syntax error.
func explainLine(line string, err error) string {
	cause := strings.TrimPrefix(err.Error(), "toml: ")
	switch {
	case strings.Contains(cause, "already"):
		return cause + `: give it once, with several values as a list such as ["a", "b"]`
	case strings.ContainsAny(line, "“”„‘’"):
		return `it has curly quotes: type plain ones, " or '`
	case strings.Contains(line, `\`) && strings.Contains(line, `"`):
		return backslashHint
	case strings.Count(line, `"`)%2 == 1:
		return `a quote is not closed: keep the value on one line, or put it between """ and """`
	case !strings.Contains(line, "=") && !strings.HasPrefix(line, "["):
		return `expected key = "value", a [command], or a comment that starts with #`
	case bareText.MatchString(line):
		return `put the value in quotes, as in name = "room 12", unless it is a plain number, true or false`
	}
	return cause
}

// textsOf returns a TOML value, or each item of a list, as it would be typed after a flag.
func textsOf(value any, flag *kong.Flag) ([]string, error) {
	switch value := value.(type) {
	case string:
		if strings.ContainsAny(value, "\b\f\x1b") {
			return nil, errors.New(backslashHint)
		}
		return []string{value}, nil
	case bool, int64, toml.LocalDate, toml.LocalTime, toml.LocalDateTime:
		return []string{fmt.Sprint(value)}, nil
	case decimal:
		if takesText(flag) {
			return []string{value.typed}, nil
		}
		return []string{strconv.FormatFloat(value.number, 'f', -1, 64)}, nil
	case time.Time:
		return []string{value.Format(time.RFC3339)}, nil
	case []any:
		var all []string
		for _, item := range value {
			texts, err := textsOf(item, flag)
			if err != nil {
				return nil, err
			}
			all = append(all, texts...)
		}
		return all, nil
	}
	return nil, errors.New(`expected text, a number, true, false, or a list such as ["a", "b"]`)
}

func takesText(flag *kong.Flag) bool {
	target := flag.Target.Type()
	for target.Kind() == reflect.Slice || target.Kind() == reflect.Pointer {
		target = target.Elem()
	}
	return target.Kind() == reflect.String
}

// parseList reads a flag's list, written as in a file.
func parseList(text string, flag *kong.Flag) ([]string, bool) {
	table, err := parseTOML([]byte("list = " + text))
	if err != nil {
		return nil, false
	}
	values, err := textsOf(table["list"], flag)
	return values, err == nil
}
