//! TLS to a store.

use std::{error::Error, io, path::Path, sync::Arc};

use causalmesh_input::read_text;
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

use crate::StoreError;

/// What is checked of the server's certificate. Only PostgreSQL's `sslmode` asks for less than all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verify {
    Nothing,
    Issuer,
    IssuerAndName,
}

/// Without `ca_file`, the system's certificates are trusted.
pub(crate) fn client_config(
    verify: Verify,
    ca_file: Option<&Path>,
) -> Result<ClientConfig, StoreError> {
    #[expect(deprecated, reason = "ring is the one cryptography library of the workspace")]
    let provider = ring::default_provider();
    let algorithms = provider.signature_verification_algorithms;
    let builder =
        ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let builder = builder.expect("ring supports the default versions");
    let roots = (verify != Verify::Nothing).then(|| roots(ca_file)).transpose()?;
    let builder = match roots {
        Some(roots) if verify == Verify::IssuerAndName => builder.with_root_certificates(roots),
        roots => builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyName { roots, algorithms })),
    };
    Ok(builder.with_no_client_auth())
}

fn roots(ca_file: Option<&Path>) -> Result<RootCertStore, StoreError> {
    let mut roots = RootCertStore::empty();
    let problem = if let Some(path) = ca_file {
        let pem = read_text(path)
            .map_err(|error| StoreError::Config(format!("the store's CA: {error}")))?;
        roots.add_parsable_certificates(
            CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok),
        );
        format!("{} holds no certificate: give the store's CA in PEM form", path.display())
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        "this system trusts no certificate: give the store's CA with --store-ca-file".into()
    };
    if roots.is_empty() { Err(StoreError::Config(problem)) } else { Ok(roots) }
}

/// The error to report if `error` comes from a TLS handshake that will fail again.
pub(crate) fn refusal(error: &(dyn Error + 'static)) -> Option<StoreError> {
    let cause = error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref::<rustls::Error>()?;
    let fix = match cause {
        // As `openssl req -x509` makes one. Only its text tells this error from others.
        rustls::Error::InvalidCertificate(_) if cause.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is that of a CA: make one with basicConstraints=critical,CA:FALSE"
        }
        rustls::Error::InvalidCertificate(_) => {
            "give its CA with --store-ca-file, and use a host that it names"
        }
        _ => "check that the server offers TLS on this port, and asks for no client certificate",
    };
    Some(StoreError::Config(format!("TLS to the store failed ({cause}): {fix}")))
}

/// Accepts a certificate for any name, and from any issuer if there are no roots.
#[derive(Debug)]
struct AnyName {
    roots: Option<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
