package state

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"charms/internal/statedir"
	"charms/protocol"
)

// stateV1 is what testdata/v1 means. The first release wrote that folder: never change it.
func stateV1() State {
	return State{
		Servers:     []string{"charms.example:7443", "[2001:db8::1]:7443"},
		Fingerprint: protocol.Fingerprint{0xab, 1},
		Cookie:      "example-cookie",
		Node:        42,
		Name:        "rum 12 å",
		Uplink:      12345678901,
		Measured:    time.Date(2026, 3, 2, 9, 15, 4, 0, time.UTC),
	}
}

func expect(t *testing.T, dir string, want State) *Folder {
	t.Helper()
	folder, got, err := Open(dir)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
	t.Cleanup(func() { _ = folder.Close() })
	return folder
}

func TestStateOutlivesTheProgram(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	folder := expect(t, dir, State{})
	if _, _, err := Open(dir); !errors.Is(err, statedir.ErrLocked) {
		t.Errorf("a second program got %v", err)
	}
	if err := errors.Join(folder.Save(stateV1()), folder.Close()); err != nil {
		t.Fatal(err)
	}
	expect(t, dir, stateV1())
}

func TestFolderOfTheFirstRelease(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	expect(t, dir, stateV1())
}

func TestUnusableFileIsLeftAlone(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, fileName)
	for text, want := range map[string]error{
		``:                                   ErrDamaged,
		`{}`:                                 ErrDamaged,
		`{"version": 1, "cookie": "ab`:       ErrDamaged,
		`{"version": 1, "cookie": "ab"}`:     ErrDamaged,
		`{"version": 1, "fingerprint": "0"}`: ErrDamaged,
		`{"version": 2, "servers": {}}`:      ErrNewer,
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, _, err := Open(dir); !errors.Is(err, want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: got %v, want %v", text, err, want)
		}
		if after, _ := os.ReadFile(path); string(after) != text {
			t.Errorf("%s became %s", text, after)
		}
	}
}

func FuzzDecode(f *testing.F) {
	seed, err := os.ReadFile("testdata/v1/" + fileName)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := decode(data); err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
			t.Fatalf("an error of no known kind: %v", err)
		}
	})
}
