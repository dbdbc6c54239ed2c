package store

import (
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"charms/internal/testenv/postgres"
)

func TestConfigErrorsNameTheirCauseAndNoPassword(t *testing.T) {
	for url, want := range map[string]string{
		"postgres://u:hunter2@127.0.0.1/db?sslmode=verify-full&sslrootcert=/no/such.pem": "/no/such.pem",
		"postgres://u:hunter2@127.0.0.1/db?sslmode=strict":                               "sslmode is invalid",
		"postgres://u:hunter2@127.0.0.1/db?connect_timeout=soon":                         "connect_timeout",
		"postgres://u@127.0.0.1/db?password=hunter2&target_session_attrs=best":           "target_session_attrs",
		"postgres://u:hunter2%zz@127.0.0.1/db":                                           "percent-encoded",
		"postgres://u:x@hunter2@127.0.0.1/db":                                            "percent-encoded",
		"postgres://u:x@hunter2/y@127.0.0.1/db":                                          "percent-encoded",
		"postgres://u:12/hunter2@127.0.0.1/db":                                           "percent-encoded",
		"postgres://u:hunter2/x@127.0.0.1/db":                                            "percent-encoded",
	} {
		if _, err := postgresConfig(url); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%s: got %v, want %q", url, err, want)
		}
	}
}

func TestStandbyAndTransactionPoolerGiveNoLead(t *testing.T) {
	t.Parallel()
	c := postgres.NewCluster(t)
	primary := c.Primary()
	joinAll(t, open(t, Options{URL: c.URL("charms", primary), Create: true}), "room")

	standby := open(t, Options{URL: c.URL("charms", c.Standby(primary))})
	expect(t, standby, "SELECT name FROM v_nodes", "room")
	refused(t, standby.RevokeNode(t.Context(), tester, 1), ErrNoAnswer, "no primary")
	if _, _, err := standby.tryToLead(t.Context()); !errors.Is(err, errNotPrimary) {
		t.Errorf("on a standby: %v", err)
	}

	// Two clients in turn get the same session, and both would be granted its lock.
	config := must(postgresConfig(c.URL("charms", c.Pooler(primary, "transaction"))))
	var leases []lease
	for _, mark := range []string{"first", "second"} {
		conn := must(pgx.ConnectConfig(t.Context(), withSettings(config, map[string]string{"charms.lease": mark})))
		defer hangUp(t.Context(), conn.PgConn())
		leases = append(leases, lease{conn, newPrimaries(config), mark})
	}
	if _, err := leases[0].await(t.Context()); !errors.Is(err, errPooled) {
		t.Errorf("through a pooler in transaction mode: %v", err)
	}
}

// An admin's grants and own views must outlast an upgrade.
func TestUpgradeKeepsWhatWasBuiltOnTheViews(t *testing.T) {
	t.Parallel()
	o := postgresOptions(t)
	old := must(openPostgres(t.Context(), o.URL))
	defer old.close()
	ok(t, old.migrateTo(t.Context(), 1))
	must(old.writer.Exec(`GRANT SELECT ON v_nodes TO PUBLIC; CREATE VIEW mine AS SELECT name FROM v_nodes, v_schedule, v_bookings, v_sessions;
		INSERT INTO nodes (id, cookie_hash, name, name_key, wish, role, invite_id, joined_at) VALUES (1, 'x', 'dish', 'dish', '', 'relayer', 1, 0);
		INSERT INTO sightings (node_id, since, udp, nat) VALUES (1, 1772712000000, 1, 1);
		INSERT INTO schedule VALUES (1, 'Optics', '', 'physics', 0, 1, 0); INSERT INTO bookings VALUES (1, 1)`))
	s := open(t, o)
	expect(t, s, "SELECT name, last_contact, has_table_privilege('public', 'v_nodes', 'SELECT') FROM v_nodes", "dish|2026-03-05 12:00:00|true")
	expect(t, s, "SELECT title, booked_hosts, everyone, (SELECT count(*) FROM mine) FROM v_schedule", "Optics|1|0|0")
}
