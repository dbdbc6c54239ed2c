package store

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/internal/testenv"
	"charms/internal/testenv/postgres"
)

func manual() string {
	return strings.ReplaceAll(string(must(os.ReadFile("../../../docs/admin/database.md"))), "\r\n", "\n")
}

func TestManualDescribesEveryColumn(t *testing.T) {
	documented := map[string][]string{}
	for _, section := range strings.Split(manual(), "\n### ")[1:] {
		view, text, _ := strings.Cut(section, "\n")
		text, _, _ = strings.Cut(text, "\n## ")
		for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| \\S").FindAllStringSubmatch(text, -1) {
			documented[view] = append(documented[view], row[1])
		}
	}
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		if len(views(t, s)) != len(documented) {
			t.Errorf("the manual has %d views, and the database %v", len(documented), views(t, s))
		}
		for _, view := range views(t, s) {
			if columns, _ := table(t, s.reader, "SELECT * FROM "+view); !slices.Equal(columns, documented[view]) {
				t.Errorf("%s has %v, but the manual says %v", view, columns, documented[view])
			}
		}
	})
}

// answers are those to the manual's questions, in the sample overlay.
var answers = [][]string{
	{"room-2|room-1|0|1|5|30", "dish-a|NULL|2|0|0|0"},
	{"physics|room-2"},
	{"ห้อง 3|physics|no relayer has room"},
	{"dish-b|silence|2|180"},
	{"physics|2|5"},
	{"dish-a|2.5", "room-1|0.7"},
	{"dish-a|42|40"},
	{"ห้อง 3|0|unknown|unknown"},
	{"Optics|=1+1"},
	{"command line|node-revoked|=1+1", "api 192.0.2.9|node-drained|dish-b"},
}

// questions returns the manual's queries, with the sample's time for the present.
func questions(t *testing.T, postgres bool) (queries []string) {
	now := "'" + sampleNow.Format(time.DateTime) + "'"
	for _, block := range regexp.MustCompile("(?s)```sql\n(.*?)```").FindAllStringSubmatch(manual(), -1) {
		query := block[1]
		if postgres { // as the manual says
			query = strings.ReplaceAll(query, "datetime('now')", "now()")
			query = regexp.MustCompile(`datetime\('now', ('.*?')\)`).ReplaceAllString(query, "now() + interval $1")
			query = regexp.MustCompile(`date\('now', ('.*?')\)`).ReplaceAllString(query, "date(now() + interval $1)")
			query = strings.ReplaceAll(query, "now()", "timestamptz "+now[:len(now)-1]+"+00'")
		}
		queries = append(queries, strings.ReplaceAll(query, "'now'", now))
	}
	if len(queries) != len(answers) {
		t.Fatalf("the manual has %d queries, want %d", len(queries), len(answers))
	}
	return queries
}

func TestManualsQuestions(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, o Options) {
		fillSample(t, s)
		if s.postgres() {
			o.URL = postgres.With(o.URL, "timezone", "UTC")
			s = open(t, o)
		}
		for i, query := range questions(t, s.postgres()) {
			expect(t, s, query, answers[i]...)
		}
	})
}

func TestViewsInTheSystemsShell(t *testing.T) {
	t.Parallel()
	program := testenv.Program(t, "sqlite3")
	s := open(t, sqliteOptions(t))
	fillSample(t, s)
	shell := func(query string) []string {
		out, err := exec.Command(program, "-init", os.DevNull, "-batch", "-nullvalue", "NULL", "file:"+s.Name()+"?mode=ro", query).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v: %s", query, err, out)
		}
		return strings.Split(strings.TrimSpace(regexp.MustCompile(`(?m)\.0\r?$|\r`).ReplaceAllString(string(out), "")), "\n")
	}
	for _, view := range views(t, s) {
		if rows := shell("SELECT * FROM " + view); rows[0] == "" {
			t.Errorf("%s is empty", view)
		}
	}
	for i, query := range questions(t, false) {
		if got := shell(query); !slices.Equal(got, answers[i]) {
			t.Errorf("%s\n got %q\nwant %q", query, got, answers[i])
		}
	}
}
