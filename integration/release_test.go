package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"charms/internal/testenv"
)

func TestALaterCommitMakesANewerPackage(t *testing.T) {
	git, bash, dpkg := testenv.Program(t, "git"), testenv.Program(t, "bash"), testenv.Program(t, "dpkg")
	script, err := filepath.Abs("../.release/version")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	run := func(program string, args ...string) string {
		t.Helper()
		command := exec.CommandContext(t.Context(), program, args...)
		// Neither the user's settings nor a GIT_DIR from a hook may reach this repository.
		command.Dir, command.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "GIT_CONFIG_NOSYSTEM=1"}
		out, err := command.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", command, err, out)
		}
		return strings.TrimSpace(string(out))
	}

	run(git, "init")
	older := "0.0.0"
	for _, tag := range []string{"", "", "", "v1.0.0-rc1", "", "v1.0.0", "", "", "v1.0.1"} {
		run(git, "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "--allow-empty", "-m", "A change")
		if tag != "" {
			run(git, "tag", tag)
		}
		version := run(bash, script)
		if tag != "" && "v"+version != tag {
			t.Errorf("the tag %s gives the version %s", tag, version)
		}
		// nfpm spells a pre-release in Debian's way.
		newer := strings.Replace(version, "-", "~", 1)
		run(dpkg, "--compare-versions", older, "lt", newer)
		older = newer
	}
}

// Without this, "sudo charms-server restore" leaves a database that the service cannot open.
func TestEachServiceIsGivenWhatRootLeftInItsFolder(t *testing.T) {
	for _, service := range []string{"charms-server", "charms-relayer", "charms-host"} {
		setting := func(key string) string { return unitSetting(t, service, key) }
		want := "--from=root " + setting("User") + ": /var/lib/" + setting("StateDirectory")
		if got := setting("ExecStartPre"); !strings.Contains(got, "+/bin/chown ") || !strings.HasSuffix(got, want) {
			t.Errorf("%s starts with %q, want root's chown %s", service, got, want)
		}
	}
}
