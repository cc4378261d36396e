package causalmesh

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func TestAddressesAreReadAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]string{
		"cache":                      "cache:7400",
		" \"Cache.prod.svc:80\"\r\n": "cache.prod.svc:80",
		"10.0.0.1:7410":              "10.0.0.1:7410",
		"::1":                        "[::1]:7400",
		"[fd00:0::1]":                "[fd00::1]:7400",
		"http://[::1]:7410/":         "[::1]:7410",
		"https://cache":              "cache:443",
		"grpcs://cache":              "cache:7400",
	} {
		if got, _, failure := parseAddress(text); failure != nil || got.String() != want {
			t.Errorf("%q gives %v, %v; want %s", text, got, failure, want)
		}
	}
	for _, text := range []string{"", "7400", ":7400", "cache:", "cache:70000", "a b", "a/b", "[a]:1"} {
		if got, _, failure := parseAddress(text); failure == nil {
			t.Errorf("%q gives %v; want an error", text, got)
		}
	}
}

func TestNoPasswordIsRepeated(t *testing.T) {
	for _, config := range []Config{{Address: "https://:hunter2,more@localhost"}, {Password: "hunter2\nmore"}} {
		_, err := New(config)
		var log strings.Builder
		slog.New(slog.NewJSONHandler(&log, nil)).Info("starting", "config", config)
		if text := fmt.Sprintf("%v %+v %#v %s", err, config, config, &log); !errors.Is(err, ErrConfig) || strings.Contains(text, "hunter2") {
			t.Error(text)
		}
	}
}

func TestAPasswordFileIsReadInEveryCommonEncodingAndOutlastsItsReplacement(t *testing.T) {
	path := filepath.Join(t.TempDir(), "password")
	write := func(content []byte) {
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var source *passwords
	for _, text := range []string{"a\nb", "\ufeffa\r\nb\r\n", "a \r\rb\n\n"} {
		little, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(text)))
		big, _ := binary.Append(nil, binary.BigEndian, utf16.Encode([]rune(text)))
		for _, content := range [][]byte{[]byte(text), little, big} {
			write(content)
			var failure *Error
			if source, failure = newPasswords(Config{PasswordFile: path}); failure != nil || !slices.Equal(source.known, []password{"a", "b"}) {
				t.Fatalf("%q gives %q, %v", content, source.known, failure)
			}
		}
	}
	for _, content := range []string{"c", "", "n\xe9"} {
		write([]byte(content))
		if got := source.candidates(); !slices.Equal(got, []password{"c", "a", "b"}) {
			t.Errorf("after %q the candidates are %q", content, got)
		}
	}
}
