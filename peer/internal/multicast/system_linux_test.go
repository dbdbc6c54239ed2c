package multicast

import (
	"strings"
	"testing"
)

func TestASmallBufferGetsAdviceThatCuresIt(t *testing.T) {
	const usualLimit = 212992 // net.core.rmem_max as most distributions leave it
	advice := adviceFor(2 * usualLimit)
	for _, want := range []string{"only 416 kB", "sysctl -w net.core.rmem_max=4194304"} {
		if !strings.Contains(advice, want) {
			t.Errorf("%q is missing from %q", want, advice)
		}
	}
	if advice := adviceFor(2 * Buffer); advice != "" {
		t.Errorf("with the advised limit: %s", advice)
	}
}
