package sheet

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// row is the tidied cells of one record.
type row struct {
	line  int
	cells []string
}

func (r row) cell(column int) string {
	if column < 0 || column >= len(r.cells) {
		return ""
	}
	return r.cells[column]
}

// width leaves out the empty cells at the end.
func (r row) width() int {
	n := len(r.cells)
	for n > 0 && r.cells[n-1] == "" {
		n--
	}
	return n
}

// noDelimiter takes each line for one cell.
const noDelimiter rune = 0

// split returns the rows that are not empty. After an error it returns those before it.
func split(text string, delimiter rune) (rows []row, err error) {
	add := func(line int, cells ...string) {
		for i := range cells {
			cells[i] = tidy(cells[i])
		}
		if r := (row{line, cells}); r.width() > 0 {
			rows = append(rows, r)
		}
	}
	if delimiter == noDelimiter {
		for i, line := range strings.Split(text, "\n") {
			if cells, err := csv.NewReader(strings.NewReader(strings.TrimSpace(line))).Read(); err == nil && len(cells) == 1 {
				line = cells[0] // it may have been quoted
			}
			add(i+1, line)
		}
		return rows, nil
	}
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.LazyQuotes, reader.TrimLeadingSpace = delimiter, -1, true, delimiter != '\t'
	for start := int64(0); ; start = reader.InputOffset() {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return rows, nil
		}
		if err != nil {
			return rows, err
		}
		line, _ := reader.FieldPos(0)
		if swallows(text[start:reader.InputOffset()], delimiter) {
			return rows, fmt.Errorf("line %d opens a quotation mark that is not closed at the end of its cell: remove it, or put the whole cell in quotes", line)
		}
		add(line, cells...)
	}
}

// swallows reports whether a record runs over several lines only because its quotes are wrong.
func swallows(record string, delimiter rune) bool {
	if !strings.Contains(strings.Trim(record, "\n"), "\n") {
		return false
	}
	strict := csv.NewReader(strings.NewReader(record))
	strict.Comma, strict.TrimLeadingSpace = delimiter, delimiter != '\t'
	_, err := strict.Read()
	return err != nil
}

// tidy gives a cell plain single spaces and composed accents, and takes off what kept it from being a formula.
func tidy(cell string) string {
	cell = strings.Join(strings.FieldsFunc(cell, unicode.IsSpace), " ")
	cell = norm.NFC.String(strings.Trim(cell, " \u200b\ufeff\u200e\u200f"))
	if rest, ok := strings.CutPrefix(cell, "'"); ok && strings.HasPrefix(defuse(rest), "'") {
		return rest
	}
	if len(cell) > len(`=""`) && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return cell[2 : len(cell)-1]
	}
	return cell
}
