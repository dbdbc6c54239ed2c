package control

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"

	"charms/internal/statedir"
	"charms/protocol"
)

// firstJoinFile holds a server's fingerprint, a space, and the cookie made up for it.
const firstJoinFile = "first-join"

// FirstJoin makes a node's first Hello safe to repeat. The node shows a cookie
// of its own making beside the invite's secret, and the server answers the same
// pair with the same node. So a Welcome that is lost spends no second use of the invite.
type FirstJoin struct {
	// Dir is the node's state folder.
	Dir string

	cookie protocol.Secret
}

// Cookie returns the made-up cookie for the server of this run. It lasts over
// restarts until Done, or until another server is asked. If the disk refuses,
// it lasts for this run, and saving the real cookie reports the trouble.
func (f *FirstJoin) Cookie(server protocol.Fingerprint) protocol.Secret {
	if f.cookie != "" {
		return f.cookie
	}
	path, prefix := filepath.Join(f.Dir, firstJoinFile), server.String()+" "
	saved, _ := os.ReadFile(path)
	cookie, found := strings.CutPrefix(string(saved), prefix)
	if fresh := rand.Text(); !found || len(cookie) != len(fresh) {
		cookie = fresh
		_ = statedir.WriteFile(path, []byte(prefix+cookie))
	}
	f.cookie = protocol.Secret(cookie)
	return f.cookie
}

// Done is called once the real cookie is on disk. It may run beside Cookie.
func (f *FirstJoin) Done() { _ = os.Remove(filepath.Join(f.Dir, firstJoinFile)) }
