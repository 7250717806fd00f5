//! Makes the certificates for mutual TLS.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use sidestep_api::Address;
use sidestep_api::controller::TLS_NAME;
use sidestep_planner::topology::Topology;

/// Makes whichever are missing of an authority in `folder`, a `controller` folder, and a folder in
/// `hosts` for each host that the topology reaches over TCP. Returns the folders that it made.
///
/// Only the controller's certificate is good for a client, so one router cannot command another.
pub fn make_certificates(topology: &Topology, folder: &Path) -> Result<Vec<PathBuf>> {
    let mut parties = vec![(folder.join("controller"), None)];
    for router in &topology.routers {
        let switch = router.switch.as_ref().and_then(|switch| switch.address.as_ref());
        for address in router.agent.iter().chain(switch) {
            if let Address::Tcp(host, _) =
                address.parse().with_context(|| format!("router {:?}", router.name))?
            {
                parties.push((folder.join("hosts").join(&host), Some(host)));
            }
        }
    }

    let mut authority = named("Sidestep authority", None)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let (key_file, authority_file) = (folder.join("ca-key.pem"), folder.join("ca.pem"));
    if !authority_file.exists() {
        let key = KeyPair::generate()?;
        write_private(&key_file, &key.serialize_pem())?;
        write_private(&authority_file, &authority.self_signed(&key)?.pem())?;
    }
    let read = |path: &Path| {
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let issuer = Issuer::new(
        authority,
        KeyPair::from_pem(&read(&key_file)?).with_context(|| key_file.display().to_string())?,
    );

    let mut made = Vec::new();
    for (party, host) in parties {
        if party.exists() {
            continue;
        }
        let name = host.as_deref().unwrap_or("Sidestep controller");
        let mut parameters = named(name, Some(host.as_deref().unwrap_or(TLS_NAME).into()))?;
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        if host.is_none() {
            parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
        }
        let key = KeyPair::generate()?;
        write_private(&party.join("key.pem"), &key.serialize_pem())?;
        write_private(&party.join("cert.pem"), &parameters.signed_by(&key, &issuer)?.pem())?;
        write_private(&party.join("ca.pem"), &read(&authority_file)?)?;
        made.push(party);
    }
    Ok(made)
}

fn named(name: &str, host: Option<String>) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(Vec::from_iter(host))?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    Ok(parameters)
}

fn write_private(path: &Path, text: &str) -> Result<()> {
    let write = || {
        path.parent()
            .iter()
            .try_for_each(|parent| DirBuilder::new().recursive(true).mode(0o700).create(parent))?;
        OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?
            .write_all(text.as_bytes())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
