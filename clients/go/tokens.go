package causalmesh

import (
	"slices"
	"strings"
)

const (
	// The most that a node joins in one call.
	maxJoined = 1024
	// Several times the largest that a node makes. maxJoined of these fit in one message.
	maxTokenBytes = 16 << 10
)

// tokens are what a session holds. Only a node can join them, so calls that overlap leave several.
// A reply's token covers those that its request sent, and replaces just those.
type tokens struct {
	// Oldest first.
	held []string
	// How many were replaced, which is the serial number of held[0].
	replaced int
}

// A request sent every token that was held and has a serial number below its mark.
type mark int

// keepTokens is the mark of a call whose reply leaves the session as it is.
const keepTokens mark = -1

func (t *tokens) add(more ...string) {
	for _, token := range more {
		if !slices.Contains(t.held, token) {
			t.held = append(t.held, token)
		}
	}
}

// oldest returns as many as a node joins in one call.
func (t *tokens) oldest() ([]string, mark) {
	count := min(len(t.held), maxJoined)
	return slices.Clone(t.held[:count]), mark(t.replaced + count)
}

func (t *tokens) replace(sent mark, reply string) {
	if covered := int(sent) - t.replaced; covered > 0 {
		t.held, t.replaced = slices.Delete(t.held, 0, covered), int(sent)
	}
	t.add(reply)
}

// checkToken checks what can be told without opening it, so that it is safe in a header or message.
func checkToken(token string) error {
	isUnsafe := func(r rune) bool {
		return !('a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || strings.ContainsRune("-._~", r))
	}
	if token == "" || len(token) > maxTokenBytes || strings.ContainsFunc(token, isUnsafe) {
		return errorf(ErrDamagedToken, "the session token is damaged: pass it on unchanged, or start a new session")
	}
	return nil
}
