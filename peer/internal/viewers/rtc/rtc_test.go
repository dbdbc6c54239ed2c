package rtc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/simnet"
	"charms/internal/testenv/rtctest"
	"charms/protocol"
)

// connect opens a channel between two machines. forge may change the browser's offer on its way.
func connect(t *testing.T, internet *simnet.Internet, peer, home *simnet.Machine, forge func(*protocol.WebRTC)) (*Channel, *rtctest.Browser, error) {
	t.Helper()
	server := rtctest.STUN(t, internet)
	endpoint, err := Listen(Config{Network: peer, Log: slog.Default(), STUN: func() netip.AddrPort { return server }})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(endpoint.Close)
	ctx, cancel := context.WithTimeout(t.Context(), 8*time.Second)
	defer cancel()
	browser, err := rtctest.New(ctx, home, netip.Addr{}, server)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(browser.Close)
	offer := browser.Offer
	if forge != nil {
		forge(&offer)
	}
	connected := make(chan error, 1)
	channel, err := endpoint.Accept(ctx, offer, func(answer protocol.WebRTC) {
		time.AfterFunc(100*time.Millisecond, func() { connected <- browser.Connect(ctx, answer) })
	})
	if err == nil {
		t.Cleanup(channel.Close)
	} else if len(endpoint.byUser)+len(endpoint.byAddr)+len(endpoint.checks) > 0 {
		t.Error("a browser that failed is still in the tables")
	}
	return channel, browser, errors.Join(err, <-connected)
}

func TestChannelOpensThroughNATs(t *testing.T) {
	for _, pair := range []struct{ peer, browser simnet.NAT }{
		{simnet.FullCone, simnet.Symmetric},
		{simnet.PortRestricted, simnet.PortRestricted},
		{simnet.LinuxRouter, simnet.LinuxRouter},
		{simnet.Restricted, simnet.Symmetric},
	} {
		t.Run(fmt.Sprint(pair.peer, "-", pair.browser), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				internet, link := simnet.New(1), simnet.Link{Delay: 10 * time.Millisecond}
				peer, home := simnet.SiteConfig{NAT: pair.peer, Link: link}, simnet.SiteConfig{NAT: pair.browser, Link: link}
				began := time.Now()
				channel, browser, err := connect(t, internet, internet.Machine(peer), internet.Machine(home), nil)
				if err != nil || time.Since(began) > time.Second {
					t.Fatalf("after %v: %v", time.Since(began), err)
				}
				_ = browser.Send([]byte("play"))
				if got, err := channel.Receive(); string(got) != "play" || channel.IsLocal() {
					t.Errorf("got %q, %v; local: %v", got, err, channel.IsLocal())
				}
			})
		})
	}
}

func TestBrowserOnTheLANStaysOffTheLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		school := internet.Site(simnet.SiteConfig{NAT: simnet.Symmetric})
		if channel, _, err := connect(t, internet, school.Machine(), school.Machine(), nil); err != nil || !channel.IsLocal() {
			t.Fatalf("no local channel: %v", err)
		}
	})
}

func TestOnlyTheBrowserOfTheOfferIsServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		other := func(offer *protocol.WebRTC) { offer.Certificate = make([]byte, 32) }
		if channel, _, _ := connect(t, internet, internet.Machine(simnet.SiteConfig{}), internet.Machine(simnet.SiteConfig{}), other); channel != nil {
			t.Error("a browser with another certificate was served")
		}
	})
}

// delays sends 25 pictures a second for a minute, and returns how long each took, sorted.
func delays(t *testing.T, link simnet.Link, rate int) []time.Duration {
	internet := simnet.New(1)
	channel, browser, err := connect(t, internet, internet.Machine(simnet.SiteConfig{}), internet.Machine(simnet.SiteConfig{Link: link}), nil)
	if err != nil {
		t.Fatal(err)
	}
	const pictures = 25 * 60
	began, done := time.Now(), make(chan struct{})
	go func() {
		defer close(done)
		for i := range pictures {
			picture := make([]byte, rate/8/30)
			if i%25 == 0 {
				picture = make([]byte, 6*len(picture))
			}
			binary.BigEndian.PutUint64(picture, uint64(time.Since(began)))
			_ = channel.Send(picture)
			time.Sleep(40 * time.Millisecond)
		}
	}()
	var took []time.Duration
	for range pictures {
		picture, err := browser.Receive()
		if err != nil {
			t.Fatal(err)
		}
		took = append(took, time.Since(began)-time.Duration(binary.BigEndian.Uint64(picture)))
	}
	<-done
	slices.Sort(took)
	return took
}

func TestRandomLossHoldsNoPictureUpForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		took := delays(t, simnet.Link{Delay: 20 * time.Millisecond, Loss: 0.02}, 2_000_000)
		median, high, worst := took[len(took)/2], took[len(took)*99/100], took[len(took)-1]
		t.Logf("median %v, 99th percentile %v, worst %v", median, high, worst)
		if high > 400*time.Millisecond || worst > 800*time.Millisecond {
			t.Error("pictures come later than a player can hide")
		}
	})
}
