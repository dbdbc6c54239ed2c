package fault

import (
	"os"
	"strings"
	"testing"
)

func TestThePageCanTranslateEveryFault(t *testing.T) {
	words, err := os.ReadFile("../../../internal/player/words/en.json")
	if err != nil {
		t.Fatal(err)
	}
	for _, fault := range byGravity {
		if !strings.Contains(string(words), `"`+string(fault)+`"`) {
			t.Errorf("the page lacks %q", fault)
		}
	}
}
