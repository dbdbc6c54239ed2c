package sheet

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// School is one line of a list.
type School struct {
	Line int      `json:"line"`
	Name string   `json:"name"`
	Tags []string `json:"tags,omitempty"`
	Note string   `json:"note,omitempty"`
}

// List is the schools of a file, and remarks on how it was understood.
type List struct {
	Schools []School
	Remarks []string
}

// The headings of the columns, in lower case. Of two that could be the name, the earlier here wins.
var (
	schoolWords = []string{
		"school", "schools", "scuola", "scuole", "istituto", "école", "ecole", "écoles", "établissement", "etablissement", "schule", "schulen", "schulname",
		"escuela", "escuelas", "colegio", "centro", "escola", "escolas", "classroom",
	}
	nameWords    = []string{"name", "nome", "denominazione", "nom", "nombre"}
	nameHeadings = slices.Concat(schoolWords, nameWords)
	// linkWords may stand between the two, as in "nom de l'école".
	linkWords    = []string{"of", "the", "s", "della", "dell", "di", "de", "l", "der", "la", "del", "da"}
	tagHeadings  = []string{"tags", "tag", "groups", "group", "gruppi", "gruppo", "groupes", "groupe", "gruppen", "gruppe", "grupos", "grupo"}
	noteHeadings = []string{"note", "notes", "comment", "nota", "notas", "notiz"}
)

// titleRows is how far down the headings are looked for, past a title and the like.
const titleRows = 20

// columns says where things stand in a table. A column that it lacks is -1.
type columns struct {
	name, note int
	tags       []int
}

// ReadSchools reads a table with headings, a table of names and tags without
// any, or one name a line. The encoding is found out if it is empty.
func ReadSchools(data []byte, encoding string) (List, error) {
	var list List
	text, remark, err := decode(data, encoding)
	if err != nil {
		return list, err
	}
	if remark != "" {
		list.Remarks = append(list.Remarks, remark)
	}
	text, delimiter := findDelimiter(text)
	rows, err := split(text, delimiter)
	if err != nil {
		return list, err
	}
	if at := findHeadings(rows); at >= 0 {
		err = list.readHeaded(rows[at], rows[at+1:], at)
	} else {
		err = list.readBare(rows)
	}
	if err == nil && len(list.Schools) == 0 {
		err = errors.New("the list names no school: write one name a line")
	}
	return list, err
}

var separatorLine = regexp.MustCompile(`(?i)^"?sep=([,;\t|])"?[,;\t]*\n`)

// findDelimiter goes by Excel's "sep=" line, which it blanks, or by the headings, or else by the rows.
func findDelimiter(text string) (string, rune) {
	if found := separatorLine.FindStringSubmatch(text); found != nil {
		return text[len(found[0])-1:], rune(found[1][0])
	}
	best, most := noDelimiter, 0
	for _, delimiter := range "\t;,|" {
		rows, _ := split(text, delimiter) // an error is told once the delimiter is known
		if at := findHeadings(rows); at >= 0 && len(rows[at].cells) > most {
			best, most = delimiter, len(rows[at].cells)
		}
	}
	switch {
	case most == 1:
		return text, noDelimiter
	case most > 1:
		return text, best
	}
	// People put a space after a comma in a name. Spreadsheets put none between cells.
	unquoted := regexp.MustCompile(`"[^"]*"`).ReplaceAllString(text, "q")
	first, _, _ := strings.Cut(strings.TrimSpace(unquoted), "\n")
	for _, among := range []string{first, unquoted} {
		if found := regexp.MustCompile(`\t|[;,]([^\pZ]|$)`).FindString(among); found != "" {
			if strings.Contains(among, "\t") {
				return text, '\t'
			}
			return text, rune(found[0])
		}
	}
	return text, noDelimiter
}

func heading(cell string) string {
	return strings.Join(strings.FieldsFunc(strings.ToLower(cell), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }), " ")
}

// findHeadings returns the index of the row of headings, or -1. A title may read like one, so the widest wins.
func findHeadings(rows []row) int {
	at := -1
	for i, r := range rows[:min(len(rows), titleRows)] {
		if columnsOf(r).name >= 0 && (at < 0 || r.width() > rows[at].width() && len(columnsOf(r).tags) > 0) {
			at = i
		}
	}
	return at
}

// nameRank returns a heading's place in nameHeadings, or -1. "Name of the school" counts as "school".
func nameRank(heading string) int {
	words := slices.DeleteFunc(strings.Fields(heading), func(word string) bool { return slices.Contains(linkWords, word) })
	if i := slices.IndexFunc(words, func(word string) bool { return slices.Contains(nameWords, word) }); i >= 0 && len(words) == 2 {
		return slices.Index(schoolWords, words[1-i])
	}
	return slices.Index(nameHeadings, heading)
}

func columnsOf(headings row) columns {
	c, rank := columns{name: -1, note: -1}, len(nameHeadings)
	for column, cell := range headings.cells {
		word := heading(cell)
		if i := nameRank(word); i >= 0 && i < rank {
			c.name, rank = column, i
		}
		if slices.Contains(tagHeadings, strings.TrimRight(word, " 0123456789")) {
			c.tags = append(c.tags, column)
		}
		if slices.Contains(noteHeadings, word) {
			c.note = column
		}
	}
	return c
}

func (l *List) readHeaded(headings row, rows []row, above int) error {
	c := columnsOf(headings)
	if above > 0 {
		l.Remarks = append(l.Remarks, fmt.Sprintf("what stands above the headings in line %d was left out", headings.line))
	}
	for column, cell := range headings.cells {
		if cell != "" && column != c.name && column != c.note && !slices.Contains(c.tags, column) {
			l.Remarks = append(l.Remarks, fmt.Sprintf("the column %.40q was left out: the columns that count are school, tags and note", cell))
		}
	}
	for _, r := range rows {
		if r.width() > len(headings.cells) {
			return fmt.Errorf("line %d has more cells than there are headings: put quotes around a cell that holds a comma or semicolon", r.line)
		}
		if !slices.Equal(r.cells, headings.cells) { // as where two files were joined
			if err := l.add(r, c); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *List) readBare(rows []row) error {
	const advice = "give the list a first line of headings, such as school,tags,note"
	if len(rows) > 0 && len(columnsOf(rows[0]).tags) > 0 {
		return fmt.Errorf("line %d has headings, but none says where the names are: head that column \"school\"", rows[0].line)
	}
	paired, punctuated := false, 0
	for _, r := range rows {
		if r.width() > 2 {
			return fmt.Errorf("line %d has %d cells, and nothing says which is the name: %s", r.line, r.width(), advice)
		}
		if paired = paired || r.width() == 2; r.width() == 2 && !strings.ContainsFunc(r.cell(0), unicode.IsLetter) {
			return fmt.Errorf("line %d does not begin with a name: %s", r.line, advice)
		}
		if strings.ContainsAny(r.cell(0), ",;|") {
			punctuated++
		}
		if err := l.add(r, columns{name: 0, note: -1, tags: []int{1}}); err != nil {
			return err
		}
	}
	if paired {
		l.Remarks = append(l.Remarks, fmt.Sprintf("the list has no known headings, so %.40q was taken for a school, and the second column for tags", rows[0].cell(0)))
	} else if 2*punctuated > len(rows) {
		l.Remarks = append(l.Remarks, fmt.Sprintf("each line, such as %.60q, was taken whole for a name: if it also holds tags, %s", rows[0].cell(0), advice))
	}
	return nil
}

func (l *List) add(r row, c columns) error {
	school := School{Line: r.line, Name: r.cell(c.name), Note: r.cell(c.note)}
	if heading(school.Name) == "" { // also a rule or a fence that was pasted with the list
		return fmt.Errorf("line %d has no name: fill it in, or delete the line", r.line)
	}
	for _, column := range c.tags {
		school.Tags = append(school.Tags, SplitTags(r.cell(column))...)
	}
	l.Schools = append(l.Schools, school)
	return nil
}

// SplitTags returns the tags of a cell or a field, which has commas, semicolons or bars between them.
func SplitTags(text string) (tags []string) {
	for tag := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(",;|\n", r) }) {
		if tag = strings.TrimSpace(tag); tag != "" {
			tags = append(tags, tag)
		}
	}
	return tags
}
