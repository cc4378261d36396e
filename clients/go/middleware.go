package causalmesh

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"strings"
)

const (
	// SessionHeader holds a session's tokens. It may be repeated, and each may list several.
	SessionHeader = "CausalMesh-Session"
	// ErrorHeader says why [Client.Middleware] refused a request.
	ErrorHeader = "CausalMesh-Error"
)

type sessionKey struct{}

// NewContext returns a context that carries the session, for [Transport].
func NewContext(ctx context.Context, session *Session) context.Context {
	return context.WithValue(ctx, sessionKey{}, session)
}

// FromContext returns the session of [Client.Middleware] or [NewContext], or nil.
func FromContext(ctx context.Context) *Session {
	session, _ := ctx.Value(sessionKey{}).(*Session)
	return session
}

// JoinHeader joins every token in the header into the session.
func (s *Session) JoinHeader(header http.Header) error {
	return s.JoinToken(strings.Join(header.Values(SessionHeader), ","))
}

// SetHeader joins the tokens that the header holds already, and puts the session in their place.
// If the session has several tokens and no node can join them, it lists them all.
func (s *Session) SetHeader(ctx context.Context, header http.Header) error {
	if err := s.JoinHeader(header); err != nil {
		return err
	}
	tokens, err := s.Export(ctx)
	if err != nil {
		tokens = strings.Join(s.held(), ",")
	}
	if tokens != "" {
		header.Set(SessionHeader, tokens)
	}
	return nil
}

// Middleware resumes each request's session, or starts one, for [FromContext]. The response's header
// has the session as it was when the handler began to write.
//
// A header that cannot hold tokens gets status 400, with the cause in [ErrorHeader]. A token that
// only a node can find damaged or foreign fails the handler's first call.
func (c *Client) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		session := c.Session()
		if err := session.JoinHeader(request.Header); err != nil {
			w.Header().Set(ErrorHeader, describe(err))
			http.Error(w, describe(err), http.StatusBadRequest)
			return
		}
		writer := &sessionWriter{ResponseWriter: w, ctx: request.Context(), session: session}
		next.ServeHTTP(writer, request.WithContext(NewContext(request.Context(), session)))
		writer.addSession()
	})
}

// A sessionWriter adds the session to a response just before its header leaves.
type sessionWriter struct {
	http.ResponseWriter
	ctx     context.Context
	session *Session
	isAdded bool
}

func (w *sessionWriter) addSession() {
	if w.isAdded {
		return
	}
	w.isAdded = true
	// The handler's own value is no token. Replacing it would hide that, and dropping the session
	// would lose its guarantees, so the receiver gets both and refuses them.
	if err := w.session.SetHeader(w.ctx, w.Header()); err != nil {
		w.Header().Set(ErrorHeader, describe(err))
		w.Header().Add(SessionHeader, strings.Join(w.session.held(), ","))
	}
}

func (w *sessionWriter) WriteHeader(status int) {
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		w.addSession()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *sessionWriter) Write(body []byte) (int, error) {
	w.addSession()
	return w.ResponseWriter.Write(body)
}

func (w *sessionWriter) Flush() { w.FlushError() }

func (w *sessionWriter) FlushError() error {
	w.addSession()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *sessionWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *sessionWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Transport is an [http.RoundTripper] that sends the session of a request's context as its header,
// and joins the response's header into that session. A request without one passes unchanged. Use it
// only for your own services: a foreign token in a response fails every later call of the session.
type Transport struct {
	// Base makes the requests. The default is [http.DefaultTransport].
	Base http.RoundTripper
}

// RoundTrip implements [http.RoundTripper].
func (t Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	base := t.Base
	if base == nil {
		base = http.DefaultTransport
	}
	session := FromContext(request.Context())
	if session == nil {
		return base.RoundTrip(request)
	}
	request = request.Clone(request.Context())
	if err := session.SetHeader(request.Context(), request.Header); err != nil {
		if request.Body != nil {
			request.Body.Close()
		}
		return nil, err
	}
	response, err := base.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if err := session.JoinHeader(response.Header); err != nil {
		response.Body.Close()
		return nil, err
	}
	return response, nil
}
