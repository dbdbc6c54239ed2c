package nat

import "testing"

var behaviours = []Behaviour{EndpointIndependent, AddressDependent, AddressAndPortDependent, Unknown}

func allTypes() (types []Type) {
	for _, mapping := range behaviours {
		for _, filtering := range behaviours {
			types = append(types, Type{mapping, filtering})
		}
	}
	return types
}

func TestCompatibleIsSymmetric(t *testing.T) {
	for _, a := range allTypes() {
		for _, b := range allTypes() {
			if Compatible(a, b) != Compatible(b, a) {
				t.Errorf("%v and %v: %v one way, %v the other", a, b, Compatible(a, b), Compatible(b, a))
			}
		}
	}
}

func TestUnknownIsNeverTakenForOpen(t *testing.T) {
	could := func(known, truth Behaviour) bool { return known == Unknown || known == truth }
	for _, a := range allTypes() {
		for _, truth := range allTypes() {
			for _, b := range allTypes() {
				if could(a.Mapping, truth.Mapping) && could(a.Filtering, truth.Filtering) &&
					Compatible(a, b) == Direct && Compatible(truth, b) != Direct {
					t.Errorf("%v is direct to %v, but may be %v, which is not", a, b, truth)
				}
			}
		}
	}
}

func TestCompatible(t *testing.T) {
	restricted := Type{EndpointIndependent, AddressDependent}
	portRestricted := Type{EndpointIndependent, AddressAndPortDependent}
	symmetric := Type{AddressAndPortDependent, AddressAndPortDependent}
	for _, c := range []struct {
		a, b Type
		want Verdict
	}{
		{portRestricted, portRestricted, Direct},
		{symmetric, restricted, Direct},
		{symmetric, portRestricted, Search},
		{symmetric, Type{Unknown, AddressAndPortDependent}, Search},
		{symmetric, symmetric, Impossible},
		{symmetric, Type{}, Try},
		{Type{"a word of a later version", Unknown}, portRestricted, Try},
	} {
		if got := Compatible(c.a, c.b); got != c.want {
			t.Errorf("%v and %v: %v, want %v", c.a, c.b, got, c.want)
		}
	}
}
