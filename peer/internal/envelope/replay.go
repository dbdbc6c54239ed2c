package envelope

// replayWords sizes the window at about 8,000 datagrams. The five sockets of a
// link are read independently, so one may fall a whole buffer behind another.
const replayWords = 128

// replayWindow remembers which of the latest counts have arrived.
type replayWindow struct {
	next uint64 // above every count seen
	bits [replayWords]uint64
}

func (w *replayWindow) fresh(count uint64) bool {
	if count >= w.next {
		return true
	}
	if (w.next-1)/64-count/64 >= replayWords {
		return false
	}
	return w.bits[count/64%replayWords]&(1<<(count%64)) == 0
}

func (w *replayWindow) mark(count uint64) {
	if count >= w.next {
		from := (w.next + 63) / 64 // the first word that holds nothing yet
		for word := from; word <= count/64 && word < from+replayWords; word++ {
			w.bits[word%replayWords] = 0
		}
		w.next = count + 1
	}
	w.bits[count/64%replayWords] |= 1 << (count % 64)
}
