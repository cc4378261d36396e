//! Passwords and certificates, as they are in force at each moment.

use std::{path::Path, sync::Arc};

use causalmesh_input::{read_lines, read_text};
use causalmesh_proto::peer::TLS_NAME;
use ring::digest::{Digest, SHA256, digest};
use rustls::{
    RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use subtle::ConstantTimeEq;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::{
    Options,
    watched::{FileError, Watched, file_digest, watch_files},
};

const CERTIFICATE: &str = "tls.crt";
const KEY: &str = "tls.key";
const AUTHORITIES: &str = "ca.crt";

/// A change applies to new connections and calls. Those that were admitted stay.
#[derive(Clone)]
pub(crate) struct Credentials {
    pub passwords: Option<Watched<Passwords>>,
    pub client_tls: Option<Watched<ClientPortTls>>,
    pub peer_tls: Option<Watched<PeerTls>>,
    /// The store reads this file itself, for each connection.
    pub store_password_digest: Option<Watched<Vec<u8>>>,
}

impl Credentials {
    pub fn watch(options: &Options) -> Result<Self, FileError> {
        let passwords = options.password_file.clone().map(|path| {
            watch_files("password file", vec![path.clone()], move |_| Passwords::load(&path))
        });
        let client_tls = options.tls_dir.clone().map(|dir| {
            watch_files("certificate", vec![dir.join(CERTIFICATE), dir.join(KEY)], move |_| {
                ClientPortTls::load(&dir)
            })
        });
        let peer_tls = options.peer_tls_dir.clone().map(|dir| {
            let paths = [CERTIFICATE, KEY, AUTHORITIES].map(|name| dir.join(name));
            watch_files("peer certificates", paths.into(), move |_| PeerTls::load(&dir))
        });
        let store_password_digest = options.store_password_file.clone().map(|path| {
            watch_files("store password file", vec![path.clone()], move |_| Ok(file_digest(&path)))
        });
        Ok(Self {
            store_password_digest: store_password_digest.transpose()?,
            passwords: passwords.transpose()?,
            client_tls: client_tls.transpose()?,
            peer_tls: peer_tls.transpose()?,
        })
    }

    /// Whether a client that gives `password`, or none, may use the cache.
    pub fn admits(&self, password: Option<&[u8]>) -> bool {
        let Some(passwords) = &self.passwords else { return true };
        password.is_some_and(|password| {
            // Comparing digests hides the length too.
            let given = digest(&SHA256, password);
            passwords
                .borrow()
                .digests
                .iter()
                .any(|known| known.as_ref().ct_eq(given.as_ref()).into())
        })
    }
}

pub(crate) struct Passwords {
    digests: Vec<Digest>,
    pub file_digest: Vec<u8>,
}

impl Passwords {
    fn load(path: &Path) -> Result<Self, FileError> {
        // Taken first, so that the node never reports a file that it has not read.
        let file_digest = file_digest(path);
        let lines = read_lines(path)?;
        if lines.iter().any(|line| line.starts_with('#')) {
            return Err(FileError::content(
                path,
                "every line is a password, so a comment would be one too: let none start with #",
            ));
        }
        if !lines
            .iter()
            .flat_map(|line| line.bytes())
            .all(|byte| byte == b' ' || byte.is_ascii_graphic())
        {
            return Err(FileError::content(
                path,
                "gRPC can only carry passwords of printable ASCII: choose another",
            ));
        }
        Ok(Self {
            digests: lines.iter().map(|line| digest(&SHA256, line.as_bytes())).collect(),
            file_digest,
        })
    }
}

pub(crate) struct ClientPortTls {
    pub grpc: Arc<ServerConfig>,
    pub resp: Arc<ServerConfig>,
}

impl ClientPortTls {
    fn load(dir: &Path) -> Result<Self, FileError> {
        let config = server_config(dir, WebPkiClientVerifier::no_client_auth())?;
        Ok(Self { grpc: for_http2(config.clone()), resp: Arc::new(config) })
    }
}

pub(crate) struct PeerTls {
    pub server: Arc<ServerConfig>,
    pub client: ClientTlsConfig,
    pub authorities_digest: Vec<u8>,
    pub certificate_digest: Vec<u8>,
}

impl PeerTls {
    fn load(dir: &Path) -> Result<Self, FileError> {
        let authorities = dir.join(AUTHORITIES);
        let (authorities_digest, certificate_digest) =
            (file_digest(&authorities), file_digest(&dir.join(CERTIFICATE)));
        let mut roots = RootCertStore::empty();
        for certificate in read_certificates(&authorities)? {
            roots.add(certificate).map_err(|cause| FileError::content(&authorities, cause))?;
        }
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build();
        let server =
            server_config(dir, verifier.map_err(|cause| FileError::content(&authorities, cause))?)?;
        let client = ClientTlsConfig::new()
            .domain_name(TLS_NAME)
            .ca_certificate(Certificate::from_pem(read_text(&authorities)?))
            .identity(Identity::from_pem(
                read_text(&dir.join(CERTIFICATE))?,
                read_text(&dir.join(KEY))?,
            ));
        Ok(Self { server: for_http2(server), client, authorities_digest, certificate_digest })
    }
}

#[expect(
    deprecated,
    reason = "it lacks only post-quantum key exchange, and tokens need ring anyway"
)]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let certificates =
        CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let certificates = certificates.ok().filter(|certificates| !certificates.is_empty());
    certificates
        .ok_or_else(|| FileError::content(path, "this is not a PEM certificate: export it as PEM"))
}

fn server_config(
    dir: &Path,
    clients: Arc<dyn ClientCertVerifier>,
) -> Result<ServerConfig, FileError> {
    let (certificates, key_path) = (read_certificates(&dir.join(CERTIFICATE))?, dir.join(KEY));
    let key = PrivateKeyDer::from_pem_slice(read_text(&key_path)?.as_bytes()).map_err(|_| {
        FileError::content(
            &key_path,
            "this is not a PEM private key: export it as PEM, unencrypted",
        )
    })?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions")
        .with_client_cert_verifier(clients)
        .with_single_cert(certificates, key)
        .map_err(|cause| {
            FileError::content(
                &key_path,
                format!("this key cannot be used with {CERTIFICATE} ({cause})"),
            )
        })
}

fn for_http2(mut config: ServerConfig) -> Arc<ServerConfig> {
    config.alpn_protocols = vec![b"h2".to_vec()];
    Arc::new(config)
}
