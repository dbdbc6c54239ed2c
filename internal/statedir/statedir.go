// Package statedir looks after the folders in which the programs keep what
// must outlive them: where they are, who may read them, and who is using them.
package statedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

const lockName = "lock"

// ErrLocked means that another program is using the folder.
var ErrLocked = errors.New("another CHARMS program is using it")

// Default returns the system's usual folder for a program's data, such as
// ~/.local/state/charms-peer. It does not create it.
func Default(program string) (string, error) {
	base, err := userStateDir()
	if err != nil {
		return "", fmt.Errorf("cannot tell where %s should keep its data (%w): name a folder", program, err)
	}
	return filepath.Join(base, program), nil
}

func userStateDir() (string, error) {
	switch runtime.GOOS {
	case "windows":
		// The local folder: an identity must not roam to other machines.
		return os.UserCacheDir()
	case "darwin":
		return os.UserConfigDir()
	}
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return dir, nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state"), err
}

// Create makes a folder that only its owner can open. A folder that exists is
// left as it is, since it may be shared; WriteFile protects each file too.
func Create(dir string) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		err = restrict(dir)
	}
	if err != nil {
		return fmt.Errorf("cannot create the folder %s: %w", dir, explain(err))
	}
	return nil
}

// Lock is the sole use of a folder. The system lets go of it when the program
// ends, however that happens.
type Lock struct{ file *os.File }

// Acquire creates the folder if need be, and locks it without waiting.
func Acquire(dir string) (*Lock, error) {
	if err := Create(dir); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot use the folder %s: %w", dir, explain(err))
	}
	if err := lock(file); err != nil {
		_ = file.Close()
		if errors.Is(err, ErrLocked) {
			return nil, fmt.Errorf("cannot use the folder %s: %w; stop that one, or give this one a folder of its own", dir, err)
		}
		return nil, fmt.Errorf("cannot lock the folder %s (%w): choose one on a local disk", dir, err)
	}
	return &Lock{file}, nil
}

// Close lets go of the folder.
func (l *Lock) Close() error { return l.file.Close() }

// WriteFile replaces a file with one that only its owner can read. After a
// crash or an error, the file is either all old or all new.
func WriteFile(path string, data []byte) error {
	if err := replace(path, data); err != nil {
		return fmt.Errorf("cannot save %s: %w", path, explain(err))
	}
	return nil
}

func replace(path string, data []byte) error {
	dir := filepath.Dir(path)
	temp, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	if err = restrict(temp.Name()); err == nil {
		_, err = temp.Write(data)
	}
	if err == nil {
		err = temp.Sync()
	}
	if closeErr := temp.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		return err
	}
	if err := os.Rename(temp.Name(), path); err != nil {
		return err
	}
	syncDir(dir)
	return nil
}

// syncDir makes a rename last. Not every system can, and the data is whole either way.
func syncDir(dir string) {
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
}

// explain drops the path, which the caller gives, and adds what to try.
func explain(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	switch {
	case diskFull(err):
		return fmt.Errorf("%w; free some space on that disk", err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; run as the folder's owner, or choose another folder", err)
	}
	return err
}
