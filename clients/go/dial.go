package causalmesh

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	pb "causalmesh.io/client/internal/cachepb"
)

const (
	service = "/causalmesh.v1.Cache/"
	// Calls leave a silent node much sooner. Pings only end its connection, and with it the writes
	// that still wait there, so they allow for a long pause.
	pingTime    = 10 * time.Second
	windowBytes = 16 << 20
)

// A dialer turns an address into a connection that a node has admitted.
type dialer struct {
	// Never empty.
	seeds              []address
	useTLS             bool
	caFile, serverName string
	passwords          *passwords
}

type connection struct {
	*grpc.ClientConn
	address address
	// What the node accepted.
	password password
	status   *pb.StatusResponse
}

func newDialer(config Config) (*dialer, *Error) {
	seeds, useTLS, failure := config.seeds()
	if failure != nil {
		return nil, failure
	}
	passwords, failure := newPasswords(config)
	if failure != nil {
		return nil, failure
	}
	d := &dialer{seeds, useTLS, config.CAFile, config.TLSServerName, passwords}
	_, failure = d.security(seeds[0])
	return d, failure
}

func (d *dialer) dial(ctx context.Context, to address) (*connection, *Error) {
	security, failure := d.security(to)
	if failure != nil {
		return nil, failure
	}
	channel, err := grpc.NewClient("passthrough:///"+to.String(),
		grpc.WithTransportCredentials(security),
		grpc.WithNoProxy(),
		grpc.WithDisableRetry(),
		grpc.WithStaticStreamWindowSize(windowBytes),
		grpc.WithStaticConnWindowSize(windowBytes),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingTime, Timeout: pingTime}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes)))
	if err != nil {
		return nil, errorf(ErrConfig, "cannot connect to %v: %v", to, err)
	}
	c := &connection{ClientConn: channel, address: to, status: &pb.StatusResponse{}}
	if failure := c.authenticate(ctx, d.passwords.candidates()); failure != nil {
		c.Close()
		return nil, failure
	}
	return c, nil
}

func (c *connection) authenticate(ctx context.Context, candidates []password) *Error {
	for _, c.password = range candidates {
		var trailer metadata.MD
		err := c.Invoke(c.password.attach(ctx), service+"Status", &pb.StatusRequest{}, c.status, grpc.Trailer(&trailer))
		if err == nil {
			return nil
		}
		if refusal := verdict(err, trailer); refusal == nil {
			return errorf(ErrUnavailable,
				"cannot connect to %v (%s): check that it is a node's gRPC port, and whether it wants TLS", c.address, describe(err))
		} else if refusal.Code != ErrUnauthenticated {
			return refusal
		}
	}
	return errorf(ErrUnauthenticated,
		"the password for %v is missing or wrong: set CAUSALMESH_PASSWORD or CAUSALMESH_PASSWORD_FILE", c.address)
}

// security reads the CA file, so that a renewed one counts from the next connection on.
func (d *dialer) security(to address) (credentials.TransportCredentials, *Error) {
	if !d.useTLS {
		return insecure.NewCredentials(), nil
	}
	// Members are listed by IP address, while their certificate names the service.
	if !slices.Contains(d.seeds, to) {
		to = d.seeds[0]
	}
	config := &tls.Config{ServerName: cmp.Or(d.serverName, to.host)}
	if d.caFile != "" {
		pem, failure := readText(d.caFile)
		if failure != nil {
			return nil, failure
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(pem)) {
			return nil, errorf(ErrConfig, "%s holds no PEM certificate: give the CA's ca.crt", d.caFile)
		}
	}
	return credentials.NewTLS(config), nil
}
