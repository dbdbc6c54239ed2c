package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"charms/peer"
)

func TestAnUnusableStateFileStopsNoStreamAndIsRefusedUntouched(t *testing.T) {
	for says, text := range map[string]string{
		"is damaged":    `{"version": 1, "cookie": "ab`,
		"newer version": `{"version": 2, "identity": {}}`,
	} {
		inWorld(t, 1, thin, func(w *world) {
			w.broadcast()
			w.relayer("dish", behindNAT)
			room := w.host("room", behindNAT)
			w.plays(room, 5*time.Second)
			path := filepath.Join(room.config.StateDir, "state.json")
			w.must(os.WriteFile(path, []byte(text), 0o600))
			time.Sleep(15 * time.Second)
			w.whole(room, 60*time.Millisecond)

			w.must(room.stop())
			err := peer.Run(w.ctx, room.config) // with its invite, which must not replace the file
			if err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), says) {
				w.Errorf("got %v, want the file's name and %q", err, says)
			}
			if after, _ := os.ReadFile(path); string(after) != text {
				w.Errorf("%s became %s", text, after)
			}
		})
	}
}
