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

// FuzzTable checks that no text before them hides counters of either layout.
func FuzzTable(f *testing.F) {
	f.Add("Ip: Forwarding DefaultTTL\nIp: 1\n")
	f.Add("Udp: InDatagrams NoPorts")
	f.Fuzz(func(t *testing.T, before string) {
		got := parseTable(before + "\n\nUdp: InDatagrams NoPorts\nUdp: 7 8\nIp6InMcastPkts \t9\n")
		if got["Udp:InDatagrams"] != 7 || got["Udp:NoPorts"] != 8 || got["Ip6InMcastPkts"] != 9 {
			t.Errorf("got %v", got)
		}
	})
}
