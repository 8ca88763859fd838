//! `isolatch kept` and `isolatch withdraw`.

use clap::Args;
use isolatch::{Error, ErrorKind};

use super::format::Format;
use crate::access::Client;
use crate::failure::Failure;

/// List the anchors under which the cluster keeps workers
#[derive(Args)]
pub struct Kept {
    #[command(flatten)]
    format: Format,
}

/// Stop keeping workers under an anchor, and retire them
#[derive(Args)]
pub struct Withdraw {
    /// The path that `spawn --keep` was given
    anchor: String,
}

impl Kept {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        self.format.list(
            &client.cluster.kept().await?,
            ["ANCHOR", "COUNT", "GUEST", "FUNCTION"],
            |kept| {
                [
                    kept.anchor.clone(),
                    kept.count.to_string(),
                    kept.guest.clone(),
                    kept.function.clone(),
                ]
            },
        )
    }
}

impl Withdraw {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        if client.cluster.withdraw(&self.anchor).await? {
            return Ok(());
        }
        Err(Error::new(ErrorKind::NotFound, format!("no workers are kept under `{}`", self.anchor))
            .into())
    }
}
