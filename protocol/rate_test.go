package protocol

import (
	"encoding/json"
	"testing"
)

func TestParseRate(t *testing.T) {
	for text, want := range map[string]Rate{
		"0": 0, "9600": 9600, "800k": 800e3, "50M": 50e6, "50m": 50e6, "10G": 10e9, ".5M": 500e3,
		"2.5Mbit/s": 2.5e6, " 100 Mbps ": 100e6, "4.1 Mb/s": 4_100_000, "300 kbit": 300e3,
	} {
		if got, err := ParseRate(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "M", "-5M", "2,5M", "5MB", "5MB/s", "1e9", "NaN", "0.1", "9999999T", "fast"} {
		if got, err := ParseRate(text); err == nil {
			t.Errorf("%q: got %d", text, got)
		}
	}
}

func TestRateString(t *testing.T) {
	for rate, want := range map[Rate]string{
		0: "0 bit/s", 999: "999 bit/s", 300e3: "300 kbit/s", 999_999: "1 Mbit/s",
		2_456_789: "2.46 Mbit/s", 99_990_000: "100 Mbit/s", 10e9: "10 Gbit/s",
	} {
		if got := rate.String(); got != want {
			t.Errorf("%d: got %q, want %q", rate, got, want)
		}
	}
}

func TestRateIsANumberInJSON(t *testing.T) {
	if data, _ := json.Marshal([]Rate{2456789, 50e6}); string(data) != "[2456789,50000000]" {
		t.Errorf("got %s", data)
	}
}

func FuzzParseRate(f *testing.F) {
	f.Add("2.5 Mbit/s")
	f.Add("10G")
	f.Fuzz(func(t *testing.T, text string) {
		rate, err := ParseRate(text)
		if err != nil {
			return
		}
		if again, err := ParseRate(rate.String()); err != nil || rate < 0 || max(again-rate, rate-again) > rate/100 {
			t.Fatalf("%q is %d, prints as %q, and reads back as %d, %v", text, rate, rate, again, err)
		}
	})
}
