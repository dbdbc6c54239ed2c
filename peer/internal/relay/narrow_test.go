package relay

import (
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/protocol"
)

func TestANarrowLinkKeepsTheSoundAndGetsTheRestBack(t *testing.T) {
	for name, link := range map[string]simnet.Link{
		"queue":      {Down: 1.4e6, Queue: 100 * ms},
		"deep queue": {Down: 1.4e6, Queue: 600 * ms},
		"policer":    {Down: 1.4e6, Queue: 10 * ms},
		"very":       {Down: 400e3, Queue: 100 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, 1, func(r *rig) {
				dish, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
				backup := r.dish(Config{})
				r.link(backup, host, protocol.Backup)
				time.Sleep(time.Second)
				link.Delay = 20 * ms
				host.site.SetLink(link)
				time.Sleep(6 * time.Second)
				v.reset()
				before := v.seen().next[1]
				cost := dish.cost(20 * time.Second)
				if got, sent := len(v.seen().delays[1]), int(v.seen().next[1]-before); got != sent || sent < 950 || cost*2e6 > float64(link.Down) {
					r.Errorf("%d of %d packets of sound came, for %.2f of the stream", got, sent, cost)
				}
				if s := host.standing(); s.Health != protocol.Narrow || s.Thinning != protocol.ThinSound || s.Rate < 2e6 || backup.load() > 0 {
					r.Errorf("the backup feeds %d; reported %+v", backup.load(), s.StreamReport)
				}
				host.site.SetLink(simnet.Link{Delay: 20 * ms})
				time.Sleep(12 * time.Second)
				v.reset()
				time.Sleep(3 * time.Second)
				if v.whole(60 * ms); v.delay(0, 100) > 60*ms || host.standing().Health != protocol.Healthy {
					r.Errorf("once freed, it is %v behind and %s", v.delay(0, 100), host.standing().Health)
				}
				wantCauses(r, host)
			})
		})
	}
}

func TestThinningEndsWhenTheStreamComesToFit(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		_, host, _ := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		host.site.SetLink(simnet.Link{Delay: 20 * ms, Down: 1.4e6})
		time.Sleep(8 * time.Second)
		r.locked(func() { r.encoder.rate = 200e3 })
		time.Sleep(15 * time.Second)
		if s := host.standing(); s.Health != protocol.Healthy || s.Thinning != "" {
			r.Errorf("reported %+v", s.StreamReport)
		}
	})
}

func TestAThinnedLinkIsNotProbedOffTheAir(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, host, _ := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		host.site.SetLink(simnet.Link{Delay: 20 * ms, Down: 1.4e6})
		time.Sleep(8 * time.Second)
		r.locked(func() { r.encoder.silent = true })
		time.Sleep(8 * time.Second)
		if cost := dish.cost(20 * time.Second); cost > 0.01 {
			r.Errorf("the dish still sends %.3f of the stream's rate", cost)
		}
	})
}

func TestAThinnedHostFailsOver(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, _, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		host.site.SetLink(simnet.Link{Delay: 20 * ms, Down: 600e3})
		time.Sleep(8 * time.Second)
		v.reset()
		before := v.seen().next[1]
		main.site.Unplug(true)
		time.Sleep(5 * time.Second)
		if got, sent := len(v.seen().delays[1]), int(v.seen().next[1]-before); got != sent || sent < 240 {
			r.Errorf("%d of %d packets of sound came", got, sent)
		}
		wantCauses(r, host, protocol.CauseSilence)
	})
}

func TestARelayerWithANarrowUplinkIsLeftRatherThanThinned(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, _, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		main.site.SetLink(simnet.Link{Up: 1.2e6})
		time.Sleep(10 * time.Second)
		v.whole(700 * ms)
		wantCauses(r, host, protocol.CauseDegraded)
	})
}

func TestAStallOfTheHostsOwnLinkFetchesLittleTwice(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, backup, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		began := time.Now()
		r.net.Tap(func(p *simnet.Packet) bool {
			left := 250*ms - time.Since(began)%(4*time.Second)
			if left <= 0 {
				return true
			}
			held := *p
			held.Data = append([]byte(nil), p.Data...)
			time.AfterFunc(left+(250*ms-left)/100, func() { r.net.Inject(held) })
			return false
		})
		before := backup.site.Counters().Sent
		cost := main.cost(19 * time.Second)
		cost += float64(backup.site.Counters().Sent-before) * 8 / 19 / 2e6
		v.whole(350 * ms)
		if wantCauses(r, host); cost > 1.22 {
			r.Errorf("fetched %.2fx", cost)
		}
	})
}
