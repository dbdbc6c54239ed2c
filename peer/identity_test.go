package peer

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestAFailedSaveIsToldOnceAndMadeUpFor(t *testing.T) {
	inRig(t, func(r *rig) {
		n, path := r.node(), filepath.Join(r.config.StateDir, "state.json")
		r.must(os.MkdirAll(filepath.Join(path, "in the way"), 0o700))
		r.start(n)
		time.Sleep(time.Minute + time.Second)
		r.must(os.RemoveAll(path))
		time.Sleep(time.Minute)
		r.said(1, "state was not saved")
		r.said(1, "state has now been saved")
		if saved, err := os.ReadFile(path); !strings.Contains(string(saved), `"cookie": "cookie"`) {
			r.Errorf("saved %q, %v", saved, err)
		}
	})
}
