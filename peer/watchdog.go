package peer

import (
	"context"

	"charms/internal/watchdog"
)

// watchForHangs has the service manager's watchdog, if there is one, try the parts that every stream needs.
func (n *node) watchForHangs(ctx context.Context) error {
	watchdog.Watch(ctx, "the peer's control side", func() { _ = n.await(ctx, func() bool { return true }) })
	watchdog.Watch(ctx, "the relay engine", func() { n.engine.Standings() })
	watchdog.Watch(ctx, "the mesh", func() { n.mesh.Sync(ctx) })
	return nil
}
