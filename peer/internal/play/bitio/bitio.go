// Package bitio reads and writes the bit fields of codecs' headers, the highest bit first.
package bitio

import "math/bits"

// Reader gives zeros once its data has run out, so that a parser checks Short only at its end.
type Reader struct {
	Data []byte
	// At counts the bits that have been read.
	At int
}

// Short reports whether more was read than there is.
func (r *Reader) Short() bool { return r.At > 8*len(r.Data) }

// Bits reads up to 31 bits.
func (r *Reader) Bits(n int) int {
	value := 0
	for ; n > 0; n, r.At = n-1, r.At+1 {
		value <<= 1
		if r.At < 8*len(r.Data) {
			value |= int(r.Data[r.At/8] >> (7 - r.At%8) & 1)
		}
	}
	return value
}

// Flag reads one bit.
func (r *Reader) Flag() bool { return r.Bits(1) == 1 }

// Golomb reads an unsigned Exp-Golomb number.
func (r *Reader) Golomb() int {
	zeros := 0
	for zeros < 30 && !r.Flag() {
		zeros++
	}
	return 1<<zeros - 1 + r.Bits(zeros)
}

// Bytes reads whole bytes from any bit on. It returns nil if there are fewer.
func (r *Reader) Bytes(n int) []byte {
	if r.At+8*n > 8*len(r.Data) {
		r.At += 8 * n
		return nil
	}
	if r.At%8 == 0 {
		r.At += 8 * n
		return r.Data[r.At/8-n : r.At/8]
	}
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(r.Bits(8))
	}
	return data
}

// Writer pads its last byte with zeros.
type Writer struct {
	Data []byte
	at   int
}

// Bits writes the lowest n bits of a value.
func (w *Writer) Bits(value, n int) {
	for n--; n >= 0; n, w.at = n-1, w.at+1 {
		if w.at%8 == 0 {
			w.Data = append(w.Data, 0)
		}
		w.Data[w.at/8] |= byte(value>>n&1) << (7 - w.at%8)
	}
}

// Golomb writes an unsigned Exp-Golomb number. A signed 0 is written the same way.
func (w *Writer) Golomb(value int) { w.Bits(value+1, 2*bits.Len(uint(value+1))-1) }
