package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"unicode"

	"github.com/alecthomas/kong"

	"charms/internal/nearest"
)

const variablePrefix = "CHARMS_"

// settings gives kong the flags that the command line left out.
type settings struct {
	usual []string // where to look without --config

	loaded bool
	file   *file // nil if there is none
	// err is kept because kong would blame whichever flag it was asking about.
	err error
}

// Validate implements kong.Resolver.
func (*settings) Validate(*kong.Application) error { return nil }

// Resolve implements kong.Resolver.
func (s *settings) Resolve(ctx *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	if !s.loaded {
		s.loaded = true
		s.file, s.err = load(configPath(ctx), s.usual, ctx.Model)
	}
	if s.err != nil || !settable(flag) {
		return nil, s.err
	}
	var value any
	variable := variableOf(flag)
	if text := strings.TrimSpace(os.Getenv(variable)); text != "" {
		value, s.err = convert(flag, splitVariable(flag, text), variable)
	} else if found, ok := s.file.lookUp(ctx.Selected(), flag.Name); ok {
		value, s.err = s.file.resolve(flag, found)
	}
	return value, s.err
}

func configPath(ctx *kong.Context) string {
	for _, flag := range ctx.Flags() {
		if path, _ := ctx.FlagValue(flag).(string); flag.Name == "config" && path != "" {
			return path
		}
	}
	return unquote(strings.TrimSpace(os.Getenv(variablePrefix + "CONFIG")))
}

func settable(flag *kong.Flag) bool {
	return !slices.Contains([]string{"help", "version", "config"}, flag.Name)
}

func variableOf(flag *kong.Flag) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
}

// splitVariable reads one value or, for a flag that repeats, a list as in the file.
func splitVariable(flag *kong.Flag, text string) []string {
	if flag.IsSlice() && strings.HasPrefix(text, "[") {
		if values, ok := parseList(text, flag); ok {
			return values
		}
	}
	return []string{unquote(text)}
}

// unquote removes the quotes that cmd.exe's set leaves in a variable.
func unquote(text string) string {
	if n := len(text); n >= 2 && text[0] == '"' && text[n-1] == '"' {
		return text[1 : n-1]
	}
	return text
}

// convert returns values in the form that kong takes, having tried them on the
// flag so that an error can say where they came from.
func convert(flag *kong.Flag, values []string, origin string) (any, error) {
	var value any
	switch {
	case len(values) == 0:
		return nil, nil
	case flag.IsSlice() && flag.Tag.Sep == -1:
		list := make([]any, len(values))
		for i, item := range values {
			list[i] = item
		}
		value = list
	case len(values) == 1:
		value = values[0]
	case flag.IsSlice():
		value = kong.JoinEscaped(values, flag.Tag.Sep)
	default:
		return nil, fmt.Errorf("%s takes one value here, not a list", origin)
	}
	trial := &kong.DecodeContext{Value: flag.Value, Scan: kong.Scan().PushTyped(value, kong.FlagValueToken)}
	if err := flag.Mapper.Decode(trial, reflect.New(flag.Target.Type()).Elem()); err != nil {
		return nil, fmt.Errorf("%s: %w", origin, err)
	}
	return value, nil
}

// resolve converts an entry. A flag tagged `file:""` or typed as a path is taken
// from the file's own folder, since a service may run in any.
func (f *file) resolve(flag *kong.Flag, found entry) (any, error) {
	origin, values := f.path+": "+found.key, slices.Clone(found.values)
	if !flag.Tag.Has("file") && !slices.Contains([]string{"path", "existingfile", "existingdir"}, flag.Tag.Type) {
		return convert(flag, values, origin)
	}
	for i, value := range values {
		switch {
		case strings.ContainsFunc(value, unicode.IsControl):
			return nil, fmt.Errorf("%s: %s", origin, backslashHint)
		case strings.HasPrefix(value, "~/"):
			values[i] = kong.ExpandPath(value)
		case value != "" && value != "-" && !filepath.IsAbs(value) && !strings.Contains(value, "://"):
			values[i] = filepath.Join(filepath.Dir(f.path), value)
		}
	}
	return convert(flag, values, origin)
}

// mistypedVariables warns only of near misses: the other program's variables
// have the same prefix.
func mistypedVariables(app *kong.Application) (warnings []string) {
	known := []string{variablePrefix + "CONFIG"}
	for _, flag := range flagsUnder(app.Node) {
		known = append(known, variableOf(flag))
	}
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		if !strings.HasPrefix(name, variablePrefix) || slices.Contains(known, name) {
			continue
		}
		// Short names are two edits apart by chance, as PORT and OUT are.
		if meant, edits := nearest.Word(name, known); edits <= 1 || edits == 2 && len(name) > len(variablePrefix)+5 {
			warnings = append(warnings, fmt.Sprintf("the variable %s is not used: did you mean %s?", name, meant))
		}
	}
	return warnings
}

// flagsUnder lists the flags that can be set for a command or those below it.
func flagsUnder(command *kong.Node) (flags []*kong.Flag) {
	for above := command.Parent; above != nil; above = above.Parent {
		flags = append(flags, above.Flags...)
	}
	for queue := []*kong.Node{command}; len(queue) > 0; queue = append(queue[1:], queue[0].Children...) {
		flags = append(flags, queue[0].Flags...)
	}
	return slices.DeleteFunc(flags, func(flag *kong.Flag) bool { return !settable(flag) })
}
