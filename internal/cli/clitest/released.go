package clitest

import (
	"io"
	"reflect"
	"slices"
	"testing"

	"charms/internal/cli"
)

// FileMeans wants a command to take from a file just what the flags would give it.
func FileMeans(t *testing.T, fresh func() cli.Program, file string, command []string, flags ...string) {
	t.Helper()
	parse := func(args []string) cli.Grammar {
		t.Helper()
		program := fresh()
		if _, err := program.Parse(args, io.Discard, io.Discard); err != nil {
			t.Fatalf("%s: %v", args, err)
		}
		return program.Grammar
	}
	UseFile(t, "")
	want := parse(slices.Concat(command, flags))
	t.Setenv("CHARMS_CONFIG", file)
	if got := parse(command); !reflect.DeepEqual(got, want) {
		t.Errorf("%s gave %s\n%+v, want\n%+v", file, command, got, want)
	}
}
