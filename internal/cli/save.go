package cli

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2"
)

// FileFor returns a file of flags that means what a command line does, in
// whichever folder it is put. It returns nil if the line has no flags.
func (p Program) FileFor(args []string) ([]byte, error) {
	command, err := p.Parse(args, io.Discard, io.Discard)
	if err != nil || command == nil {
		return nil, err
	}
	known, table := flagsUnder(command.Selected()), map[string]any{}
	for args = rejoinInvite(args); len(args) > 0; args = args[1:] {
		word, isFlag := strings.CutPrefix(args[0], "--")
		if !isFlag {
			continue
		}
		name, value, joined := strings.Cut(word, "=")
		i := slices.IndexFunc(known, func(flag *kong.Flag) bool { return flag.Name == name })
		switch {
		case i < 0:
			return nil, fmt.Errorf("--%s cannot be kept in a file", name)
		case joined:
		case known[i].IsBool():
			value = "true"
		default:
			args = args[1:] // Parse has seen that there is one
			value = args[0]
		}
		if known[i].Tag.Has("file") && value != "" && !strings.Contains(value, "://") {
			if value, err = filepath.Abs(value); err != nil {
				return nil, err
			}
		}
		if earlier, _ := table[name].([]string); known[i].IsSlice() {
			table[name] = append(earlier, value)
		} else {
			table[name] = value
		}
	}
	if len(table) == 0 {
		return nil, nil
	}
	return toml.Marshal(table)
}
