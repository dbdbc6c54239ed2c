package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"charms/internal/version"
)

type testGrammar struct {
	Common
	Show showCommand `cmd:""`
	Fail failCommand `cmd:""`
}

type showCommand struct {
	Name    string
	Uplink  Rate
	Latency time.Duration `default:"1s"`
	NoRelay bool
	Source  []string `sep:"none" file:""`
	IP      []netip.Addr
}

func (c *showCommand) Run(out io.Writer) error {
	_, err := fmt.Fprintf(out, "%v", *c)
	return err
}

type failCommand struct{ Hard bool }

func (*failCommand) Run(context.Context) error { return errors.New("first\nsecond\x1b") }

// home gives the test a user of its own, and returns the usual place of its file.
func home(t *testing.T) string {
	for _, name := range []string{"HOME", "XDG_CONFIG_HOME", "AppData"} {
		t.Setenv(name, t.TempDir())
	}
	path := usualFiles("test.toml")[0]
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, status int, words string, args ...string) (output string) {
	t.Helper()
	var out strings.Builder
	got := Program{Name: "charms-test", Grammar: new(testGrammar)}.Run(t.Context(), args, &out, &out)
	if got != status || !strings.Contains(out.String(), words) {
		t.Errorf("%v: got status %d and %q, want %d and %q", args, got, &out, status, words)
	}
	return out.String()
}

func TestPrecedence(t *testing.T) {
	path := home(t)
	expect(t, 0, "{ 0 1s false [] []}", "show")
	write(t, path, "name = 'top'\nno_relay = true\nUplink = 50_000\nlatency = '2s'\nhard = true")
	expect(t, 0, "{top 50000 2s true", "show")
	write(t, path, "name = 'top'\n[show]\nname = 12\nip = ['192.0.2.1', '::1']")
	expect(t, 0, "{12 0 1s false [] [192.0.2.1 ::1]}", "show")
	t.Setenv("CHARMS_NAME", `"variable" `)
	t.Setenv("CHARMS_IP", "192.0.2.2,192.0.2.3")
	t.Setenv("CHARMS_SOURCE", `["a,b", "c"]`)
	t.Setenv("CHARMS_LATENCY", "")
	expect(t, 0, "{variable 0 1s false [a,b c] [192.0.2.2 192.0.2.3]}", "show")
	expect(t, 0, "{flag 0 1s false [d] [::2]}", "show", "--name", "flag", "--source", "d", "--ip", "::2")
}

func TestANameThatLooksLikeANumberStaysAsTyped(t *testing.T) {
	path := home(t)
	write(t, path, "uplink = 2.5e6 # 1.0\n[show]\nname = 1.10\nsource = ['/1.1', 2.20, 3e2]")
	dir := filepath.Dir(path)
	expect(t, 0, "{1.10 2500000 1s false [", "show")
	expect(t, 0, filepath.Join(dir, "2.20")+" "+filepath.Join(dir, "3e2")+"]", "show")
}

func TestAHomeThatIsNoFolder(t *testing.T) {
	home(t)
	t.Setenv("XDG_CONFIG_HOME", os.DevNull)
	expect(t, 0, "{ 0 1s false [] []}", "show")
}

func TestNamedFile(t *testing.T) {
	write(t, home(t), "uplink = '1M'")
	dir := t.TempDir()
	path := filepath.Join(dir, "mine.toml")
	expect(t, statusUsage, path, "show", "--config", path)
	write(t, path+".txt", "source = ['a.sdp', 'udp://@239.1.1.1:1234']")
	want := "{ 0 1s false [" + filepath.Join(dir, "a.sdp") + " udp://@239.1.1.1:1234]"
	expect(t, 0, want, "show", "--config", path)
	t.Setenv("CHARMS_CONFIG", path)
	expect(t, 0, want, "show")
}

func TestFilesFromNotepad(t *testing.T) {
	path := home(t)
	for _, as := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		text, err := as.NewEncoder().String("# \"C:\\temp\"\r\nname = 'C:\\Sal å'\r\n\u00a0\u00a0uplink = \"2M\"")
		if err != nil {
			t.Fatal(err)
		}
		write(t, path, text)
		out := expect(t, 0, `{C:\Sal å 2000000 `, "show")
		if strings.Contains(out, "line 2 is not UTF-8") != (as == charmap.Windows1252) {
			t.Errorf("%v: a guessed code page, and only that, must be warned of: %q", as, out)
		}
	}
}

func TestFileCopiedFromAPage(t *testing.T) {
	path := home(t)
	write(t, path, strings.ReplaceAll("```toml\nname = 'room 12' # ours\nuplink = '2 Mbit/s'\nip = ['::1', '::2']\n```\n", " ", "\u00a0"))
	expect(t, 0, "{room 12 2000000 1s false [] [::1 ::2]}", "show")
	write(t, path, `name = "a\u00a0b"`)
	expect(t, 0, "{a\u00a0b ", "show")
}

func TestMistakesInTheFileAreNamed(t *testing.T) {
	path := home(t)
	for text, words := range map[string]string{
		"uplnik = '1M'":                   `unknown key "uplnik": did you mean "uplink"?`,
		"[shwo]":                          `did you mean "show"?`,
		"[fail]\nname = 'x'":              `"fail.name" is not a flag of fail`,
		"no-relay = true\nno_relay=false": "the same flag",
		"name = 'a'\nname = 'b'":          "give it once",
		"name = ['a', 'b']":               "name takes one value",
		"uplink = 'fast'":                 `uplink: "fast" is not a rate`,
		"uplink = 50":                     "add a unit",
		"latency = 500":                   "latency: ",
		"\nuplink = 50M":                  "line 2: put the value in quotes",
		"name = “secret”":                 "curly quotes",
		`name = "C:\temp\new"`:            "single quotes",
		`name = "..\secret"`:              "single quotes",
		`name = "lectures\friday"`:        "single quotes",
		`source = "lectures\tuesday.sdp"`: "single quotes",
		"name = \"secret\nmore\"":         "not closed",
		"name: secret":                    "expected key",
		"PK\x03\x04\x00\x00\x08\x01\x02":  "plain text",
	} {
		write(t, path, text)
		if out := expect(t, statusUsage, words, "show"); !strings.Contains(out, path) || strings.Contains(out, "secret") {
			t.Errorf("%q: got %q", text, out)
		}
	}
	expect(t, 0, "Usage", "--help")
}

func TestMistakesInVariablesAreNamed(t *testing.T) {
	home(t)
	t.Setenv("CHARMS_UPLNIK", "1M")
	t.Setenv("CHARMS_OF_ANOTHER_PROGRAM", "1")
	if out := expect(t, 0, "did you mean CHARMS_UPLINK?", "show"); strings.Contains(out, "ANOTHER") {
		t.Errorf("got %q", out)
	}
	t.Setenv("CHARMS_NORELAI", "1")
	expect(t, 0, "did you mean CHARMS_NO_RELAY?", "show")
	t.Setenv("CHARMS_NO_RELAY", "perhaps")
	expect(t, statusUsage, "CHARMS_NO_RELAY: ", "show")
}

func TestStatusesAndMessages(t *testing.T) {
	home(t)
	expect(t, 0, "Usage: charms-test")
	expect(t, 0, "charms-test "+version.String(), "--version")
	expect(t, statusUsage, "see charms-test show --help", "show", "--nmae", "x")
	expect(t, statusFailed, "charms-test: first\n  second\\x1b\n", "fail")
	expect(t, statusFailed, `"level":"ERROR"`, "fail", "--log-format", "json")
	if out := expect(t, statusUsage, "--join", "show", "charms://host:1/secret/00"); strings.Contains(out, "secret") {
		t.Errorf("got %q", out)
	}
}

func TestPorts(t *testing.T) {
	for text, want := range map[string]Ports{"5000": 5000, "5000-5004": 5000, "65531": 65531, "65532": 0, "0": 0, "5000-5010": 0, "x": 0} {
		var got Ports
		if err := got.UnmarshalText([]byte(text)); got != want || (err == nil) != (want != 0) {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
}

func TestListen(t *testing.T) {
	for text, want := range map[string]string{
		"8554": "192.0.2.1:8554", ":80": "0.0.0.0:80", "localhost:80": "127.0.0.1:80", "[::1]:80": "[::1]:80",
		"Off": "off", "0": "error", "192.0.2.1": "error", "99999": "error",
	} {
		var listen Listen
		err := listen.UnmarshalText([]byte(text))
		got := listen.At(netip.MustParseAddr("192.0.2.1")).String()
		if err != nil {
			got = "error"
		} else if listen.Off {
			got = "off"
		}
		if got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add([]byte("name = 'a'\r\n[show]\nip = ['::1', 2.5, 1979-05-27]\nsource = \"C:\\\\x\""))
	f.Add([]byte("\xff\xfea\x00=\x001\x00"))
	model := kong.Must(new(testGrammar), kong.Vars{"config": ""}).Model
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := parseFile("f.toml", data, model); err != nil && !strings.HasPrefix(err.Error(), "f.toml: ") {
			t.Fatalf("the error does not name the file: %v", err)
		}
	})
}
