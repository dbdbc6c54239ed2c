package player

import (
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestEveryLanguageHasEveryTextWithItsValues(t *testing.T) {
	english := WordsFor("").Texts
	values := func(text string) []string {
		return slices.Sorted(slices.Values(regexp.MustCompile(`\{\d\}`).FindAllString(text, -1)))
	}
	for _, name := range languages {
		texts := WordsFor(name).Texts
		if !slices.Equal(slices.Sorted(maps.Keys(texts)), slices.Sorted(maps.Keys(english))) || !strings.Contains(strings.ToLower(texts["_about"]), "model-translated") {
			t.Errorf("%s has other keys than English, or does not say who translated it", name)
		}
		for key, text := range texts {
			if !slices.Equal(values(text), values(english[key])) {
				t.Errorf("%s: %s is %q, but %q in English", name, key, text, english[key])
			}
		}
	}
}

func TestThePlayerUsesOnlyKeysThatExist(t *testing.T) {
	names, _ := fs.Glob(files, "static/*.js")
	for _, name := range append(names, "player.html") {
		text, _ := files.ReadFile(name)
		for _, match := range regexp.MustCompile(`"((?:player|trouble|open)\.\w+)"`).FindAllSubmatch(text, -1) {
			if WordsFor("").Texts[string(match[1])] == "" {
				t.Errorf("%s uses %s", name, match[1])
			}
		}
	}
}

func TestTheBrowsersLanguageIsFollowed(t *testing.T) {
	for header, want := range map[string]string{
		"": "en", "it-IT,it;q=0.9,en;q=0.8": "it", "pt-BR": "pt", "de,fr;q=0.5,en;q=0.4": "fr", "en;q=0.1,es-419": "es", "ar": "en", "*": "en", ";;q=x": "en",
	} {
		if got := WordsFor(header).Language; got != want {
			t.Errorf("%q: got %s, want %s", header, got, want)
		}
	}
}

func TestAStatusIsTranslatedWithItsParts(t *testing.T) {
	for english, want := range map[string]string{
		"The link is healthy.":                               "Il collegamento funziona bene.",
		"Waiting for a relayer: the server is choosing one.": "In attesa di un ripetitore: \u2068il server ne sta scegliendo uno.\u2069",
		"The server refused this stream: {0}":                "Il server ha rifiutato questa trasmissione: \u2068{0}\u2069",
		"Words of a later release.":                          "Words of a later release.",
	} {
		if got := WordsFor("it").Translate(english); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestOnlyTheStaticFilesAreServed(t *testing.T) {
	for path, want := range map[string]int{"player.js": http.StatusOK, "absent.js": http.StatusNotFound, "..%2Fplayer.html": http.StatusBadRequest} {
		w := httptest.NewRecorder()
		if Files().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/player/"+path, nil)); w.Code != want {
			t.Errorf("%s: got %d, want %d", path, w.Code, want)
		}
	}
}
