package causalmesh

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	pb "causalmesh.io/client/internal/cachepb"
)

// A node opens every token of every call, so more than this are joined first, once for all callers.
const maxTokensSent = 32

// A Session is one line of cause and effect. Each call sees all that the session had read or written
// when the call began, and the causes of that, on any node. Concurrent calls run side by side.
//
// Canceling a write does not take it back: once it is sent, it fails with [ErrOutcomeUnknown].
type Session struct {
	client *Client
	state  *sessionState
}

type sessionState struct {
	joining turnstile

	mutex    sync.Mutex
	tokens   tokens
	lastSlot int
}

func newSessionState() *sessionState {
	return &sessionState{joining: make(turnstile, 1), lastSlot: noSlot}
}

// A turnstile has room for one, and is a lock that a caller can stop waiting for.
type turnstile chan struct{}

func (t turnstile) enter(ctx context.Context, timeout time.Duration) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
	case <-time.After(timeout):
	}
	return inContext(ctx, errorf(ErrDeadlineExceeded, "no node answered an earlier call of the session in time"))
}

func (t turnstile) leave() { <-t }

// Export returns the session as URL-safe text, for [Client.Resume] in any process and language. It is
// empty if the session has made no call. After overlapping calls or a join, it asks a node.
func (s *Session) Export(ctx context.Context) (string, error) {
	held, sent, err := s.tokensToSend(ctx)
	if err != nil || len(held) <= 1 {
		return strings.Join(held, ""), err
	}
	return s.joinOnNode(ctx, held, sent)
}

// Fork returns a separate session that starts from all that this one has seen.
func (s *Session) Fork() *Session {
	fork := s.client.Session()
	fork.state.lastSlot, _ = s.LastSlot()
	fork.Join(s)
	return fork
}

// Join makes this session see all that other has seen so far. It makes no call.
func (s *Session) Join(other *Session) { s.add(other.held()) }

// JoinToken is like [Session.Join], for what [Client.Resume] takes.
func (s *Session) JoinToken(tokens string) error {
	var checked []string
	for token := range strings.SplitSeq(tokens, ",") {
		if token = strings.TrimSpace(token); token == "" {
			continue
		}
		if err := checkToken(token); err != nil {
			return err
		}
		// Adding a token scans those held, so a list from outside must not be long.
		if checked = append(checked, token); len(checked) > maxJoined {
			return errorf(ErrDamagedToken, "the list has more than 1,024 tokens: join them into a session a part at a time")
		}
	}
	s.add(checked)
	return nil
}

// LastSlot returns the slot of the node that answered last, if any has.
func (s *Session) LastSlot() (slot int, ok bool) {
	s.state.mutex.Lock()
	defer s.state.mutex.Unlock()
	return s.state.lastSlot, s.state.lastSlot != noSlot
}

// WithRouting returns a handle on the same session that routes its calls this way.
func (s *Session) WithRouting(routing Routing) *Session {
	return &Session{s.client.WithRouting(routing), s.state}
}

// WithTimeout returns a handle on the same session with another [Config.Timeout].
func (s *Session) WithTimeout(timeout time.Duration) *Session {
	return &Session{s.client.WithTimeout(timeout), s.state}
}

func (s *Session) held() []string {
	s.state.mutex.Lock()
	defer s.state.mutex.Unlock()
	return slices.Clone(s.state.tokens.held)
}

func (s *Session) add(tokens []string) {
	s.state.mutex.Lock()
	defer s.state.mutex.Unlock()
	s.state.tokens.add(tokens...)
}

func (s *Session) oldestTokens() ([]string, mark) {
	s.state.mutex.Lock()
	defer s.state.mutex.Unlock()
	return s.state.tokens.oldest()
}

// call puts the session's tokens in the field of the call that tokens points to, and makes it.
func (s *Session) call(ctx context.Context, call *pb.Call, tokens *[]string) (*pb.Answer, error) {
	held, sent, err := s.tokensToSend(ctx)
	if err != nil {
		return nil, err
	}
	*tokens = held
	return s.exchange(ctx, call, sent)
}

func (s *Session) exchange(ctx context.Context, call *pb.Call, sent mark) (*pb.Answer, error) {
	lastSlot, _ := s.LastSlot()
	answer, slot, failure := s.client.call(ctx, call, lastSlot)
	if failure != nil {
		return nil, inContext(ctx, failure)
	}
	token := tokenOf(answer, call)
	if checkToken(token) != nil {
		cause := fmt.Sprintf("the answer of the node in slot %d does not fit the call", slot)
		if isRead(call) {
			return nil, &Error{Code: ErrProtocol, Message: cause}
		}
		return nil, outcomeUnknown(cause)
	}
	s.state.mutex.Lock()
	defer s.state.mutex.Unlock()
	s.state.lastSlot = slot
	if sent != keepTokens {
		s.state.tokens.replace(sent, token)
	}
	return answer, nil
}

// tokenOf is empty if the answer does not fit the call.
func tokenOf(answer *pb.Answer, call *pb.Call) string {
	switch request := call.Request.(type) {
	case *pb.Call_Get:
		return answer.GetGet().GetToken()
	case *pb.Call_GetMany:
		if len(answer.GetGetMany().GetItems()) != len(request.GetMany.Keys) {
			return ""
		}
		return answer.GetGetMany().GetToken()
	case *pb.Call_Update:
		return answer.GetUpdate().GetToken()
	}
	return answer.GetWrite().GetToken()
}

func (s *Session) tokensToSend(ctx context.Context) ([]string, mark, error) {
	if held, sent := s.oldestTokens(); len(held) <= maxTokensSent {
		return held, sent, nil
	}
	if err := s.state.joining.enter(ctx, s.client.timeout); err != nil {
		return nil, 0, err
	}
	defer s.state.joining.leave()
	ctx, cancel := context.WithTimeout(ctx, s.client.timeout)
	defer cancel()
	// The callers that add tokens queue up behind this one, so their number falls.
	for {
		held, sent := s.oldestTokens()
		if len(held) <= maxTokensSent {
			return held, sent, nil
		}
		if _, err := s.joinOnNode(ctx, held, sent); err != nil {
			return nil, 0, err
		}
	}
}

func (s *Session) joinOnNode(ctx context.Context, held []string, sent mark) (string, error) {
	answer, err := s.exchange(ctx, &pb.Call{Request: &pb.Call_GetMany{GetMany: &pb.GetManyRequest{Tokens: held}}}, sent)
	return answer.GetGetMany().GetToken(), err
}
