package witness

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pion/stun/v2"

	"charms/nat"
	"charms/protocol"
)

var (
	server = nat.Server{Primary: netip.MustParseAddrPort("192.0.2.1:3478"), Alternate: netip.MustParseAddrPort("192.0.2.1:3479")}
	client = netip.MustParseAddrPort("198.51.100.7:4000")
)

func TestATokenProvesOneAddressToOneOverlayForAWhile(t *testing.T) {
	signer, now := NewSigner([]byte("key")), time.Date(2026, 3, 2, 9, 15, 0, 0, time.UTC)
	plain := stun.MustBuild(stun.BindingRequest, stun.TransactionID).Raw
	request := AskToken(plain)
	reply, _ := server.Answer(request, client, server.Primary)
	signed := signer.Sign(request, reply, client.Addr(), now)
	if Token(reply) != nil || len(signed)-len(reply) != len(request)-len(plain) || Token(signer.Sign(plain, reply, client.Addr(), now)) != nil {
		t.Error("a token came unasked, or was longer than the wish for it")
	}
	proof := protocol.Proof{Addr: client.Addr(), Token: Token(signed)}
	for name, c := range map[string]struct {
		signer Signer
		proof  protocol.Proof
		after  time.Duration
		holds  bool
	}{
		"at once":         {signer, proof, 0, true},
		"after a restart": {NewSigner([]byte("key")), proof, period, true},
		"too late":        {signer, proof, 2 * period, false},
		"another overlay": {NewSigner([]byte("other")), proof, 0, false},
		"another address": {signer, protocol.Proof{Addr: client.Addr().Next(), Token: proof.Token}, 0, false},
		"no token":        {signer, protocol.Proof{Addr: client.Addr()}, 0, false},
	} {
		if got := c.signer.Proven([]protocol.Proof{c.proof}, now.Add(c.after)); (len(got) == 1) != c.holds {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestACallGoesOnlyToTheAskersOwnAddress(t *testing.T) {
	call := NewCall(5000)
	reply, to := CallBack(call.Request(), client.Addr())
	if !call.AnsweredBy(reply) || NewCall(5000).AnsweredBy(reply) || to != netip.AddrPortFrom(client.Addr(), 5000) || len(reply) > len(call.Request()) {
		t.Errorf("got %x for %v", reply, to)
	}
	if reply, _ := CallBack(NewCall(53).Request(), client.Addr()); reply != nil {
		t.Error("a service's port was called")
	}
	if old, _ := server.Answer(call.Request(), client, server.Primary); call.AnsweredBy(old) {
		t.Error("the answer of a server that makes no calls passed for one")
	}
}
