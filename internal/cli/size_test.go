package cli

import "testing"

func TestSize(t *testing.T) {
	for text, want := range map[string]Size{"0": 0, "2G": 2e9, " 1.5 gb": 15e8, "500M": 5e8, "1GiB": 1 << 30, "4000000": 4e6, "1T": 1e12} {
		if got := Size(-1); got.UnmarshalText([]byte(text)) != nil || got != want {
			t.Errorf("%q gave %d, want %d", text, got, want)
		}
	}
	for _, text := range []string{"", "2", "-1G", "2,5G", "lots", "1e9", "9999T", "2Gbit"} {
		if new(Size).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was taken", text)
		}
	}
}
