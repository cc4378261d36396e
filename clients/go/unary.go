package causalmesh

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "causalmesh.io/client/internal/cachepb"
)

// startUnary sends the call as a gRPC call of its own.
func (l *link) startUnary(ctx context.Context, call *pb.Call, limit time.Duration, caller chan<- outcome) *Error {
	answer := &pb.Answer{}
	method, request, response := unaryForm(call, answer)
	encoding, err := proto.Marshal(request)
	if err != nil {
		return errorf(ErrInvalidRequest, "cannot encode the call: %v", err)
	}
	if refusal := l.queue.beginUnary(); refusal != nil {
		return refusal
	}
	go func() {
		defer l.queue.endUnary()
		// A caller that leaves does not reset the stream: many resets at once end a connection.
		ctx, cancel := context.WithTimeout(l.password.attach(context.WithoutCancel(ctx)), limit)
		defer cancel()
		var trailer metadata.MD
		var reached peer.Peer
		err := l.Invoke(ctx, service+method, preEncoded(encoding), response, grpc.Trailer(&trailer), grpc.Peer(&reached))
		if err == nil {
			caller <- outcome{from: l, answer: answer}
			return
		}
		failure := verdict(err, trailer)
		if failure == nil {
			failure = errorf(errLost, "no answer from %v: %s", l.address, describe(err))
			if reached.Addr == nil {
				failure.Code = ErrUnavailable
			} else if status.Code(err) == codes.DeadlineExceeded {
				failure.Code = errLate
			}
		}
		caller <- outcome{from: l, failure: failure}
	}()
	return nil
}

// unaryForm returns the call's method and request, and the part of answer that takes the response.
func unaryForm(call *pb.Call, answer *pb.Answer) (method string, request, response proto.Message) {
	written := func() proto.Message {
		answer.Response = &pb.Answer_Write{Write: &pb.WriteResponse{}}
		return answer.GetWrite()
	}
	switch request := call.Request.(type) {
	case *pb.Call_Get:
		answer.Response = &pb.Answer_Get{Get: &pb.GetResponse{}}
		return "Get", request.Get, answer.GetGet()
	case *pb.Call_GetMany:
		answer.Response = &pb.Answer_GetMany{GetMany: &pb.GetManyResponse{}}
		return "GetMany", request.GetMany, answer.GetGetMany()
	case *pb.Call_Set:
		return "Set", request.Set, written()
	case *pb.Call_SetMany:
		return "SetMany", request.SetMany, written()
	case *pb.Call_Delete:
		return "Delete", request.Delete, written()
	case *pb.Call_Update:
		answer.Response = &pb.Answer_Update{Update: &pb.UpdateResponse{}}
		return "Update", request.Update, answer.GetUpdate()
	}
	panic("causalmesh: a call has no request")
}
