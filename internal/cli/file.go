package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"charms/internal/nearest"
	"charms/internal/textfile"
)

// maxFile is far above any real file of flags.
const maxFile = 256 << 10

// file is a TOML file whose keys have been checked against a program's flags.
type file struct {
	path    string
	entries map[place]entry
	warning string
}

// place is a flag in a command's table. The top of the file belongs to the program's own node.
type place struct {
	command *kong.Node
	flag    string
}

type entry struct {
	key    string // as it was written
	values []string
}

// usualFiles lists where a program's file is looked for, the user's own first.
func usualFiles(name string) (paths []string) {
	if dir, err := os.UserConfigDir(); err == nil {
		paths = append(paths, filepath.Join(dir, "charms", name))
	}
	if runtime.GOOS != "windows" {
		paths = append(paths, "/etc/charms/"+name)
	}
	return paths
}

// load reads the named file or else the first usual one, and returns nil if there is none.
func load(named string, usual []string, app *kong.Application) (*file, error) {
	if named != "" {
		return loadFile(named, app)
	}
	for _, path := range usual {
		// The system's file is closed to other users, whom it does not concern,
		// and a service's home may be /dev/null.
		f, err := loadFile(path, app)
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.ENOTDIR) {
			return f, err
		}
	}
	return nil, nil
}

func loadFile(path string, app *kong.Application) (*file, error) {
	source, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		// Notepad adds ".txt", and Explorer hides that it did.
		if saved, txtErr := os.Open(path + ".txt"); txtErr == nil {
			source, path, err = saved, path+".txt", nil
		}
	}
	var data []byte
	if err == nil {
		defer source.Close()
		data, err = io.ReadAll(io.LimitReader(source, maxFile+1))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration: %w", err)
	}
	return parseFile(path, data, app)
}

func parseFile(path string, data []byte, app *kong.Application) (*file, error) {
	f := &file{path: path, entries: map[place]entry{}}
	top, err := parseTOML(data)
	if err == nil {
		err = f.add(top, app.Node, "")
	}
	if line := legacyLine(data); err != nil && line > 0 {
		err = fmt.Errorf("%w (line %d is not UTF-8, which may be the cause: save the file as UTF-8)", err, line)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if line := legacyLine(data); line > 0 {
		f.warning = fmt.Sprintf("%s: line %d is not UTF-8, and was read as %s: "+
			"if it is in another script, save the file as UTF-8", path, line, textfile.Local().Name)
	}
	return f, nil
}

// add takes in the table of a command. Prefix is the way to it, for messages.
func (f *file) add(table map[string]any, command *kong.Node, prefix string) error {
	for _, key := range slices.Sorted(maps.Keys(table)) {
		name := strings.ReplaceAll(strings.ToLower(strings.TrimLeft(key, "-")), "_", "-")
		var err error
		if inner, ok := table[key].(map[string]any); ok {
			err = f.addTable(inner, command, name, prefix+key)
		} else {
			err = f.addValue(table[key], place{command, name}, prefix+key)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *file) addTable(table map[string]any, parent *kong.Node, name, key string) error {
	var names []string
	for _, command := range parent.Children {
		if command.Name == name {
			return f.add(table, command, key+".")
		}
		names = append(names, command.Name)
	}
	if meant, _ := nearest.Word(name, names); meant != "" {
		return fmt.Errorf("the table %.60q is not a command: did you mean %q?", key, meant)
	}
	return fmt.Errorf("the table %.60q is not a command", key)
}

func (f *file) addValue(value any, at place, key string) error {
	if names := flagNames(at.command); !slices.Contains(names, at.flag) {
		root := at.command
		for root.Parent != nil {
			root = root.Parent
		}
		if slices.Contains(flagNames(root), at.flag) {
			return fmt.Errorf("%q is not a flag of %s: move it above the first table, or into its own command's", key, at.command.Name)
		}
		meant, _ := nearest.Word(at.flag, names)
		return fmt.Errorf("unknown key %.60q: did you mean %q?", key, meant)
	}
	if earlier, ok := f.entries[at]; ok {
		return fmt.Errorf("%q and %q set the same flag: remove one", earlier.key, key)
	}
	flags := flagsUnder(at.command)
	values, err := textsOf(value, flags[slices.IndexFunc(flags, func(flag *kong.Flag) bool { return flag.Name == at.flag })])
	if err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	f.entries[at] = entry{key, values}
	return nil
}

func flagNames(command *kong.Node) (names []string) {
	for _, flag := range flagsUnder(command) {
		names = append(names, flag.Name)
	}
	return names
}

// lookUp prefers the command's own table to those above it.
func (f *file) lookUp(command *kong.Node, flag string) (entry, bool) {
	for ; f != nil && command != nil; command = command.Parent {
		if found, ok := f.entries[place{command, flag}]; ok {
			return found, true
		}
	}
	return entry{}, false
}
