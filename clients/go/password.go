package causalmesh

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"unicode"

	"google.golang.org/grpc/metadata"
)

const (
	// During a rotation a node may get the new password after this client does, so the last few
	// that the file held are still offered.
	rememberedPasswords = 2
	maxPasswordLines    = 16
)

// A password is empty if there is none.
type password string

func (p password) attach(ctx context.Context) context.Context {
	// The caller's own outgoing metadata is meant for other services, and is replaced.
	headers := metadata.MD{}
	if p != "" {
		headers.Set("authorization", "Bearer "+string(p))
	}
	return metadata.NewOutgoingContext(ctx, headers)
}

type passwords struct {
	text, file string

	mutex sync.Mutex
	// Newest first, and never empty.
	known []password
}

func newPasswords(config Config) (*passwords, *Error) {
	p := &passwords{text: config.Password, file: config.PasswordFile}
	var failure *Error
	p.known, failure = p.read()
	return p, failure
}

// candidates returns what to try, in order. It reads the file, and bears with one being replaced.
func (p *passwords) candidates() []password {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	current, failure := p.read()
	if failure != nil {
		slog.Warn("keeping the last CausalMesh password", "error", failure)
		return p.known
	}
	former := slices.DeleteFunc(slices.Clone(p.known), func(old password) bool { return slices.Contains(current, old) })
	p.known = append(current, former[:min(len(former), rememberedPasswords)]...)
	return p.known
}

func (p *passwords) read() ([]password, *Error) {
	lines := []string{p.text}
	if p.file != "" {
		text, failure := readText(p.file)
		if failure != nil {
			return nil, failure
		}
		lines = slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return strings.TrimSpace(line) == "" })
		if len(lines) == 0 || len(lines) > maxPasswordLines {
			return nil, errorf(ErrConfig, "%s has %d lines: give a file with 1 to %d passwords", p.file, len(lines), maxPasswordLines)
		}
	}
	var found []password
	for _, line := range lines {
		line = strings.TrimSpace(line)
		if strings.ContainsFunc(line, func(r rune) bool { return r > unicode.MaxASCII || unicode.IsControl(r) }) {
			return nil, errorf(ErrConfig, "the password has a character that gRPC cannot send: use printable ASCII")
		}
		found = append(found, password(line))
	}
	return found, nil
}
