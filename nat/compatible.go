package nat

// Behaviour is how a NAT maps or filters, in the terms of RFC 5780. A value
// that is not listed below counts as Unknown.
type Behaviour string

// The behaviours of a NAT.
const (
	Unknown                 Behaviour = "unknown"
	EndpointIndependent     Behaviour = "endpoint-independent"
	AddressDependent        Behaviour = "address-dependent"
	AddressAndPortDependent Behaviour = "address-and-port-dependent"
)

// dependent reports whether the behaviour is known to vary with the other end.
func (b Behaviour) dependent() bool {
	return b == AddressDependent || b == AddressAndPortDependent
}

// Type describes a NAT, or the firewall of a host that has none.
type Type struct {
	Mapping, Filtering Behaviour
}

// Verdict says how two NATs can be joined. A lower one is better.
type Verdict int

// The verdicts of Compatible.
const (
	Direct     Verdict = iota // a punch opens the link
	Try                       // too little is known: let the punch decide
	Search                    // only a port search opens the link
	Impossible                // the link needs a third party
)

// String names the verdict.
func (v Verdict) String() string {
	switch v {
	case Direct:
		return "direct"
	case Try:
		return "worth a try"
	case Search:
		return "needs a port search"
	default:
		return "impossible"
	}
}

// kind groups the types that behave alike toward every other.
type kind int

const (
	cone         kind = iota // one mapping, open to any port of an address it has sent to
	coneUnsure               // one mapping, filtering unknown
	coneStrict               // one mapping, filters by port
	unsure                   // mapping unknown, not known to filter by port
	unsureStrict             // mapping unknown, filters by port
	varying                  // a mapping for each destination, not known to filter by port
	symmetric                // a mapping for each destination, filters by port
	kinds
)

var verdicts = [kinds][kinds]Verdict{
	// Columns are in the order of the rows.
	cone:         {Direct, Direct, Direct, Direct, Direct, Direct, Direct},
	coneUnsure:   {Direct, Direct, Direct, Try, Try, Try, Try},
	coneStrict:   {Direct, Direct, Direct, Try, Try, Search, Search},
	unsure:       {Direct, Try, Try, Try, Try, Try, Try},
	unsureStrict: {Direct, Try, Try, Try, Try, Search, Search},
	varying:      {Direct, Try, Search, Try, Search, Try, Impossible},
	symmetric:    {Direct, Try, Search, Try, Search, Impossible, Impossible},
}

// Compatible says how peers behind two NATs can be joined across the internet.
// The order does not matter. Peers on one LAN need no verdict.
func Compatible(a, b Type) Verdict {
	return verdicts[a.kind()][b.kind()]
}

func (t Type) kind() kind {
	strict := t.Filtering == AddressAndPortDependent
	switch {
	case t.Mapping.dependent() && strict:
		return symmetric
	case t.Mapping.dependent():
		return varying
	case t.Mapping != EndpointIndependent && strict:
		return unsureStrict
	case t.Mapping != EndpointIndependent:
		return unsure
	case strict:
		return coneStrict
	case t.Filtering == EndpointIndependent, t.Filtering == AddressDependent:
		return cone
	default:
		return coneUnsure
	}
}
