package sdp

import (
	"net/netip"
	"strings"
	"testing"
)

func TestCopiesAndParityAreNoTracks(t *testing.T) {
	session, err := Parse([]byte(`a=group:DUP one two
m=video 5004 RTP/AVP 33
c=IN IP4 239.1.1.1
a=mid:one
m=video 5004 RTP/AVP 33
c=IN IP4 239.1.1.2
a=mid:two
m=application 6000 RTP/AVP 96
c=IN IP4 239.1.1.1
a=rtpmap:96 1d-interleaved-parityfec/90000
m=audio 5010 RTP/AVP 14
c=IN IP4 239.1.1.1
a=mid:three
a=lang:pt-BR`))
	if err != nil || len(session.Inputs) != 2 {
		t.Fatalf("got %+v, %v", session, err)
	}
	if in := session.Inputs[0]; len(in.Copies) != 1 || in.Copies[0].Addr.String() != "239.1.1.2:5004" || len(in.Parity) != 1 || in.Parity[0].Addr.Port() != 6000 {
		t.Errorf("got %+v", in)
	}
	if written := string(Write(session.Media, netip.AddrPort{}, 1)); !strings.Contains(written, "RTP/AVP 14\r\na=lang:pt-BR\r\n") {
		t.Errorf("wrote %s", written)
	}
}

func TestATrackWithItsOwnParityIsNotTakenForAnothers(t *testing.T) {
	session, err := Parse([]byte("c=IN IP4 239.1.1.1\nm=video 5004 RTP/AVP 33\nm=audio 5010 RTP/AVP 14 96\na=rtpmap:96 parityfec/90000"))
	if err != nil || len(session.Inputs) != 2 || len(session.Inputs[0].Parity) > 0 {
		t.Errorf("got %+v, %v", session, err)
	}
}
