package portal

import (
	"fmt"
	"strings"

	"github.com/skip2/go-qrcode"
)

// qrCode is drawn as an SVG path, with one unit for each of its Size by Size modules.
type qrCode struct {
	Size int
	Path string
}

func newQRCode(text string) (qrCode, error) {
	code, err := qrcode.New(text, qrcode.Medium)
	if err != nil {
		return qrCode{}, fmt.Errorf("the link does not fit a QR code: %w", err)
	}
	var path strings.Builder
	rows := code.Bitmap()
	for y, row := range rows {
		for x, dark := range row {
			if dark {
				fmt.Fprintf(&path, "M%d %dh1v1h-1z", x, y)
			}
		}
	}
	return qrCode{Size: len(rows), Path: path.String()}, nil
}
