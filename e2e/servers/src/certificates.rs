//! A certificate authority for one test.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use tempfile::NamedTempFile;

pub struct TestCa {
    issuer: CertifiedIssuer<'static, KeyPair>,
    file: NamedTempFile,
}

/// A certificate for server and client use, in PEM.
#[derive(Clone)]
pub struct Certificate {
    pub certificate: String,
    pub key: String,
    pub ca: String,
}

impl TestCa {
    pub fn generate() -> Self {
        let file = NamedTempFile::new().expect("a temporary file");
        let mut params = CertificateParams::default();
        // Verifiers find an issuer by name, so two authorities must not share one.
        let unique = file.path().file_name().expect("a file name").display();
        params.distinguished_name.push(DnType::CommonName, format!("Test CA {unique}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().expect("a key"))
            .expect("a CA");
        fs::write(&file, issuer.pem()).expect("writing the CA file");
        Self { issuer, file }
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    /// A file that holds [`Self::pem`] until this is dropped.
    pub fn file(&self) -> PathBuf {
        self.file.path().into()
    }

    /// `names` are DNS names or IP addresses.
    pub fn issue(&self, names: &[&str]) -> Certificate {
        let names: Vec<String> = names.iter().map(ToString::to_string).collect();
        let mut params = CertificateParams::new(names).expect("valid names");
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate().expect("a key");
        let certificate = params.signed_by(&key, &self.issuer).expect("a certificate");
        Certificate { certificate: certificate.pem(), key: key.serialize_pem(), ca: self.pem() }
    }
}

impl Certificate {
    /// Writes `tls.crt`, `tls.key` and `ca.crt`, as Kubernetes mounts a TLS Secret.
    pub fn write_to(&self, folder: &Path) {
        fs::create_dir_all(folder).expect("creating the certificate's folder");
        for (name, pem) in
            [("tls.crt", &self.certificate), ("tls.key", &self.key), ("ca.crt", &self.ca)]
        {
            fs::write(folder.join(name), pem).expect("writing a certificate");
        }
    }
}
