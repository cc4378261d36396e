package causalmesh

import (
	"encoding/base64"
	"regexp"
	"strings"

	"google.golang.org/protobuf/proto"

	pb "causalmesh.io/client/internal/cachepb"
)

// A transaction as text has one format in all client libraries: "t1.", then the unpadded URL-safe
// base64 of a SetManyRequest with the snapshot's token and the buffer's lineages.
const (
	contextVersion  = "t1"
	maxContextBytes = maxMessageBytes / 3 * 4
)

var anyContextVersion = regexp.MustCompile(`^t[0-9]{1,4}$`)

func encodeContext(snapshot string, entries []*pb.Entry) (string, error) {
	if err := checkEntries(entries...); err != nil {
		return "", err
	}
	encoding, err := proto.Marshal(&pb.SetManyRequest{Tokens: []string{snapshot}, Entries: entries})
	if err != nil {
		return "", errorf(ErrInvalidRequest, "cannot encode the transaction: %v", err)
	}
	return contextVersion + "." + base64.RawURLEncoding.EncodeToString(encoding), nil
}

func decodeContext(text string) (snapshot string, entries []*pb.Entry, err error) {
	damaged := errorf(ErrDamagedToken, "the transaction's context is damaged: pass it on unchanged")
	version, body, _ := strings.Cut(strings.TrimSpace(text), ".")
	if len(text) > maxContextBytes || !anyContextVersion.MatchString(version) {
		return "", nil, damaged
	}
	if version != contextVersion {
		return "", nil, errorf(ErrDamagedToken,
			"the transaction's context has the format %s and this client reads %s: upgrade it", version, contextVersion)
	}
	encoding, err := base64.RawURLEncoding.Strict().DecodeString(body)
	var message pb.SetManyRequest
	if err != nil || proto.Unmarshal(encoding, &message) != nil || len(message.Tokens) != 1 || checkToken(message.Tokens[0]) != nil {
		return "", nil, damaged
	}
	return message.Tokens[0], message.Entries, checkEntries(message.Entries...)
}
