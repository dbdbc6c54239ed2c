package store

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/protocol"
)

func TestJoinRefusals(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		host := invite(t, s, Invite{Role: protocol.RoleHost})
		revoked := invite(t, s, Invite{Role: protocol.RoleHost})
		ok(t, s.RevokeInvite(t.Context(), tester, 2))
		refused(t, s.RevokeInvite(t.Context(), tester, 99), ErrNotFound, "no invite 99")
		expired := invite(t, s, Invite{Role: protocol.RoleHost, Expires: time.Now().Add(-time.Minute)})
		once := invite(t, s, Invite{Role: protocol.RoleHost, MaxUses: 1})
		_, cookie := join(t, s, protocol.Hello{Secret: once})
		banned, bannedCookie := join(t, s, protocol.Hello{Secret: host})
		ok(t, s.RevokeNode(t.Context(), tester, banned.ID))

		for _, c := range []struct {
			hello protocol.Hello
			kind  error
			words string
		}{
			{protocol.Hello{}, ErrBadSecret, "--join"},
			{protocol.Hello{Secret: "guess\x00"}, ErrBadSecret, "does not know"},
			{protocol.Hello{Secret: cookie}, ErrBadSecret, "does not know"},
			{protocol.Hello{Secret: revoked}, ErrBadSecret, "revoked"},
			{protocol.Hello{Secret: expired}, ErrBadSecret, "expired"},
			{protocol.Hello{Secret: once}, ErrBadSecret, "used up"},
			{protocol.Hello{Cookie: host}, ErrBadCookie, "cookie"},
			{protocol.Hello{Cookie: bannedCookie, Secret: host}, ErrRevoked, "revoked"},
			{protocol.Hello{Secret: host, Role: protocol.RoleRelayer}, ErrForbidden, "--role relayer"},
			{protocol.Hello{Secret: host, Role: protocol.RoleLastResort}, ErrForbidden, "last-resort"},
			{protocol.Hello{Cookie: cookie, Role: protocol.RoleRelayer}, ErrForbidden, "--role relayer"},
			{protocol.Hello{Cookie: cookie, Secret: host, Role: protocol.RoleProbe}, ErrForbidden, "--role probe"},
		} {
			_, _, err := s.Join(t.Context(), c.hello, somewhere)
			refused(t, err, c.kind, c.words)
		}
		expect(t, s, "SELECT uses FROM v_invites ORDER BY id", "1", "0", "0", "1")

		// A node outlives its invite, and an unknown cookie yields to a good secret.
		if n, fresh := join(t, s, protocol.Hello{Cookie: cookie, Secret: once}); n.ID != 1 || fresh != "" {
			t.Errorf("the cookie names node %d, and a new one was given: %t", n.ID, fresh != "")
		}
		if n, fresh := join(t, s, protocol.Hello{Cookie: "stale", Secret: host}); n.ID != 3 || fresh == "" {
			t.Errorf("a stale cookie gave node %d", n.ID)
		}
	})
}

func TestWiderInviteReplacesRights(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		art := []protocol.StreamName{"art"}
		hostOfArt := invite(t, s, Invite{Role: protocol.RoleHost, Streams: art})
		hostOfAll := invite(t, s, Invite{Role: protocol.RoleHost})
		relayerOfArt := invite(t, s, Invite{Role: protocol.RoleRelayer, Streams: art})
		_, cookie := join(t, s, protocol.Hello{Secret: hostOfArt})
		for _, step := range []struct {
			secret protocol.Secret
			role   protocol.NodeRole
			want   string
		}{
			{hostOfAll, protocol.RoleHost, "host|NULL"},
			{hostOfArt, protocol.RoleHost, "host|NULL"},
			{relayerOfArt, protocol.RoleRelayer, `relayer|["art"]`},
			{relayerOfArt, protocol.RoleRelayer, `relayer|["art"]`},
			{hostOfAll, protocol.RoleHost, `relayer|["art"]`},
		} {
			join(t, s, protocol.Hello{Cookie: cookie, Secret: step.secret, Role: step.role})
			expect(t, s, "SELECT role, streams FROM v_nodes", step.want)
		}
		expect(t, s, "SELECT uses FROM v_invites", "1", "1", "1")
	})
}

func TestNames(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		secret := invite(t, s, Invite{Role: protocol.RoleHost})
		long := strings.Repeat("é", protocol.MaxNameLength)
		var cookies []protocol.Secret
		for _, c := range [][2]string{
			{"Room", "Room"}, {"room", "room-2"}, {"room-4", "room-4"}, {"room", "room-4-2"}, {"", "host-5"},
			{"'; DROP TABLE nodes; --", "'; DROP TABLE nodes; --"}, {" a\x00\x1b[2J\xff\n", "a  [2J\uFFFD"},
			{long + "more", long}, {long, long[:len(long)-4] + "-9"},
		} {
			n, cookie := join(t, s, protocol.Hello{Secret: secret, Name: c[0]})
			if cookies = append(cookies, cookie); n.Name != c[1] || must(s.NodeByName(t.Context(), strings.ToUpper(c[1]))).ID != n.ID {
				t.Errorf("the wish %q gave %q, want %q", c[0], n.Name, c[1])
			}
		}
		rejoin := func(wish, want string) {
			t.Helper()
			if n, _ := join(t, s, protocol.Hello{Cookie: cookies[1], Name: wish}); n.Name != want {
				t.Errorf("the wish %q gave %q, want %q", wish, n.Name, want)
			}
		}
		rejoin("room", "room-2")
		rejoin("", "room-2")
		rejoin("lab", "lab")
		refused(t, s.RenameNode(t.Context(), tester, 2, "ROOM"), ErrConflict, "another node")
		refused(t, s.RenameNode(t.Context(), tester, 99, "x"), ErrNotFound, "no node 99")
		ok(t, s.RenameNode(t.Context(), tester, 2, "library"))
		rejoin("attic", "library")
	})
}

func TestCrowdCannotOverdrawAnInvite(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, o Options) {
		secret := invite(t, s, Invite{Role: protocol.RoleHost, MaxUses: 150})
		servers := []*Store{s, open(t, o)}
		var crowd sync.WaitGroup
		for i := range 200 {
			crowd.Go(func() {
				err := ErrBusy
				for errors.Is(err, ErrBusy) {
					_, _, err = servers[i%2].Join(t.Context(), protocol.Hello{Secret: secret, Name: "pc"}, somewhere)
				}
				if err != nil {
					refused(t, err, ErrBadSecret, "used up")
				}
			})
		}
		crowd.Wait()
		expect(t, s, "SELECT count(*), count(DISTINCT name), (SELECT uses FROM v_invites) FROM v_nodes", "150|150|150")
		expect(t, s, "SELECT count(*) FROM v_events WHERE kind = 'admitted'", "150")
	})
}

func TestSecretsAreNotStored(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		c := fillSample(t, s)
		for _, name := range keptTables {
			_, rows := table(t, s.reader, "SELECT * FROM "+name)
			for _, secret := range []protocol.Secret{c.Invite, c.Cookie, c.Token} {
				if strings.Contains(strings.Join(rows, ""), string(secret)) {
					t.Errorf("%s holds a secret", name)
				}
			}
		}
	})
}

func BenchmarkThousandJoins(b *testing.B) {
	for name, options := range engines {
		b.Run(name, func(b *testing.B) {
			s := open(b, options(b))
			secret := invite(b, s, Invite{Role: protocol.RoleHost})
			for b.Loop() {
				var crowd sync.WaitGroup
				for range 1000 {
					crowd.Go(func() {
						if _, _, err := s.Join(b.Context(), protocol.Hello{Secret: secret, Name: "pc"}, somewhere); err != nil {
							b.Error(err)
						}
					})
				}
				crowd.Wait()
			}
		})
	}
}
