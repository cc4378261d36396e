package causalmesh

import (
	"cmp"
	"log/slog"
	"os"
	"strings"
	"time"
)

const (
	// Where `causalmesh dev` listens.
	defaultAddress = "127.0.0.1:7400"
	defaultTimeout = 5 * time.Second
	maxTimeout     = 24 * time.Hour
)

// Config holds the settings of a [Client]. The zero value reaches `causalmesh dev`.
type Config struct {
	// Address lists seeds, separated by commas: HOST:PORT, [IPV6]:PORT, http://HOST:PORT or, for
	// TLS, https://HOST:PORT. One that works is enough. The default is 127.0.0.1:7400.
	Address string
	// Password is presented to the nodes.
	Password string `json:"-"`
	// PasswordFile wins over Password, and each of its lines is tried in turn. It is read again for
	// every connection and after every refusal, so that a rotation fails no call.
	PasswordFile string
	// TLS turns on TLS, trusting the system's certificate authorities.
	TLS bool
	// CAFile turns on TLS, trusting only the PEM certificates in this file, which is read for
	// every connection.
	CAFile string
	// TLSServerName turns on TLS, and is expected in every node's certificate. By default a seed
	// must have its own host name, and the other members the first seed's.
	TLSServerName string
	// Machine names the Kubernetes node that this program runs on, for [Local].
	Machine string
	// Timeout bounds each call with its retries, and [Connect], unless their context ends sooner.
	// The default is 5 s and the most a day.
	Timeout time.Duration
	// Routing chooses which node gets each call.
	Routing Routing
	// Unary makes each call a gRPC call of its own, which is slower and lets a proxy see it. By
	// default all calls that are ready for a node share a message on one stream.
	Unary bool
	// DisableDiscovery connects to the seeds alone, and not to the members that they list.
	DisableDiscovery bool
}

// ConfigFromEnv reads CAUSALMESH_ADDRESS, CAUSALMESH_PASSWORD, CAUSALMESH_PASSWORD_FILE,
// CAUSALMESH_CA_FILE, CAUSALMESH_TLS_SERVER_NAME and CAUSALMESH_MACHINE.
func ConfigFromEnv() Config {
	variable := func(name string) string { return strings.TrimSpace(os.Getenv("CAUSALMESH_" + name)) }
	return Config{
		Address:       variable("ADDRESS"),
		Password:      variable("PASSWORD"),
		PasswordFile:  variable("PASSWORD_FILE"),
		CAFile:        variable("CA_FILE"),
		TLSServerName: variable("TLS_SERVER_NAME"),
		Machine:       variable("MACHINE"),
	}
}

// String names no password, so that a Config is safe to log.
func (c Config) String() string { return "causalmesh.Config{...}" }

// GoString is [Config.String], for %#v.
func (c Config) GoString() string { return c.String() }

// LogValue is [Config.String], for [slog].
func (c Config) LogValue() slog.Value { return slog.StringValue(c.String()) }

func (c Config) seeds() (seeds []address, useTLS bool, failure *Error) {
	useTLS = c.TLS || c.CAFile != "" || c.TLSServerName != ""
	wantsPlainText := false
	texts := strings.Split(strings.TrimRight(cmp.Or(c.Address, defaultAddress), ", "), ",")
	// A password may hold a comma, and its first part must not be quoted as a bad address.
	if strings.ContainsAny(c.Address, "@?") {
		texts = []string{c.Address}
	}
	for _, text := range texts {
		seed, scheme, failure := parseAddress(text)
		if failure != nil {
			return nil, false, failure
		}
		seeds = append(seeds, seed)
		useTLS = useTLS || scheme == "https" || scheme == "grpcs"
		wantsPlainText = wantsPlainText || scheme == "http" || scheme == "grpc"
	}
	if useTLS && wantsPlainText {
		return nil, false, errorf(ErrConfig, "an address asks for plain text while TLS is set up: write https://")
	}
	return seeds, useTLS, nil
}
