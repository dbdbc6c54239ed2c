package service

import (
	"os"
	"runtime/debug"
	"sync"
)

// logFile is a log that keeps at most two files of a size, and takes the trace of a crash too.
type logFile struct {
	path  string
	limit int64

	mu   sync.Mutex
	file *os.File
	size int64
}

func (l *logFile) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil && l.size >= l.limit {
		l.close()
		_ = os.Rename(l.path, l.path+".old") // while a viewer holds the file, it grows on
	}
	if l.file == nil {
		if err := l.open(); err != nil {
			return 0, err
		}
	}
	n, err := l.file.Write(line)
	l.size += int64(n)
	return n, err
}

func (l *logFile) open() error {
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	l.file, l.size = file, 0
	if info, err := file.Stat(); err == nil {
		l.size = info.Size()
	}
	return debug.SetCrashOutput(file, debug.CrashOptions{})
}

// close lets go of the runtime's copy too, since Windows renames no file that is open.
func (l *logFile) close() {
	_ = debug.SetCrashOutput(nil, debug.CrashOptions{}) // cannot fail
	_ = l.file.Close()
	l.file = nil
}
