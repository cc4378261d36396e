package causalmesh

import (
	"sync"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	pb "causalmesh.io/client/internal/cachepb"
)

const (
	// The number of the field BatchRequest.calls.
	callsField = 1
	// A message takes no more calls beyond this size, but a larger call goes whole.
	batchBytes     = 256 << 10
	maxUnsentBytes = 64 << 20
	maxOpenCalls   = 1 << 16
)

// A queue holds the calls of one stream, from their encoding to their answer.
//
// A BatchRequest is its calls laid end to end, so each caller encodes its own straight into the next
// message. Whatever has gathered when the connection is ready goes out as one.
type queue struct {
	mutex sync.Mutex
	// Signals the sender that there is a message, or that the stream may be closed.
	ready       sync.Cond
	unsent      [][]byte
	unsentBytes int
	// How many messages the connection has taken.
	sent       int
	nextID     uint64
	open       map[uint64]openCall
	unaryCalls int
	closed     bool
}

type openCall struct {
	// It has room for the outcome. It is nil if nobody waits.
	caller chan<- outcome
	// The call has left once this many messages are sent.
	message int
}

func newQueue() *queue {
	q := &queue{open: map[uint64]openCall{}}
	q.ready.L = &q.mutex
	return q
}

func (q *queue) push(call *pb.Call, caller chan<- outcome) *Error {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	if refusal := q.admit(); refusal != nil {
		return refusal
	}
	q.nextID++
	call.Id = q.nextID
	size := proto.Size(call)
	if len(q.unsent) == 0 || len(q.unsent[len(q.unsent)-1])+size > batchBytes {
		q.unsent = append(q.unsent, nil)
	}
	message := &q.unsent[len(q.unsent)-1]
	header := protowire.AppendVarint(protowire.AppendTag(*message, callsField, protowire.BytesType), uint64(size))
	grown, err := proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(header, call)
	if err != nil {
		return errorf(ErrInvalidRequest, "cannot encode the call: %v", err)
	}
	q.unsentBytes += len(grown) - len(*message)
	*message = grown
	q.open[call.Id] = openCall{caller, q.sent + len(q.unsent)}
	q.ready.Signal()
	return nil
}

func (q *queue) admit() *Error {
	if q.closed {
		return errorf(ErrUnavailable, "the connection to the node is closing")
	}
	if len(q.open)+q.unaryCalls >= maxOpenCalls || q.unsentBytes >= maxUnsentBytes {
		return errorf(ErrOverloaded, "65,536 calls or 64 MiB are waiting for one node: make fewer calls at once")
	}
	return nil
}

// next waits for a message. There is none once the stream is to be closed.
func (q *queue) next() (message []byte, ok bool) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	for len(q.unsent) == 0 {
		if q.closed && q.unaryCalls == 0 {
			return nil, false
		}
		q.ready.Wait()
	}
	message, q.unsent[0] = q.unsent[0], nil
	q.unsent = q.unsent[1:]
	q.unsentBytes -= len(message)
	q.sent++
	return message, true
}

func (q *queue) settle(from *link, answers []*pb.Answer) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	for _, answer := range answers {
		caller := q.open[answer.Id].caller
		delete(q.open, answer.Id)
		if caller == nil {
			continue
		}
		if refusal := answer.GetError(); refusal != nil {
			caller <- outcome{from: from, failure: errorFromWire(refusal.Code, refusal.Message)}
		} else {
			caller <- outcome{from: from, answer: answer}
		}
	}
}

// fail ends every open call of a closed queue, and tells apart those that never left.
func (q *queue) fail(from *link, cause string) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	for _, call := range q.open {
		failure := &Error{Code: errLost, Message: cause}
		if call.message > q.sent {
			failure.Code = ErrUnavailable
		}
		if call.caller != nil {
			call.caller <- outcome{from: from, failure: failure}
		}
	}
	clear(q.open)
	q.unsent, q.unsentBytes = nil, 0
}

func (q *queue) close() {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	q.closed = true
	q.ready.Signal()
}

func (q *queue) beginUnary() *Error {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	refusal := q.admit()
	if refusal == nil {
		q.unaryCalls++
	}
	return refusal
}

func (q *queue) endUnary() {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	q.unaryCalls--
	if q.closed {
		q.ready.Signal()
	}
}
