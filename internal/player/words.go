package player

import (
	"encoding/json"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/text/language"
)

// languages names the files in words/. The first is for browsers that ask for none of them.
var languages = []string{"en", "it", "es", "fr", "pt"}

// sentencePrefix starts the keys of the sentences that Translate knows.
const sentencePrefix = "status."

// Words is what the pages say in one language. It is never changed.
type Words struct {
	// Language is the tag for a page's lang attribute.
	Language string
	// Texts holds the words by key. {0}, {1} and so on stand for values.
	Texts map[string]string
}

var allWords = sync.OnceValue(func() map[string]*Words {
	all := map[string]*Words{}
	for _, name := range languages {
		all[name] = &Words{Language: name}
		data, err := files.ReadFile("words/" + name + ".json")
		if err == nil {
			err = json.Unmarshal(data, &all[name].Texts)
		}
		if err != nil {
			panic("the embedded words for " + name + " do not load: " + err.Error())
		}
	}
	return all
})

// WordsFor returns the words that suit a request's Accept-Language header best.
func WordsFor(acceptLanguage string) *Words {
	wanted, _, _ := language.ParseAcceptLanguage(acceptLanguage) // a malformed header asks for none
	for _, tag := range wanted {
		if base, _, _ := tag.Raw(); allWords()[base.String()] != nil {
			return allWords()[base.String()]
		}
	}
	return allWords()[languages[0]]
}

// Say returns the text of a key with its values. Each value is isolated, so
// that a name written from right to left does not reorder the words around it.
func (w *Words) Say(key string, values ...string) string {
	var pairs []string
	for i, value := range values {
		pairs = append(pairs, "{"+strconv.Itoa(i)+"}", "\u2068"+value+"\u2069")
	}
	return strings.NewReplacer(pairs...).Replace(w.Texts[key])
}

// sentences holds a pattern for each English sentence of a stream's status, by key.
var sentences = sync.OnceValue(func() map[string]*regexp.Regexp {
	patterns, value := map[string]*regexp.Regexp{}, regexp.MustCompile(`\\\{\d\\\}`)
	for key, text := range allWords()[languages[0]].Texts {
		if strings.HasPrefix(key, sentencePrefix) {
			patterns[key] = regexp.MustCompile("^" + value.ReplaceAllString(regexp.QuoteMeta(text), "(.*)") + "$")
		}
	}
	return patterns
})

// Translate puts a stream's status into this language. A peer words it in
// English, for its log too, and part of it may come from a server of another
// release. A sentence that the English file lacks stays as it is.
func (w *Words) Translate(english string) string {
	if w.Language == languages[0] {
		return english
	}
	best, values := "", []string(nil)
	for key, pattern := range sentences() {
		match := pattern.FindStringSubmatch(english)
		if match != nil && (best == "" || len(pattern.String()) > len(sentences()[best].String())) {
			best, values = key, match[1:]
		}
	}
	if best == "" {
		return english
	}
	for i, value := range values {
		if len(value) < len(english) {
			values[i] = w.Translate(value)
		}
	}
	return w.Say(best, values...)
}
