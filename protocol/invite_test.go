package protocol

import (
	"errors"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

// inviteV1 is an invite as the first release prints it. Later ones must read it.
const inviteV1 = "charms://charms.example:7443+192.0.2.1:443+2001:db8::1:7443/Se-cr_et/" +
	"ab01000000000000000000000000000000000000000000000000000000000000"

func sampleInvite() Invite {
	return Invite{
		Servers:     []string{"charms.example:7443", "192.0.2.1:443", "[2001:db8::1]:7443"},
		Fingerprint: Fingerprint{0xab, 1},
		Secret:      "Se-cr_et",
	}
}

func TestInviteNeedsNoQuotes(t *testing.T) {
	if url := sampleInvite().URL(); url != inviteV1 || !regexp.MustCompile(`^[\w:/.+-]+$`).MatchString(url) {
		t.Errorf("got %s", url)
	}
}

func TestInviteAsPasted(t *testing.T) {
	for _, pasted := range []string{
		inviteV1,
		"  " + inviteV1 + "\r\n",
		`"` + inviteV1 + `"`,
		"'" + inviteV1 + "'",
		"“" + inviteV1 + "”.",
		"«\u00a0" + inviteV1 + "\u00a0»",
		"<" + inviteV1 + ">",
		"\ufeff" + inviteV1[:4] + "\u200b" + inviteV1[4:60] + "\r\n> " + inviteV1[60:],
		"Charms" + inviteV1[6:] + "/",
		inviteV1 + "?later=1",
		strings.Replace(inviteV1, "2001:db8::1", "[2001:db8::1]", 1),
	} {
		if got, err := ParseInvite(pasted); err != nil || !reflect.DeepEqual(got, sampleInvite()) {
			t.Errorf("%q: got %v, %v", pasted, got, err)
		}
	}
}

func TestBadInviteNamesTheCause(t *testing.T) {
	changed := func(old, to string) string { return strings.Replace(inviteV1, old, to, 1) }
	for text, cause := range map[string]string{
		`""`:                           "empty",
		changed("charms:", "https:"):   "does not begin",
		inviteV1[:len(inviteV1)-2]:     "cut short",
		inviteV1 + inviteV1:            "follows",
		changed("Se-cr_et", ""):        "secret is missing",
		changed(":443", ""):            "192.0.2.1",
		changed(":443", ":65536"):      "65536",
		changed("charms.ex", "a@b.ex"): "a@b",
		strings.Repeat(inviteV1, 40):   "too long",
	} {
		_, err := ParseInvite(text)
		if !errors.Is(err, errInvite) || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "Se-cr_et") {
			t.Errorf("%.80q: got %v, want %q", text, err, cause)
		}
	}
	for n := range len(inviteV1) {
		if _, err := ParseInvite(inviteV1[:n]); err == nil {
			t.Errorf("accepted the first %d bytes", n)
		}
	}
}

func FuzzParseInvite(f *testing.F) {
	f.Add(inviteV1)
	f.Add("“" + strings.Replace(inviteV1, "Se", "%2F\n", 1) + "”")
	f.Fuzz(func(t *testing.T, text string) {
		invite, err := ParseInvite(text)
		if err != nil || len(invite.URL()) > maxInviteLength {
			return
		}
		if again, err := ParseInvite(invite.URL()); err != nil || !reflect.DeepEqual(again, invite) {
			t.Fatalf("%v became %v, %v", invite, again, err)
		}
	})
}
