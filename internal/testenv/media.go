package testenv

import (
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
)

// Media programs come in parts, and distributions leave different ones out.

// GStreamer returns the path of gst-launch-1.0, if it has all the elements.
func GStreamer(tb testing.TB, elements ...string) string {
	tb.Helper()
	launch, inspect := Program(tb, "gst-launch-1.0"), Program(tb, "gst-inspect-1.0")
	for _, element := range elements {
		if exec.Command(inspect, "--exists", element).Run() != nil {
			Missing(tb, "GStreamer's element "+element)
		}
	}
	return launch
}

// FFmpeg returns the path of ffmpeg, if it has the encoders and protocols that
// the arguments name. They may be a whole command line, or just "-c:v libx264".
func FFmpeg(tb testing.TB, args ...string) string {
	tb.Helper()
	program := Program(tb, "ffmpeg")
	need := func(kind, name string) {
		tb.Helper()
		if !slices.Contains(listed(program, "-hide_banner", "-"+kind+"s"), name) {
			Missing(tb, "ffmpeg's "+kind+" "+name)
		}
	}
	words := strings.Fields(strings.Join(args, " "))
	for i, word := range words {
		if scheme, _, ok := strings.Cut(word, "://"); ok && slices.Contains([]string{"srt", "rist", "rtmp", "https"}, scheme) {
			need("protocol", scheme)
		}
		option, _, _ := strings.Cut(word, ":")
		if slices.Contains([]string{"-c", "-codec", "-vcodec", "-acodec"}, option) && i+1 < len(words) && words[i+1] != "copy" {
			need("encoder", words[i+1])
		}
	}
	return program
}

// VLC returns the path of cvlc, if it has all the modules, by the names that "vlc --list" gives.
func VLC(tb testing.TB, modules ...string) string {
	tb.Helper()
	program := Program(tb, "cvlc")
	installed := listedBy(program, func() *exec.Cmd { return Unprivileged(exec.Command(program, "--ignore-config", "--list")) })
	for _, module := range modules {
		if !slices.Contains(installed, module) {
			Missing(tb, "VLC's module "+module)
		}
	}
	return program
}

// lists holds a func() []string for each list that a program has been asked for.
var lists sync.Map

func listed(program string, args ...string) []string {
	return listedBy(program+" "+strings.Join(args, " "), func() *exec.Cmd { return exec.Command(program, args...) })
}

// listedBy returns the words that a command prints, and runs it only once.
func listedBy(key string, command func() *exec.Cmd) []string {
	list, _ := lists.LoadOrStore(key, sync.OnceValue(func() []string {
		output, _ := command().Output() // a program that fails has no parts
		return strings.Fields(string(output))
	}))
	return list.(func() []string)()
}
