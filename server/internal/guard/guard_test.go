package guard

import (
	"net/netip"
	"testing"
)

func TestSeatsAreBoundedByAddressAndInAll(t *testing.T) {
	seats := Seats{PerAddress: 2, Total: 5}
	var taken []netip.Addr
	for _, c := range []struct {
		from string
		want bool
	}{
		{"192.0.2.1:1", true}, {"[::ffff:192.0.2.1]:2", true}, {"192.0.2.1:3", false},
		{"[2001:db8::1]:1", true}, {"[2001:db8::2%eth0]:1", true}, {"[2001:db8::3]:1", false},
		{"[2001:db8:0:1::1]:1", true}, {"192.0.2.2:1", false},
	} {
		got := seats.Take(Remote(c.from))
		if got != c.want {
			t.Errorf("%s: got %v", c.from, got)
		}
		if got {
			taken = append(taken, Remote(c.from))
		}
	}
	for _, addr := range taken {
		seats.Leave(addr)
	}
	if len(seats.taken) > 0 || !seats.Take(taken[0]) {
		t.Errorf("after all have left, %v are taken", seats.taken)
	}
}

func TestTheTableOfGuessersIsBounded(t *testing.T) {
	var guesses Guesses
	for i := range 2 * maxGuessers {
		guesses.Wrong(netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}))
	}
	if len(guesses.bySite) > maxGuessers || !guesses.Allowed(netip.MustParseAddr("192.0.2.1")) {
		t.Errorf("it holds %d, or keeps a newcomer out", len(guesses.bySite))
	}
}
