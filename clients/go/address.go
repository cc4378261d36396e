package causalmesh

import (
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

type address struct {
	// A name in lower case, or an IP address without brackets.
	host string
	port uint16
}

var (
	defaultPorts = map[string]string{"": "7400", "grpc": "7400", "grpcs": "7400", "http": "80", "https": "443"}
	hostName     = regexp.MustCompile(`^[0-9]*[a-z._-][a-z0-9._-]*$`)
)

// parseAddress reads HOST, HOST:PORT or a URL, as people write them.
func parseAddress(text string) (parsed address, scheme string, failure *Error) {
	if strings.ContainsAny(text, "@?") {
		return address{}, "", errorf(ErrConfig,
			"an address takes no password or options: set CAUSALMESH_PASSWORD or CAUSALMESH_PASSWORD_FILE")
	}
	scheme, rest, isURL := strings.Cut(strings.ToLower(strings.Trim(strings.TrimSpace(text), `"'`)), "://")
	if !isURL {
		scheme, rest = "", scheme
	}
	host := strings.TrimSuffix(rest, "/")
	port, isKnownScheme := defaultPorts[scheme]
	if _, isIPv6 := parseIPv6(host); !isIPv6 {
		if colon := strings.LastIndexByte(host, ':'); colon >= 0 {
			host, port = host[:colon], host[colon+1:]
		}
	}
	number, err := strconv.ParseUint(port, 10, 16)
	ip, isIPv6 := parseIPv6(host)
	if !isKnownScheme || err != nil || number == 0 || !(isIPv6 || hostName.MatchString(host)) {
		return address{}, "", errorf(ErrConfig,
			"%q is not an address: write HOST:PORT, [IPV6]:PORT, http://HOST:PORT or https://HOST:PORT", text)
	}
	if isIPv6 {
		host = ip.String()
	}
	return address{host, uint16(number)}, scheme, nil
}

func parseIPv6(host string) (netip.Addr, bool) {
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	ip, err := netip.ParseAddr(host)
	return ip, err == nil && ip.Is6() && ip.Zone() == ""
}

func (a address) String() string { return net.JoinHostPort(a.host, strconv.Itoa(int(a.port))) }

// isLocal reports whether the address is one of this machine's. Only those can be bound.
func (a address) isLocal() bool {
	ip, err := netip.ParseAddr(a.host)
	if err != nil || ip.IsLoopback() {
		return err == nil || a.host == "localhost"
	}
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 0)))
	if err == nil {
		socket.Close()
	}
	return err == nil
}
