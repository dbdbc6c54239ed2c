package service

import (
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode/utf16"
	"unsafe"

	"golang.org/x/sys/windows"
)

const folderName = "CHARMS"

func findHome() (Home, error) {
	data, err := windows.KnownFolderPath(windows.FOLDERID_ProgramData, 0)
	return Home(filepath.Join(data, folderName)), err
}

// prepare makes the folder, for the system, administrators and the service
// alone. Any user may make folders in ProgramData, so one that a user owns is refused.
func (h Home) prepare() error {
	descriptor, err := windows.SecurityDescriptorFromString("O:BAD:P(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)(A;OICI;FA;;;" + accountSID() + ")")
	if err != nil {
		return err
	}
	path, err := windows.UTF16PtrFromString(string(h))
	if err != nil {
		return err
	}
	attributes := windows.SecurityAttributes{SecurityDescriptor: descriptor}
	attributes.Length = uint32(unsafe.Sizeof(attributes))
	if err = windows.CreateDirectory(path, &attributes); errors.Is(err, fs.ErrExist) {
		err = h.checkOwner()
	}
	if err != nil {
		return fmt.Errorf("cannot use %s: %w", h, err)
	}
	return nil
}

func (h Home) checkOwner() error {
	descriptor, err := windows.GetNamedSecurityInfo(string(h), windows.SE_FILE_OBJECT, windows.OWNER_SECURITY_INFORMATION)
	if err != nil {
		return err
	}
	owner, _, err := descriptor.Owner()
	if err == nil && !owner.IsWellKnown(windows.WinBuiltinAdministratorsSid) && !owner.IsWellKnown(windows.WinLocalSystemSid) {
		return errors.New("a user made that folder, and could change what the service does: move it away, and install again")
	}
	return err
}

// accountSID is the SID that Windows derives from a service's name. It cannot
// be looked up before the service exists.
func accountSID() string {
	name, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(strings.ToUpper(Name)))) // a slice of numbers
	sum, sid := sha1.Sum(name), "S-1-5-80"
	for i := 0; i < len(sum); i += 4 {
		sid += fmt.Sprint("-", binary.LittleEndian.Uint32(sum[i:]))
	}
	return sid
}

func installedProgram() (string, error) {
	programs, err := windows.KnownFolderPath(windows.FOLDERID_ProgramFiles, 0)
	return filepath.Join(programs, folderName, Name+".exe"), err
}

// copyProgram puts this program where the service can read it, and no user can replace it.
func copyProgram() (string, error) {
	to, err := installedProgram()
	if err != nil {
		return "", err
	}
	from, err := os.Executable()
	if err != nil || strings.EqualFold(from, to) {
		return to, err
	}
	program, err := os.ReadFile(from)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return "", err
	}
	return to, onceFree(func() error { return os.WriteFile(to, program, 0o755) })
}

// removeProgram leaves the file if that is what runs.
func removeProgram() {
	if path, err := installedProgram(); err == nil && onceFree(func() error { return os.Remove(path) }) == nil {
		_ = os.Remove(filepath.Dir(path))
	}
}

// onceFree retries a change to the program's file, which a service holds a moment longer than it runs.
func onceFree(change func() error) (err error) {
	for range 10 {
		if err = change(); err == nil {
			break
		}
		time.Sleep(200 * time.Millisecond)
	}
	return err
}
