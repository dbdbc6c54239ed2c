package certify

import (
	"crypto/tls"
	"encoding/pem"
	"slices"
)

// directoryBlock is the type of the PEM block that names the authority.
const directoryBlock = "ACME DIRECTORY"

// issued is a certificate with its key, and the URL of the authority that it came from.
type issued struct {
	tls.Certificate
	directory string
}

// issuedText is how one is stored: as one text, so that its parts always belong together. The key is PEM already.
func issuedText(directory string, key []byte, chain [][]byte) []byte {
	text := slices.Concat(pem.EncodeToMemory(&pem.Block{Type: directoryBlock, Bytes: []byte(directory)}), key)
	for _, der := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return text
}

func parseIssued(text []byte) (*issued, error) {
	certificate, err := tls.X509KeyPair(text, text)
	if err != nil {
		return nil, err
	}
	c := &issued{Certificate: certificate}
	if first, _ := pem.Decode(text); first.Type == directoryBlock {
		c.directory = string(first.Bytes)
	}
	return c, nil
}
