package textfile

import (
	"fmt"
	"unicode/utf16"

	"golang.org/x/sys/windows"
)

// Local returns the code page in which this machine's Notepad saves "ANSI".
func Local() CodePage {
	const utf8Page = 65001
	page := windows.GetACP()
	if page == 1252 || page == utf8Page {
		return western
	}
	return CodePage{Name: fmt.Sprintf("this system's code page %d", page), decode: func(legacy string) string {
		from, to := []byte(legacy), make([]uint16, len(legacy))
		n, err := windows.MultiByteToWideChar(page, 0, &from[0], int32(len(from)), &to[0], int32(len(to)))
		if err != nil {
			return western.decode(legacy)
		}
		return string(utf16.Decode(to[:n]))
	}}
}
