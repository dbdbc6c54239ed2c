// Package clitest holds what the tests of both programs' flags share.
package clitest

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"charms/internal/cli"
)

// UseFile has the programs read text, in place of the files of whoever runs the
// test. It returns the file's path.
func UseFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "charms.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("CHARMS_CONFIG", path)
	return path
}

// EveryFlag wants each flag of each command to mean the same on the command
// line, in a variable, at the top of the file and in the command's table.
func EveryFlag(t *testing.T, fresh func() cli.Program) {
	if testing.Short() {
		t.Skip("parses some thousands of command lines")
	}
	model := kong.Must(fresh().Grammar, kong.Vars{"config": ""}).Model
	for _, command := range model.Leaves(true) {
		if slices.ContainsFunc(command.Positional, func(arg *kong.Positional) bool { return arg.Passthrough }) {
			continue // its flags are another command's
		}
		var words []string
		for at := command; at.Parent != nil; at = at.Parent {
			words = slices.Insert(words, 0, at.Name)
		}
		table := "[" + strings.Join(words, ".") + "]\n"
		for _, arg := range command.Positional {
			words = append(words, sampleFor(arg))
		}
		for _, flag := range slices.Concat(command.AllFlags(true)...) {
			if !slices.Contains([]string{"help", "version", "config"}, flag.Name) {
				t.Run(command.Path()+" --"+flag.Name, func(t *testing.T) { checkFlag(t, fresh, words, table, flag) })
			}
		}
	}
}

// sampleFor gives a value that the argument accepts: a number, or else a length of time.
func sampleFor(arg *kong.Positional) string {
	if arg.Parse(kong.Scan("1"), reflect.New(arg.Target.Type()).Elem()) != nil {
		return "15m"
	}
	return "1"
}

func checkFlag(t *testing.T, fresh func() cli.Program, command []string, table string, flag *kong.Flag) {
	// The grammar is filled before it is validated, so a command that lacks something else will do.
	parse := func(flags ...string) cli.Grammar {
		program := fresh()
		_, _ = program.Parse(slices.Concat(command, flags), io.Discard, io.Discard)
		return program.Grammar
	}
	UseFile(t, "")
	without, refused := parse(), parse("--no-such-flag")
	samples := append(strings.Split(flag.Enum, ","), "true", "50000", "7s", "192.0.2.1", "debug", "50", "7d", "500M")
	if flag.Target.Kind() == reflect.String && flag.Enum == "" || flag.Tag.Has("file") {
		samples = []string{t.TempDir()} // a relative path would start elsewhere in the file
	}
	for _, value := range samples {
		want := parse("--" + flag.Name + "=" + value)
		if value == "" || reflect.DeepEqual(want, without) || reflect.DeepEqual(want, refused) {
			continue
		}
		check := func(place string) {
			if got := parse(); !reflect.DeepEqual(got, want) {
				t.Errorf("%q %s gave\n%+v, want\n%+v", value, place, got, want)
			}
		}
		line := fmt.Sprintf("%s = '%s'", flag.Name, value)
		UseFile(t, line)
		check("at the top of the file")
		UseFile(t, table+line)
		check("in the table")
		UseFile(t, "")
		t.Setenv("CHARMS_"+strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_")), value)
		check("in the variable")
		return
	}
	t.Error("no sample value suits this flag")
}
