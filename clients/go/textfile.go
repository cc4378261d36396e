package causalmesh

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const maxFileBytes = 4 << 20

// readText reads UTF-8 or UTF-16, with or without a byte-order mark, and ends all lines with "\n".
// No error repeats what the file holds.
func readText(path string) (string, *Error) {
	file, err := os.Open(path)
	if err != nil {
		return "", errorf(ErrConfig, "cannot %v", err)
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return "", errorf(ErrConfig, "cannot %v", err)
	}
	if len(raw) > maxFileBytes {
		return "", errorf(ErrConfig, "%s is larger than 4 MiB: check that it is the right file", path)
	}
	text := string(raw)
	if order := utf16Order(raw); order != nil {
		units := make([]uint16, len(raw)/2)
		for i := range units {
			units[i] = order.Uint16(raw[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	if !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return "", errorf(ErrConfig, "%s is not UTF-8 or UTF-16 text: save it as UTF-8", path)
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(text, "\ufeff")), nil
}

func utf16Order(raw []byte) binary.ByteOrder {
	switch {
	case len(raw) == 0 || len(raw)%2 != 0:
		return nil
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}) || raw[0] == 0:
		return binary.BigEndian
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}) || raw[1] == 0:
		return binary.LittleEndian
	}
	return nil
}
