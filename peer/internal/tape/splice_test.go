package tape

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/peer/internal/stream"
)

const lecture = 40 * time.Second

// holes draws what a node misses: stretches of all lanes, and single packets.
func holes(t *rapid.T) func(Packet) bool {
	var tests []func(Packet) bool
	for range rapid.IntRange(0, 3).Draw(t, "stretches") {
		from := time.Duration(rapid.IntRange(-5000, 40_000).Draw(t, "from")) * time.Millisecond
		tests = append(tests, between(from, from+time.Duration(rapid.IntRange(100, 25_000).Draw(t, "for"))*time.Millisecond))
	}
	singles := rapid.SliceOfN(rapid.IntRange(1, 400), 0, 10).Draw(t, "singles")
	return func(p Packet) bool {
		return slices.Contains(singles, int(p.ID)) || slices.ContainsFunc(tests, func(in func(Packet) bool) bool { return in(p) })
	}
}

func drawClock(t *rapid.T) time.Duration {
	return time.Duration(rapid.IntRange(-1200, 1200).Draw(t, "clock")) * time.Millisecond
}

// Weaving is tried without a disk, which would make this slow.
func TestWeavingWithAWholeCopyGivesTheBroadcast(t *testing.T) {
	all := broadcast(lecture)
	property.Check(t, func(t *rapid.T) {
		own := heard(all, drawClock(t), holes(t))
		partial, whole := heard(all, drawClock(t), holes(t)), heard(all, drawClock(t), nil)
		for _, other := range [][]Packet{partial, whole} {
			for _, slot := range rapid.Permutation([]Slot{-1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10}).Draw(t, "order") {
				slot += SlotOf(epoch)
				offered := slices.DeleteFunc(slices.Clone(other), func(p Packet) bool { return p.At < slot.Start()-3000 || p.At > slot.Start()+7000 })
				for i := range offered {
					offered[i].foreign = true
				}
				own = weaveLanes(own, offered, func(p *Packet) bool { return SlotOf(p.At) == slot })
				last := map[stream.Lane]Packet{}
				for i, p := range own {
					if before, ok := last[p.Lane]; ok && p.At < before.At {
						t.Fatalf("time runs backward at packet %d", p.ID)
					}
					own[i].foreign, last[p.Lane] = false, p
				}
			}
		}
		wantLanes(t, own, heard(all, 0, nil))
	})
}

func TestTwoCopiesWithHolesMakeOneWithout(t *testing.T) {
	all, r := broadcast(lecture), span(lecture)
	early := record(t, newStore(t.TempDir(), 1<<30), heard(all, -800*time.Millisecond, between(22*time.Second, lecture)))
	late := record(t, newStore(t.TempDir(), 1<<30), heard(all, 800*time.Millisecond, between(0, 21*time.Second)))
	dish := record(t, newStore(t.TempDir(), 1<<30), heard(all, 0, nil))
	absent := newStore(t.TempDir(), 1<<30)
	fetched := mend(t, absent, late, r) + mend(t, absent, early, r)
	wantLanes(t, readAll(t, absent, r), heard(all, 0, nil))

	size := 0
	for _, p := range all {
		size += len(p.Data) + len(p.Stuffing)
	}
	if fetched != size {
		t.Errorf("%d bytes were fetched for %d", fetched, size)
	}
	shape := func(s *Store) uint64 {
		shape, err := s.Shape(r)
		check(t, err)
		return shape
	}
	if shape(absent) != shape(dish) || shape(early) == shape(dish) || shape(late) == shape(dish) {
		t.Error("the shapes do not tell whole copies from others")
	}
	if v := absent.Survey(r); v.Holes || len(v.Whole) != 1 || v.Packets != int64(len(all)) {
		t.Errorf("the survey is %+v", v)
	}
}

// The host has packet 3 alone of a long stretch. The first holder lacks just that one, and its clock is behind.
func TestAPacketThatNoNamePlacesEndsInItsPlace(t *testing.T) {
	all, r := broadcast(lecture), span(lecture)
	for name, misses := range map[string]func(Packet) bool{
		"before a long run":  func(p Packet) bool { return p.ID == 3 },
		"before a short run": func(p Packet) bool { return p.ID == 3 || p.ID > 9 },
	} {
		t.Run(name, func(t *testing.T) {
			host := record(t, newStore(t.TempDir(), 1<<30), heard(all, 0, func(p Packet) bool { return p.ID < 300 && p.ID != 3 }))
			mend(t, host, record(t, newStore(t.TempDir(), 1<<30), heard(all, -time.Second, misses)), r)
			mend(t, host, record(t, newStore(t.TempDir(), 1<<30), heard(all, 0, nil)), r)
			wantLanes(t, readAll(t, host, r), heard(all, 0, nil))
		})
	}
}

func TestAHoleThatBothHaveCostsNoPacket(t *testing.T) {
	all, r, fade := broadcast(lecture), span(lecture), between(10*time.Second, 19*time.Second)
	host := record(t, newStore(t.TempDir(), 1<<30), heard(all, 700*time.Millisecond, fade))
	dish := record(t, newStore(t.TempDir(), 1<<30), heard(all, 0, fade))
	mine, _ := host.Shape(r)
	theirs, _ := dish.Shape(r)
	if fetched := mend(t, host, dish, r); fetched != 0 || mine != theirs || !host.Survey(r).Holes {
		t.Errorf("fetched %d bytes, with the shapes %x and %x", fetched, mine, theirs)
	}
	wantLanes(t, readAll(t, host, r), heard(all, 0, fade))
}

func TestSoundAloneIsNotWhole(t *testing.T) {
	all, r := broadcast(lecture), span(lecture)
	host := record(t, newStore(t.TempDir(), 1<<30), heard(all, 0, func(p Packet) bool { return p.Lane == 0 && p.ID > 100 }))
	if v := host.Survey(r); !v.Holes || v.Whole[0].Last > epoch.Add(12*time.Second) {
		t.Errorf("the survey is %+v", v)
	}
	mend(t, host, record(t, newStore(t.TempDir(), 1<<30), heard(all, 300*time.Millisecond, nil)), r)
	wantLanes(t, readAll(t, host, r), heard(all, 0, nil))
}

func TestStandInsGiveWayToTheTruePackets(t *testing.T) {
	all, r := broadcast(lecture), span(lecture)
	for _, narrow := range []func(Packet) bool{between(9*time.Second, 30*time.Second), between(0, lecture)} {
		thinned, after := heard(all, 800*time.Millisecond, nil), false
		for i := range thinned {
			switch p := &thinned[i]; {
			case p.Lane != 0:
			case narrow(all[i]):
				p.ID, p.Flags, p.Data, after = p.ID+1000, p.Flags|Thinned|StandIn, p.Data[:5], true
			case after:
				p.Flags, after = p.Flags|Thinned, false
			}
		}
		host, other := record(t, newStore(t.TempDir(), 1<<30), thinned), newStore(t.TempDir(), 1<<30)
		mend(t, other, host, r)
		if slices.ContainsFunc(readAll(t, other, r), func(p Packet) bool { return p.ID > 1000 }) {
			t.Error("a stand-in was passed on")
		}
		mend(t, host, record(t, newStore(t.TempDir(), 1<<30), heard(all, 0, nil)), r)
		wantLanes(t, readAll(t, host, r), heard(all, 0, nil))
	}
}

func TestACopyWithOtherNamesOnlyFillsHoles(t *testing.T) {
	all, r := broadcast(lecture), span(lecture)
	renamed := heard(all, 0, nil)
	for i := range renamed {
		renamed[i].ID += 1000
	}
	host := record(t, newStore(t.TempDir(), 1<<30), heard(all, 0, between(10*time.Second, 20*time.Second)))
	mend(t, host, record(t, newStore(t.TempDir(), 1<<30), renamed), r)
	got := readAll(t, host, r)
	for _, p := range got {
		if inHole := p.At > epoch+9_600 && p.At < epoch+20_300; p.ID > 1000 && !inHole && p.At < epoch+39_700 {
			t.Fatalf("packet %d was put among ours", p.ID)
		}
	}
	if len(got) < len(all) || len(got) > len(all)+60 { // each join may repeat as much as clocks can differ
		t.Errorf("there are %d packets for %d", len(got), len(all))
	}
}

func TestMalformedListsAreRefused(t *testing.T) {
	slot := SlotOf(epoch) + 1
	excerpt, err := record(t, newStore(t.TempDir(), 1<<30), heard(broadcast(12*time.Second), 0, nil)).Excerpt(testLabel.Tape, slot)
	check(t, err)
	size, _ := ListSize(excerpt)
	if _, err := ParseOffer(Name{Stream: "art"}, slot, excerpt[:size]); err == nil {
		t.Error("another stream's packets were taken")
	}
	host := newStore(t.TempDir(), 1<<30)
	property.Check(t, func(t *rapid.T) {
		list := slices.Clone(excerpt[:size-rapid.IntRange(0, 30).Draw(t, "cut")])
		list[rapid.IntRange(0, len(list)-1).Draw(t, "at")] ^= rapid.Byte().Draw(t, "bits")
		if offer, err := ParseOffer(testLabel.Tape, slot, list); err == nil {
			_, err = host.Lacking(offer)
			check(t, err)
			if host.Splice(offer, nil, 0) == nil && len(offer.wanted) > 0 {
				t.Fatal("packets were stored without their bytes")
			}
		}
	})
}
