package bwprobe

import (
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"
)

var ticket = []byte("0123456789abcdef0123456789abcdef")

func sealed(ticket []byte, kind byte) []byte {
	return newCodec(ticket).seal(make([]byte, minSize), header{kind: kind, run: 7, train: 1})
}

func TestServerAnswersOnlyItsTickets(t *testing.T) {
	var s Server
	now, query := time.Now(), sealed(ticket, kindQuery)
	answers := func(packet []byte, after time.Duration) bool { return s.Handle(packet, now.Add(after)) != nil }
	if answers(query, 0) {
		t.Error("answered before admitting")
	}
	s.Admit(ticket, now.Add(time.Minute))
	s.Admit(nil, now.Add(time.Minute))
	if reply := s.Handle(query, now); !IsPacket(query) || isReply(query) || !IsPacket(reply) || !isReply(reply) || answers(reply, 0) {
		t.Errorf("the answer is %x", reply)
	}
	for i := range headerSize {
		query[i] ^= 1
		if answers(query, 0) {
			t.Errorf("answered with byte %d changed", i)
		}
		query[i] ^= 1
	}
	if answers(sealed(nil, kindQuery), 0) || answers(sealed([]byte("other"), kindQuery), 0) || answers(query[:reportSize], 0) {
		t.Error("answered a stranger, or a query no longer than the answer")
	}
	if answers(query, time.Minute+1) {
		t.Error("answered too late")
	}
}

func TestServerIsBounded(t *testing.T) {
	var s Server
	now := time.Now()
	for i := range maxTickets + 10 {
		s.Admit(binary.AppendUvarint(nil, uint64(i)), now.Add(time.Second))
	}
	s.Admit(ticket, now.Add(time.Minute))
	if len(s.turns) != maxTickets || s.Handle(sealed(ticket, kindQuery), now) == nil {
		t.Errorf("%d tickets, and the newest may be missing", len(s.turns))
	}
}

func TestMeasuringAgainstAServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var server Server
		var sender *Sender
		server.Admit(ticket, time.Now().Add(time.Minute))
		sender = NewSender(Config{Ticket: ticket, Max: 5e6}, func(packet []byte) error {
			sender.Handle(server.Handle(packet, time.Now()))
			return nil
		})
		if got, err := sender.Run(t.Context()); err != nil || got.Total != 5e6 || !got.Capped {
			t.Errorf("%+v, %v", got, err)
		}
	})
}

// FuzzReceiver also signs each packet, as a node that has joined could.
func FuzzReceiver(f *testing.F) {
	for _, kind := range []byte{kindProbe, kindQuery, kindReport, kindEnough} {
		f.Add(sealed(ticket, kind), int64(time.Second))
	}
	f.Fuzz(func(t *testing.T, packet []byte, gap int64) {
		var s Server
		at := time.Unix(0, 0)
		s.Admit(ticket, at.Add(time.Hour))
		sender := NewSender(Config{Ticket: ticket}, nil)
		for range 2 * queuedRun {
			sender.Handle(packet)
			if reply := s.Handle(packet, at); reply != nil && len(reply) >= len(packet) {
				t.Errorf("%d bytes answered %d", len(reply), len(packet))
			}
			if at = at.Add(time.Duration(gap)); len(packet) >= headerSize {
				packet = append([]byte(nil), packet...)
				copy(packet[1:], sender.codec.id[:])
				copy(packet[tagAt:], sender.codec.tag(packet))
			}
		}
	})
}

// FuzzSearch lets the receiver report anything at all.
func FuzzSearch(f *testing.F) {
	var steep report
	for i := range steep.groups {
		steep.groups[i] = group{received: 3, sent: time.Duration(i) * ms, delay: time.Duration(i) * ms}
	}
	body := make([]byte, reportSize-headerSize)
	f.Add(body, int64(0))
	steep.encode(body)
	f.Add(body, int64(5e6))
	f.Fuzz(func(t *testing.T, reports []byte, last int64) {
		config := Config{Max: defaultMax, Last: Rate(last)}
		s := newSearch(config)
		for p, more := s.next(); more; p, more = s.next() {
			if shape := p.shape(OverheadIPv4); p.rate < slowest || p.rate > config.Max || shape.groupTime > longestGroup<<maxStretch {
				t.Fatalf("planned %+v as %+v", p, shape)
			}
			body := make([]byte, reportSize-headerSize)
			if n := copy(body, reports); n < len(reports) {
				reports = reports[n:]
			}
			var got report
			got.decode(body)
			sent := departures{rate: p.rate, groups: maxGroups}
			for i := range sent.packets {
				sent.packets[i] = 3
			}
			s.add(observe(p, sent, got))
		}
		if r := s.result(); r.Available < 0 || r.Available > config.Max {
			t.Errorf("%+v", r)
		}
	})
}
