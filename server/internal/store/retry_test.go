package store

import (
	"sync"
	"testing"

	"charms/protocol"
)

func TestARepeatedFirstHelloSpendsOneUse(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		hello := protocol.Hello{Secret: invite(t, s, Invite{Role: protocol.RoleHost, MaxUses: 1}), Cookie: "made up"}
		var cookies [20]protocol.Secret
		var tries sync.WaitGroup
		for i := range cookies {
			tries.Go(func() {
				var err error
				if _, cookies[i], err = s.Join(t.Context(), hello, somewhere); err != nil {
					t.Error(err)
				}
			})
		}
		tries.Wait()
		node, cookie := join(t, s, hello)
		for _, got := range cookies {
			if got != cookie {
				t.Fatal("two tries were given different cookies")
			}
		}
		if same, _ := join(t, s, protocol.Hello{Cookie: cookie}); same.ID != node.ID {
			t.Errorf("the cookie names node %d, not %d", same.ID, node.ID)
		}
		expect(t, s, "SELECT count(*), (SELECT uses FROM v_invites) FROM v_nodes", "1|1")

		// Neither half is enough alone, and the pair does not undo a revocation.
		ok(t, s.RevokeNode(t.Context(), tester, node.ID))
		for other, kind := range map[protocol.Hello]error{
			{Cookie: hello.Cookie}:                    ErrBadCookie,
			{Secret: hello.Secret, Cookie: "another"}: ErrBadSecret,
			{Secret: "another", Cookie: hello.Cookie}: ErrBadSecret,
			hello: ErrRevoked,
		} {
			_, _, err := s.Join(t.Context(), other, somewhere)
			refused(t, err, kind, "")
		}
	})
}
