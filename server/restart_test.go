package server_test

import (
	"database/sql"
	"path/filepath"
	"testing"
	"time"

	"charms/internal/control"
	"charms/internal/simnet"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/store"
)

func TestWrongSecretsLockNoCookieOutAfterARestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		room := join(t, r.internet.Machine(simnet.SiteConfig{}), r.invite(protocol.RoleHost), "room")
		r.stop()
		r.running = start(t, r.config)
		for range guard.FreeGuesses {
			guesser := dial(t, room.options)
			guesser.Send(&protocol.Hello{Secret: "wrong"})
			guesser.expectRefusal(protocol.CodeBadSecret)
		}
		must(control.DialTunnel(t.Context(), room.options, room.hello.Cookie)).Close()
		room.again()
		guesser := dial(t, room.options)
		guesser.Send(&protocol.Hello{Cookie: "wrong", Secret: room.hello.Secret})
		guesser.expectRefusal(protocol.CodeBusy)
	})
}

func TestAKnownNodeConnectsToALockedDatabaseAndIsRenamedLater(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		room := r.join(protocol.RoleHost, "old")
		r.stop()
		shell := must(sql.Open("sqlite", filepath.Join(r.config.Data, store.FileName)+"?_txlock=immediate"))
		defer shell.Close()
		lock := must(shell.Begin())
		r.running = start(t, r.config)
		room.hello.Name = "new"
		for range 2 {
			if got := room.again().welcome.Name; got != "old" {
				t.Errorf("under the lock it is named %q", got)
			}
		}
		if err := lock.Rollback(); err != nil {
			t.Fatal(err)
		}
		if got := room.again().welcome.Name; got != "new" {
			t.Errorf("after the lock it is named %q", got)
		}
	})
}

func TestAnEndedStreamStaysEndedOverARestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		dish, room := r.join(protocol.RoleRelayer, "dish").describe(true, publishing), r.join(protocol.RoleHost, "room")
		time.Sleep(time.Second)
		other := must(store.Open(t.Context(), store.Options{Dir: r.config.Data}))
		defer other.Close()
		if err := other.EndStream(t.Context(), "test", lecture); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Second)
		r.stop()
		r.running = start(t, r.config)
		dish.again().describe(true, publishing)
		time.Sleep(time.Second)
		if got := await[*protocol.Waiting](room.again().describe(true, asking)); got.Reason != "an admin has ended the stream" {
			t.Errorf("the host was told %q", got.Reason)
		}
	})
}
