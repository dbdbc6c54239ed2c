package sequence

import "charms/peer/internal/mpeg"

const (
	tsSize   = mpeg.PacketSize
	syncByte = mpeg.SyncByte
	nullPID  = 0x1fff
)

// inPhase reports whether packets begin at phase and every 188 bytes after it.
func inPhase(data []byte, phase int) bool {
	for i := phase; i < len(data); i += tsSize {
		// A packet has a payload or an adaptation field.
		if data[i] != syncByte || i+3 < len(data) && data[i+3]&0x30 == 0 {
			return false
		}
	}
	return phase < len(data)
}

// findPhase returns where the first packet of data begins.
func findPhase(data []byte) (int, bool) {
	for phase := range min(tsSize, len(data)) {
		if inPhase(data, phase) {
			return phase, true
		}
	}
	return 0, false
}

// mostlyInPhase forgives a few damaged packets. It holds too where no packet begins in data.
func mostlyInPhase(data []byte, phase int) bool {
	balance := 0
	for i := phase; i < len(data); i += tsSize {
		if data[i] == syncByte {
			balance++
		} else {
			balance--
		}
	}
	return balance > 0 || phase >= len(data)
}
