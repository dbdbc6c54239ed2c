package statedir

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func TestOneProgramAFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "state")
	first, err := Acquire(dir)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Acquire(dir); !errors.Is(err, ErrLocked) || !strings.Contains(err.Error(), dir) {
		t.Errorf("the second got %v", err)
	}
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	next, err := Acquire(dir)
	if err != nil {
		t.Fatalf("after the first let go: %v", err)
	}
	_ = next.Close()
}

func TestOnlyTheOwnerCanRead(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no file modes")
	}
	dir := filepath.Join(t.TempDir(), "state")
	path := filepath.Join(dir, "secret")
	if err := errors.Join(Create(dir), os.WriteFile(path, []byte("old"), 0o644), WriteFile(path, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{dir, path} {
		if info, err := os.Stat(name); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
	if data, _ := os.ReadFile(path); string(data) != "new" {
		t.Errorf("it holds %q", data)
	}
}

func TestDefaultFollowsTheSystem(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("tests the folders of Linux")
	}
	t.Setenv("HOME", "/home/ann")
	for base, want := range map[string]string{"": "/home/ann/.local/state/p", "odd": "/home/ann/.local/state/p", "/state": "/state/p"} {
		t.Setenv("XDG_STATE_HOME", base)
		if got, err := Default("p"); got != want || err != nil {
			t.Errorf("with %q: got %s, %v", base, got, err)
		}
	}
}
