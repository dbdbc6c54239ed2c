package service

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func read(path string) string {
	data, _ := os.ReadFile(path) // a file that is missing holds nothing
	return string(data)
}

func TestTheLogKeepsItsLatestLinesWithinTwoFiles(t *testing.T) {
	log := &logFile{path: Home(t.TempDir()).Log(), limit: 10}
	defer log.close()
	for i := range 12 {
		fmt.Fprintf(log, "%x\n", i)
	}
	if got := read(log.path+".old") + "|" + read(log.path); got != "5\n6\n7\n8\n9\n|a\nb\n" {
		t.Errorf("got %q", got)
	}
}

func TestInstallingAgainLosesNoFlags(t *testing.T) {
	home := Home(t.TempDir())
	for _, flags := range [][]byte{nil, []byte("name = 'first'"), []byte("name = 'second'"), nil} {
		if err := home.configure(flags); err != nil {
			t.Fatal(err)
		}
	}
	if now, old := read(home.Config()), read(home.Config()+".old"); !strings.Contains(now, "second") || !strings.Contains(old, "first") {
		t.Errorf("got %q, and before it %q", now, old)
	}
}
