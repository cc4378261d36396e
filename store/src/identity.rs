//! Giving a store its identity.

use causalmesh_protocol::{Identity, StoreId};

use crate::{StoreError, error::damaged};

/// What `open` and `renew` ask of a backend, in one step: take the lease for `cluster`; adopt
/// `fresh` if there is no identity; and adopt it, above the store's generation, if the id is `replace`.
pub(crate) struct Opening {
    pub fresh: Identity,
    pub replace: Option<StoreId>,
    pub cluster: Option<String>,
}

impl Opening {
    pub fn open(cluster: Option<&str>) -> Self {
        Self { fresh: random_identity(1), replace: None, cluster: cluster.map(String::from) }
    }

    pub fn renew(from: StoreId, generation: u64) -> Self {
        Self { fresh: random_identity(generation + 1), replace: Some(from), cluster: None }
    }
}

fn random_identity(generation: u64) -> Identity {
    Identity {
        id: StoreId(rand::random_range(1..=u64::MAX)),
        generation,
        token_key: rand::random(),
    }
}

pub(crate) fn stored_identity(
    id: u64,
    generation: u64,
    token_key: &[u8],
) -> Result<Identity, StoreError> {
    let token_key =
        token_key.try_into().map_err(|_| damaged("the token key has the wrong length"))?;
    Ok(Identity { id: StoreId(id), generation, token_key })
}
