package netns

import (
	"bytes"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"charms/internal/testenv"
)

// wireQueue is the packets in flight each way: 700 ms at over 200 Mbit/s.
const wireQueue = 1 << 14

// Wire is what a site's link does to packets, in each direction.
type Wire struct {
	Delay time.Duration
	// Loss is a share, from 0 to 1.
	Loss float64
	// Burst is the mean number lost in a row; 0 makes losses independent.
	Burst int
}

// chance of losing the next packet, by a two-state (Gilbert) model.
func (w *Wire) chance(losing bool) float64 {
	switch {
	case w.Burst <= 1 || w.Loss <= 0 || w.Loss >= 1:
		return w.Loss
	case losing:
		return 1 - 1/float64(w.Burst)
	}
	return w.Loss / (1 - w.Loss) / float64(w.Burst)
}

// lay joins two namespaces by a pair of TUN devices and carries their packets
// in this process, since not every kernel has netem.
func (n *Internet) lay(wire *atomic.Pointer[Wire], seed uint64, a *Namespace, aName string, b *Namespace, bName string) {
	var carriers sync.WaitGroup
	n.tb.Cleanup(carriers.Wait)
	open := func(ns *Namespace, name string) *os.File {
		tun, err := inside(ns, func() (*os.File, error) { return openTUN(name) })
		if err != nil {
			testenv.Missing(n.tb, "/dev/net/tun ("+err.Error()+")")
		}
		n.tb.Cleanup(func() { _ = tun.Close() })
		ns.IP("link set " + name + " txqueuelen 10000")
		return tun
	}
	ends := [2]*os.File{open(a, aName), open(b, bName)}
	for i, from := range ends {
		flight := make(chan flying, wireQueue)
		carriers.Go(func() { takeOff(from, flight, wire, rand.New(rand.NewPCG(seed, uint64(i)))) })
		carriers.Go(func() { land(flight, ends[1-i]) })
	}
}

type flying struct {
	packet []byte
	due    time.Time
}

func takeOff(tun *os.File, flight chan<- flying, wire *atomic.Pointer[Wire], random *rand.Rand) {
	defer close(flight)
	buffer, losing := make([]byte, 1<<16), false
	for {
		n, err := tun.Read(buffer)
		if err != nil {
			return
		}
		w := wire.Load()
		if losing = random.Float64() < w.chance(losing); !losing {
			flight <- flying{bytes.Clone(buffer[:n]), time.Now().Add(w.Delay)}
		}
	}
}

func land(flight <-chan flying, tun *os.File) {
	for f := range flight {
		time.Sleep(time.Until(f.due))
		_, _ = tun.Write(f.packet) // lost, if the device is down
	}
}
