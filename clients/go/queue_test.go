package causalmesh

import (
	"testing"

	"google.golang.org/protobuf/proto"

	pb "causalmesh.io/client/internal/cachepb"
)

func pushSet(q *queue, valueBytes int) (chan outcome, *Error) {
	caller := make(chan outcome, 1)
	return caller, q.push(&pb.Call{Request: &pb.Call_Set{Set: &pb.SetRequest{Value: make([]byte, valueBytes)}}}, caller)
}

func TestReadyCallsShareAMessageThatIsCutByBytes(t *testing.T) {
	q := newQueue()
	for _, size := range []int{8, 8, 1 << 20, 8, 8, 8} {
		pushSet(q, size)
	}
	q.close()
	for _, want := range []int{2, 1, 3, 0} {
		message, _ := q.next()
		var batch pb.BatchRequest
		if err := proto.Unmarshal(message, &batch); err != nil || len(batch.Calls) != want {
			t.Fatalf("got %d calls, %v; want %d", len(batch.Calls), err, want)
		}
	}
}

func TestOnlyACallThatNeverLeftIsKnownToHaveFailed(t *testing.T) {
	q := newQueue()
	sent, _ := pushSet(q, 8)
	q.next()
	unsent, _ := pushSet(q, 8)
	q.close()
	q.fail(nil, "reset")
	if sent, unsent := (<-sent).failure.Code, (<-unsent).failure.Code; sent != errLost || unsent != ErrUnavailable {
		t.Errorf("got %v and %v", sent, unsent)
	}
}

func TestAFullQueueRefusesCalls(t *testing.T) {
	q := newQueue()
	for range maxUnsentBytes / maxValueBytes {
		pushSet(q, maxValueBytes)
	}
	if _, refusal := pushSet(q, 8); refusal == nil || refusal.Code != ErrOverloaded {
		t.Errorf("got %v", refusal)
	}
}
