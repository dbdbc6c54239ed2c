package integration

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var recordAPI = flag.String("record-api", "", "at a release, write what is exported to this file, such as testdata/api-v2.txt")

// A release's file has one line for each thing that a program may rely on.
func TestWhatAReleaseExportedIsStillThere(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs the compiler")
	}
	today := exportedAPI(t)
	if *recordAPI != "" {
		if err := os.WriteFile(*recordAPI, []byte(strings.Join(today, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	releases, _ := filepath.Glob("testdata/api-v*.txt")
	if len(releases) == 0 {
		t.Fatal("no release has been recorded")
	}
	for _, release := range releases {
		text, err := os.ReadFile(release)
		if err != nil {
			t.Fatal(err)
		}
		for line := range strings.Lines(string(text)) {
			if line = strings.TrimSpace(line); !slices.Contains(today, line) {
				t.Errorf("%s: no longer true: %s", release, line)
			}
		}
	}
}

// exportedAPI describes every package that can be imported, in sorted lines.
func exportedAPI(t *testing.T) []string {
	list := exec.CommandContext(t.Context(), "go", "list", "-export", "-f", "{{.ImportPath}} {{.Export}}",
		"charms/protocol", "charms/nat", "charms/bwprobe", "charms/peer", "charms/server", "charms/server/admincli")
	list.Stderr = t.Output()
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	archives := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, archive, _ := strings.Cut(strings.TrimSpace(line), " ")
		archives[path] = archive
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(archives[path]) })
	api := apiLines{}
	for path := range archives {
		pkg, err := compiled.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				api.object(pkg.Name()+"."+name, pkg.Scope().Lookup(name))
			}
		}
	}
	return slices.Sorted(maps.Keys(api))
}

type apiLines map[string]bool

func (api apiLines) add(format string, args ...any) { api[fmt.Sprintf(format, args...)] = true }

func (api apiLines) object(name string, object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		api.add("%s is const %s = %s", name, spell(object.Type()), object.Val().ExactString())
	case *types.TypeName:
		api.members(name, types.Unalias(object.Type()))
	default:
		api.add("%s is %s", name, spell(object.Type()))
	}
}

func (api apiLines) members(name string, typ types.Type) {
	if types.Comparable(typ) {
		api.add("%s is comparable", name)
	}
	if structure, ok := typ.Underlying().(*types.Struct); ok {
		api.add("%s is type struct", name)
		for field := range structure.Fields() {
			if field.Exported() {
				api.add("%s.%s is field %s", name, field.Name(), spell(field.Type()))
			}
		}
	} else {
		// An interface is spelled whole, since a new method breaks those who implement it.
		api.add("%s is type %s", name, spell(typ.Underlying()))
	}
	for receiver, of := range map[string]types.Type{name: typ, "*" + name: types.NewPointer(typ)} {
		for method := range types.NewMethodSet(of).Methods() {
			if method.Obj().Exported() {
				api.add("%s.%s is %s", receiver, method.Obj().Name(), spell(method.Type()))
			}
		}
	}
}

// spell writes a type without the names of a function's parameters, which callers do not depend on.
func spell(typ types.Type) string {
	if function, ok := typ.(*types.Signature); ok {
		unnamed := func(tuple *types.Tuple) *types.Tuple {
			var list []*types.Var
			for v := range tuple.Variables() {
				list = append(list, types.NewParam(token.NoPos, nil, "", v.Type()))
			}
			return types.NewTuple(list...)
		}
		typ = types.NewSignatureType(nil, nil, nil, unnamed(function.Params()), unnamed(function.Results()), function.Variadic())
	}
	return types.TypeString(typ, (*types.Package).Name)
}
