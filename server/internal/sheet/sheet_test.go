package sheet

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func TestReadSchools(t *testing.T) {
	const two = "École A[north year 9] B, Roma[]"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("School\tTags\r\nÉcole A\tnorth, year 9\r\nB, Roma\t\r\n")
	for name, c := range map[string]struct{ file, encoding, want string }{
		"pasted names":      {"École A\n\n B,\u00a0Roma \n\"Galilei\" High", "", `École A[] B, Roma[] "Galilei" High[]`},
		"typed tags":        {"A, north\nB, south\n", "", "A, north[] B, south[] ! taken whole for a name"},
		"pasted cells":      {"École A\tnorth; year 9\nB, Roma\n", "", two + " ! second column for tags"},
		"one column":        {"Name\nÉcole A\n\"B, Roma\"\n", "", "École A[] B, Roma[]"},
		"commas":            {"\ufeffschool,tags\r\nE\u0301cole A,\"north,year 9\"\r\n\"B, Roma\",\r\n,\r\n", "", two},
		"no headings":       {"École A,north;year 9\n\"B, Roma\",\n", "", two + " ! no known headings"},
		"semicolons":        {"Scuola;Gruppo 1;Gruppo 2\nÉcole A;north;year 9\nB, Roma;;\n", "", two},
		"a sep line":        {"sep=;\r\nÉcole A;north|year 9\r\nB, Roma\r\n", "", two + " ! headings"},
		"Unicode text":      {utf16, "", two},
		"a title":           {"Schools,,\n,,\nNo.,Tags,School name\n1,north;year 9,École A\n2,,\"B, Roma\"\n", "", two + " ! above the headings in line 3"},
		"a contact's name":  {"Name,School\nAnn,École A\n", "", `École A[] ! "Name" was left out`},
		"a longer heading":  {"Nom de l'école;Groupe\nÉcole A;north|year 9\nB, Roma;\n", "", two},
		"a Western page":    {"school\r\xc9cole A\r", "", "École A[] ! windows-1252"},
		"German quotes":     {"\x84Gau\xdf\x93\n", "", "„Gauß“[] ! windows-1252"},
		"a named code page": {"\xd8\xea\xee\xeb\xe0 1\n", "windows-1251", "Школа 1[]"},
		"our own export":    {string(Write([][]string{{"school", "tags"}, {"=1+1", "a"}})), "", "=1+1[a]"},

		"another code page": {"A\n\xd8\xea\xee\xeb\xe0 1\n", "", "error: line 2 is not UTF-8"},
		"a stray byte":      {"A\nSainte-Thérèse\xff\n", "", "error: line 2 looks like UTF-8"},
		"a pasted rule":     {"A\n-----\nB\n", "", "error: line 2 has no name"},
		"a workbook":        {"PK\x03\x04\x00", "", "error: workbook"},
		"an open quote":     {"school,tags\n\"A,north\nB,south\n", "", "error: line 2 opens a quotation mark"},
		"a bare comma":      {"school,tags\nB, Roma,north\n", "", "error: line 2 has more cells"},
		"unknown columns":   {"Kod,Szkoła,Miasto\n", "", "error: first line of headings"},
		"no name's heading": {"Site,Tags\nA,north\n", "", "error: none says where the names are"},
		"a number first":    {"1,A\n2,B\n", "", "error: line 1 does not begin with a name"},
		"no name":           {"school,tags\n,north\n", "", "error: line 2 has no name"},
		"nothing":           {"school,tags\n", "", "error: names no school"},
	} {
		list, err := ReadSchools([]byte(c.file), c.encoding)
		if words, fails := strings.CutPrefix(c.want, "error: "); fails || err != nil {
			if err == nil || !fails || !strings.Contains(err.Error(), words) {
				t.Errorf("%s: got %v, %v; want %s", name, list, err, c.want)
			}
			continue
		}
		var got []string
		for _, s := range list.Schools {
			got = append(got, fmt.Sprintf("%s%v", s.Name, s.Tags))
		}
		want, remark, _ := strings.Cut(c.want, " ! ")
		if remarks := strings.Join(list.Remarks, "\n"); strings.Join(got, " ") != want || !strings.Contains(remarks, remark) || remark == "" && remarks != "" {
			t.Errorf("%s: got %q with %q, want %s", name, got, remarks, c.want)
		}
	}
}

func TestWriteLeavesNoFormula(t *testing.T) {
	got := string(Write([][]string{{"=1+1", " +1", "@x", "a;=cmd", `say "hi"`, "a-b", "12.5", "ห้อง"}}))
	if want := "\ufeff'=1+1, '+1,'@x,\"a;'=cmd\",\"say \"\"hi\"\"\",a-b,12.5,ห้อง\r\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
