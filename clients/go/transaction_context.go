package causalmesh

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"regexp"
	"strings"

	"google.golang.org/protobuf/proto"

	pb "causalmesh.io/client/internal/cachepb"
)

// TransactionContext in cache.proto describes the format of a transaction as text.
const (
	contextVersion  = "t1"
	maxContextBytes = maxMessageBytes / 3 * 4
)

var anyContextVersion = regexp.MustCompile(`^t[0-9]{1,4}$`)

func encodeContext(snapshot string, shared buffer) (string, error) {
	if err := checkEntries(shared.entries()...); err != nil {
		return "", err
	}
	encoding, err := proto.Marshal(&pb.TransactionContext{Snapshot: snapshot, Writes: shared.sorted()})
	if err != nil {
		return "", errorf(ErrInvalidRequest, "cannot encode the transaction: %v", err)
	}
	encoding = binary.BigEndian.AppendUint32(encoding, crc32.ChecksumIEEE(encoding))
	return contextVersion + "." + base64.RawURLEncoding.EncodeToString(encoding), nil
}

func decodeContext(text string) (snapshot string, writes buffer, err error) {
	damaged := errorf(ErrDamagedToken, "the transaction's context is damaged: pass it on unchanged")
	version, body, _ := strings.Cut(strings.TrimSpace(text), ".")
	if len(text) > maxContextBytes || !anyContextVersion.MatchString(version) {
		return "", nil, damaged
	}
	if version != contextVersion {
		return "", nil, errorf(ErrDamagedToken,
			"the transaction's context has the format %s and this client reads %s: upgrade it", version, contextVersion)
	}
	// Protobuf that is cut between two writes is still valid, so only the checksum tells.
	encoding, err := base64.RawURLEncoding.Strict().DecodeString(body)
	end := len(encoding) - crc32.Size
	if err != nil || end < 0 || binary.BigEndian.Uint32(encoding[end:]) != crc32.ChecksumIEEE(encoding[:end]) {
		return "", nil, damaged
	}
	var message pb.TransactionContext
	if proto.Unmarshal(encoding[:end], &message) != nil || checkToken(message.Snapshot) != nil {
		return "", nil, damaged
	}
	writes = buffer{}
	for _, write := range message.Writes {
		if write.Entry == nil || write.Id == unshared {
			return "", nil, damaged
		}
		writes[string(write.Entry.Key)] = write
	}
	return message.Snapshot, writes, checkEntries(writes.entries()...)
}
