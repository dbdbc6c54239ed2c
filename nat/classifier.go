package nat

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pion/stun/v2"
)

// A classification takes two round trips, and a second more where silence is
// the answer. The tests of the second round run at once, each on a socket where
// it cannot disturb another:
//
//	round 1  every socket   primary            what is my address?
//	round 2  socket 0       primary, changed   filtering: never sends to the alternate
//	         socket 1       alternate          mapping: is never sent to unasked
//	         spare sockets  alternate, low TTL hops: which TTL opens every NAT?
//	         a spare socket primary, low TTL   distance: which TTL reaches the server?

const (
	filteringSocket = 0
	mappingSocket   = 1

	// firstGap spreads the first round's tries over 1.2 s, which is when a
	// network is taken to block UDP; firstPatience lets a slow one prove otherwise.
	firstGap      = 120 * time.Millisecond
	firstPatience = 2 * time.Second
	// minGap keeps a short burst of loss from taking every try.
	// maxGap keeps the tries on a slow path from taking many round trips.
	minGap, maxGap = 80 * time.Millisecond, 400 * time.Millisecond

	// A packet with TTL 1 ends before the first router translates it.
	minTTL = 2
	// maxHops covers a carrier's NAT behind a school's two.
	maxHops = 8
	// maxDistance is the furthest that a server is looked for. The distance only
	// feeds a guess, so distanceTries is low.
	maxDistance   = 16
	distanceTries = 3
)

// ClassifierConfig sets up a Classifier.
type ClassifierConfig struct {
	// Server is the STUN server's primary address.
	Server netip.AddrPort
	// Sockets is how many sockets the caller wants the addresses of: at least 2,
	// unless AddressesOnly.
	Sockets int
	// Local holds the addresses of the machine's interfaces.
	Local []netip.Addr
	// AddressesOnly stops after the first round, and needs no spare socket.
	AddressesOnly bool
	// RTT is the round trip expected, if known. A far server is asked less
	// often, and waited for longer.
	RTT time.Duration
	// Send sends a packet.
	Send func(Packet)
}

// Classification is what a Classifier has found so far.
type Classification struct {
	Type
	// Mapped is each socket's address as the server saw it, or the zero value.
	Mapped []netip.AddrPort
	// Answered is set once the server has answered; NAT and RTT depend on it.
	Answered bool
	NAT      bool
	RTT      time.Duration
	// Hops is the lowest TTL that opens every NAT on the way, or 0 if unknown.
	Hops int
	// Usable is set once the addresses and the mapping have had their time.
	Usable bool
	// Done is set when nothing more will be found.
	Done bool

	// distance is the lowest TTL that reaches the server, or 0 if unknown.
	distance int
}

// Classifier finds a NAT's behaviour by the tests of RFC 5780. What the server
// cannot tell it stays Unknown.
type Classifier struct {
	cfg    ClassifierConfig
	probes []*probe
	rtt    time.Duration
	// usableAt ends the wait for a first answer, and then for the mapping.
	usableAt time.Time
	overdue  bool

	addresses                    []*probe
	otherAddress, otherPort      *probe // mapping
	fromElsewhere, fromOtherPort *probe // filtering
	unchanged                    *probe // shows that CHANGE-REQUEST is not just dropped
	hops, distances              []*probe
}

// NewClassifier returns a Classifier, which starts at its first Tick.
func NewClassifier(cfg ClassifierConfig) *Classifier {
	c := &Classifier{cfg: cfg}
	for socket := range cfg.Sockets {
		c.addresses = append(c.addresses, c.ask(probe{socket: socket, to: cfg.Server}))
	}
	return c
}

func (c *Classifier) ask(p probe) *probe {
	if !p.origin.IsValid() {
		p.origin = p.to
	}
	if p.tries == 0 {
		p.tries = probeTries
	}
	c.probes = append(c.probes, &p)
	return &p
}

// Tick sends what is due. It is to be called after Handle and at the time that
// it returns, which is zero when the classification is done.
func (c *Classifier) Tick(now time.Time) (next time.Time) {
	if c.usableAt.IsZero() {
		c.usableAt = now.Add(probeTries*firstGap + c.cfg.RTT)
	}
	gap, patience := min(max(firstGap, c.cfg.RTT/2), maxGap), firstPatience+c.cfg.RTT
	if c.rtt > 0 {
		gap, patience = secondGap(c.rtt), 2*(c.rtt+minGap)
	}
	for _, p := range c.probes {
		p.tick(now, gap, patience, c.cfg.Send)
		if p.pending() {
			next = earlier(next, p.next)
		}
	}
	c.overdue = !now.Before(c.usableAt)
	if !c.overdue && !next.IsZero() {
		next = earlier(next, c.usableAt)
	}
	return next
}

// secondGap parts the tries once the round trip is known.
func secondGap(rtt time.Duration) time.Duration { return min(max(minGap, rtt/4), maxGap) }

// Handle takes a datagram that a socket received, and reports whether it was
// meant for this Classifier. An answer counts however late it comes.
func (c *Classifier) Handle(now time.Time, socket int, from netip.AddrPort, data []byte) bool {
	m, ok := decode(data)
	if !ok || m.Type != stun.BindingSuccess && m.Type != stun.BindingError {
		return false
	}
	for _, p := range c.probes {
		sent, ok := p.sentAt(m.TransactionID)
		if !ok || p.socket != socket {
			continue
		}
		if !p.answered() {
			p.take(m, from)
			if p.answered() {
				c.learn(now, max(now.Sub(sent), time.Microsecond), p, m)
			}
		}
		return true
	}
	return false
}

// learn draws the consequences of a probe's first answer.
func (c *Classifier) learn(now time.Time, rtt time.Duration, p *probe, m *stun.Message) {
	if c.rtt == 0 {
		c.rtt = rtt
		// Three tries at the mapping; a firewall that hides the alternate port
		// must not hold up the first packet.
		c.usableAt, c.overdue = now.Add(rtt+3*secondGap(rtt)), false
		if !c.cfg.AddressesOnly {
			c.secondRound(m, c.translated(p))
		}
	}
	c.rtt = min(c.rtt, rtt)
	for _, ladder := range [][]*probe{c.hops, c.distances} {
		if i := slices.Index(ladder, p); i >= 0 {
			for _, higher := range ladder[i:] {
				higher.cancel()
			}
		}
	}
}

func (c *Classifier) translated(p *probe) bool {
	return !slices.Contains(c.cfg.Local, p.mapped.Addr())
}

func (c *Classifier) secondRound(answer *stun.Message, behindNAT bool) {
	server, spare := c.cfg.Server, c.cfg.Sockets
	for ttl := minTTL; behindNAT && ttl <= maxDistance; ttl++ {
		c.distances = append(c.distances, c.ask(probe{socket: spare, to: server, ttl: ttl, tries: distanceTries}))
	}
	other, ok := alternate(answer, server)
	if !ok {
		return
	}
	sameAddress := netip.AddrPortFrom(server.Addr(), other.Port())
	changed := func(socket int, flags byte, origin netip.AddrPort) probe {
		return probe{socket: socket, to: server, hasChange: true, change: flags, origin: origin}
	}

	c.unchanged = c.ask(changed(filteringSocket, 0, server))
	c.fromOtherPort = c.ask(changed(filteringSocket, changePort, sameAddress))
	if other != sameAddress {
		c.fromElsewhere = c.ask(changed(filteringSocket, changeAddress|changePort, other))
		c.otherAddress = c.ask(probe{socket: mappingSocket, to: netip.AddrPortFrom(other.Addr(), server.Port())})
	}
	c.otherPort = c.ask(probe{socket: mappingSocket, to: other})

	// An answer from the alternate port gets in only if the opener passed every
	// NAT. One that does not spoils the socket, so each TTL has its own.
	for ttl := minTTL; behindNAT && ttl <= maxHops; ttl++ {
		spare++
		p := changed(spare, changePort, sameAddress)
		p.opener = Packet{Socket: spare, To: sameAddress, Data: opener(), TTL: ttl}
		c.hops = append(c.hops, c.ask(p))
	}
}

// Result returns what is known so far.
func (c *Classifier) Result() Classification {
	r := Classification{
		Answered: c.rtt > 0,
		RTT:      c.rtt,
		distance: lowestTTL(c.distances),
		Done:     !slices.ContainsFunc(c.probes, (*probe).pending),
	}
	for _, p := range c.addresses {
		r.Mapped = append(r.Mapped, p.mapped)
		r.NAT = r.NAT || p.answered() && c.translated(p)
	}
	r.Mapping, r.Filtering = c.mapping(), c.filtering()
	if r.Answered && !r.NAT {
		r.Mapping = EndpointIndependent
	}
	// Where any port gets in, the test of the hops proves nothing.
	if !c.fromOtherPort.answered() {
		r.Hops = lowestTTL(c.hops)
	}

	mapped := r.Mapping != Unknown || !c.otherAddress.pending() && !c.otherPort.pending()
	addressed := !slices.ContainsFunc(c.addresses, (*probe).pending)
	r.Usable = r.Done || addressed && (mapped || c.overdue) || !r.Answered && c.overdue
	return r
}

func (c *Classifier) mapping() Behaviour {
	if c.otherPort == nil || !c.addresses[mappingSocket].answered() {
		return Unknown
	}
	first := c.addresses[mappingSocket].mapped
	switch {
	case c.otherAddress == nil:
		// With one address, only a dependence on the port shows.
		if c.otherPort.answered() && c.otherPort.mapped != first {
			return AddressAndPortDependent
		}
		return Unknown
	case c.otherAddress.mapped == first, c.otherPort.mapped == first:
		return EndpointIndependent
	case !c.otherAddress.answered() || !c.otherPort.answered():
		return Unknown
	case c.otherAddress.mapped == c.otherPort.mapped:
		return AddressDependent
	default:
		return AddressAndPortDependent
	}
}

func (c *Classifier) filtering() Behaviour {
	// Silence is the NAT's doing only if the server is known to take
	// CHANGE-REQUEST, and its alternate to work.
	trusted := c.unchanged.answered() && c.otherPort.answered()
	switch {
	case c.fromElsewhere.answered():
		return EndpointIndependent
	case trusted && c.fromElsewhere.silent() && c.fromOtherPort.answered():
		return AddressDependent
	case trusted && c.fromOtherPort.silent():
		return AddressAndPortDependent
	default:
		return Unknown
	}
}

func lowestTTL(ladder []*probe) int {
	if i := slices.IndexFunc(ladder, (*probe).answered); i >= 0 {
		return minTTL + i
	}
	return 0
}
