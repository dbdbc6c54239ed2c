// Package sheet trades lists with spreadsheets: it reads a list of schools in
// the forms that they save, and writes CSV that is safe to open in one.
package sheet

import (
	"bytes"
	"strings"
)

// Type is the media type of what Write returns.
const Type = "text/csv; charset=utf-8"

// formulaStarts begin a cell that a spreadsheet would run. Some also take the full-width forms.
const formulaStarts = "=+-@＝＋－＠"

// Write returns rows as CSV in which no cell can be taken for a formula. It
// begins with a byte-order mark, without which Excel misreads UTF-8.
func Write(rows [][]string) []byte {
	b := bytes.NewBufferString("\ufeff")
	for _, row := range rows {
		for i, cell := range row {
			if i > 0 {
				b.WriteByte(',')
			}
			if cell = defuse(cell); strings.ContainsAny(cell, "\",;\t\r\n") {
				cell = `"` + strings.ReplaceAll(cell, `"`, `""`) + `"`
			}
			b.WriteString(cell)
		}
		b.WriteString("\r\n")
	}
	return b.Bytes()
}

// defuse puts an apostrophe before a formula. It does so after a semicolon too,
// since a spreadsheet that expects those between cells splits there, quotes or not.
func defuse(cell string) string {
	var b strings.Builder
	atStart := true
	for _, r := range cell {
		if atStart && strings.ContainsRune(formulaStarts, r) {
			b.WriteByte('\'')
		}
		atStart = strings.ContainsRune(";\t\r\n", r) || atStart && (r == ' ' || r == '"')
		b.WriteRune(r)
	}
	return b.String()
}
