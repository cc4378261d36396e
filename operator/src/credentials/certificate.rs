//! Makes peer certificates, and checks those that users bring.

use std::sync::Arc;

use causalmesh_proto::peer::TLS_NAME;
use k8s_openapi::jiff::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use rustls::{
    RootCertStore,
    client::{WebPkiServerVerifier, danger::ServerCertVerifier, verify_server_name},
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
    sign::CertifiedKey,
};
use serde::{Deserialize, Serialize};
use time::{Duration, OffsetDateTime};

const LIFETIME: Duration = Duration::days(365);
/// Machines whose clocks are behind by up to this accept a new certificate.
const BACKDATING: Duration = Duration::days(1);

/// What a node or the operator needs on the peer port, as PEM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PeerFiles {
    pub ca: String,
    pub certificate: String,
    pub key: String,
}

impl PeerFiles {
    /// A new authority and the one certificate that it ever signs. Its key is not kept, so it cannot be stolen.
    pub fn generate(now: Timestamp) -> Result<Self, rcgen::Error> {
        let now = OffsetDateTime::UNIX_EPOCH + Duration::seconds(now.as_second());
        let params = |common_name: String| {
            let mut params = CertificateParams::default();
            params.distinguished_name.push(DnType::CommonName, common_name);
            (params.not_before, params.not_after) = (now - BACKDATING, now + LIFETIME);
            params
        };
        let mut authority = params(format!("CausalMesh peers {:016x}", rand::random::<u64>()));
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

        let mut leaf = params(TLS_NAME.into());
        leaf.subject_alt_names = vec![rcgen::SanType::DnsName(TLS_NAME.try_into()?)];
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        leaf.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok(Self {
            ca: authority.pem(),
            certificate: leaf.signed_by(&key, &authority)?.pem(),
            key: key.serialize_pem(),
        })
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        let leaf = CertificateDer::from_pem_slice(self.certificate.as_bytes()).ok()?;
        let (_, leaf) = x509_parser::parse_x509_certificate(&leaf).ok()?;
        Timestamp::from_second(leaf.validity().not_after.timestamp()).ok()
    }

    /// Checks that two nodes with these files would accept each other.
    pub fn verify(&self) -> Result<(), String> {
        let (chain, provider) = (matching_chain(&self.certificate, &self.key)?, provider());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates("ca.crt", &self.ca)?);
        let (roots, unusable) = (Arc::new(roots), |_| "ca.crt holds no usable certificate");
        let of_servers =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone())
                .build()
                .map_err(unusable)?;
        let of_clients = WebPkiClientVerifier::builder_with_provider(roots, provider)
            .build()
            .map_err(unusable)?;
        let (name, now) =
            (ServerName::try_from(TLS_NAME).expect("it is a DNS name"), UnixTime::now());
        let verified = of_servers.verify_server_cert(&chain[0], &chain[1..], &name, &[], now);
        // The library's own words would name the time, and so change at every look.
        verified.and(of_clients.verify_client_cert(&chain[0], &chain[1..], now)).map(drop).map_err(|_| {
            format!("tls.crt must be valid now, signed by ca.crt, name {TLS_NAME} and allow server and client use")
        })
    }
}

/// Checks what would fail every client. Whom they trust, and what time it is, are for them to judge.
pub fn verify_client_port(certificate: &str, key: &str, server_name: &str) -> Result<(), String> {
    let chain = matching_chain(certificate, key)?;
    let named =
        ParsedCertificate::try_from(&chain[0]).ok().zip(ServerName::try_from(server_name).ok());
    if named.is_some_and(|(leaf, name)| verify_server_name(&leaf, &name).is_ok()) {
        return Ok(());
    }
    Err(format!("tls.crt does not name {server_name}: add that, or set spec.tls.serverName"))
}

fn matching_chain(certificate: &str, key: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = certificates("tls.crt", certificate)?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| "tls.key holds no PEM private key")?;
    CertifiedKey::from_der(chain.clone(), key, &provider())
        .map_err(|_| "tls.key is not the key of tls.crt")?;
    Ok(chain)
}

fn certificates(file: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let parsed = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let parsed = parsed.ok().filter(|all| !all.is_empty());
    parsed.ok_or_else(|| format!("{file} holds no PEM certificate"))
}

#[allow(deprecated, reason = "it lacks post-quantum key exchange, and no key is exchanged here")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
