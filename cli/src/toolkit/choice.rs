//! Choosing workers: by address, by anchor directory, or by subtree.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::str::FromStr;

use clap::Args;
use futures::{StreamExt, stream};
use isolatch::node::Anchored;
use isolatch::unstable::new::host_address;
use isolatch::{Error, ErrorKind, Worker};
use serde::Serialize;

use crate::access::Client;
use crate::failure::{Failure, note};

/// How many workers are asked at once.
pub const AT_ONCE: usize = 256;

#[derive(Clone)]
pub enum Choice {
    Address(Worker),
    Directory(String),
    Subtree(String),
}

impl FromStr for Choice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.starts_with('/') {
            let why = "should be a worker's address, an anchor such as /web, or a subtree such as /web/...";
            return text.parse().map(Self::Address).map_err(|_| why);
        }
        Ok(match text.strip_suffix("...").filter(|root| root.ends_with('/')) {
            Some(root) => Self::Subtree(root.to_owned()),
            None => Self::Directory(text.to_owned()),
        })
    }
}

/// A worker, and what the anchors say of it. Of a dead one they say nothing.
#[derive(Serialize)]
pub struct Chosen {
    pub address: Worker,
    pub node: String,
    pub guest: String,
    pub anchors: Vec<String>,
}

/// Each worker comes once, however many choices it fits. Those of a node that does not answer are
/// left out, since asking them would wait for the grace period, and the node is named.
pub async fn choose(client: &Client, choices: &[Choice]) -> Result<Vec<Chosen>, Failure> {
    let (node, mut addresses) = (client.host.node(), BTreeSet::new());
    for choice in choices {
        let listing = match choice {
            Choice::Address(address) => {
                addresses.insert(*address);
                continue;
            }
            Choice::Directory(path) => node.list(path).await,
            Choice::Subtree(path) => node.list_tree(path).await,
        };
        let listing = listing.map_err(|why| Failure::Usage(why.message().to_owned()))?;
        listing.unanswered.iter().for_each(|node| client.note_unanswered(node));
        addresses.extend(listing.workers.iter().map(|anchored| anchored.worker));
    }
    let unknown = |address| Chosen {
        address,
        node: String::new(),
        guest: String::new(),
        anchors: Vec::new(),
    };
    let mut chosen: BTreeMap<_, _> =
        addresses.into_iter().map(|address| (address, unknown(address))).collect();
    let everything = node.list_tree("/").await?;
    for name in &everything.unanswered {
        // A node that has been declared dead meanwhile has no workers left to choose.
        let Some(host) = client.cluster.nodes().into_iter().find(|it| it.name == *name) else {
            continue;
        };
        if chosen.extract_if(.., |&it, _| host_address(it) == host.address).count() > 0 {
            client.note_unanswered(name);
        }
    }
    for Anchored { path, worker, guest, .. } in everything.workers {
        let Some(chosen) = chosen.get_mut(&worker) else { continue };
        chosen.guest = guest;
        match path.strip_prefix("/host/") {
            Some(node) => chosen.node = node.to_owned(),
            None => chosen.anchors.push(path),
        }
    }
    let mut chosen: Vec<_> = chosen.into_values().collect();
    chosen.sort_by(|a, b| a.node.cmp(&b.node));
    Ok(chosen)
}

/// The workers that a listing shows.
#[derive(Args)]
pub struct Filter {
    /// An address, an anchor directory, or DIR/... for a subtree
    #[arg(value_name = "WORKERS", default_value = "/...")]
    choices: Vec<Choice>,
}

impl Filter {
    pub async fn living(&self, client: &Client) -> Result<Vec<Chosen>, Failure> {
        let mut chosen = choose(client, &self.choices).await?;
        chosen.retain(|worker| !worker.node.is_empty());
        Ok(chosen)
    }
}

/// The workers that a command acts on.
#[derive(Args)]
pub struct Workers {
    /// An address, an anchor directory, or DIR/... for a subtree
    #[arg(value_name = "WORKERS", required = true)]
    choices: Vec<Choice>,
}

impl Workers {
    pub async fn at_least_one(&self, client: &Client) -> Result<Vec<Chosen>, Failure> {
        let chosen = choose(client, &self.choices).await?;
        if chosen.is_empty() {
            client.check_answered()?;
            let message =
                "no worker is there: `isolatch ls` lists them, and DIR/... chooses a subtree";
            return Err(Error::new(ErrorKind::NotFound, message).into());
        }
        Ok(chosen)
    }
}

/// Asks each worker, and shows the answers in order. One that fails does not stop the others.
pub async fn ask_each<T>(
    workers: &[Chosen],
    ask: impl AsyncFn(Worker) -> isolatch::Result<T>,
    mut show: impl FnMut(&Chosen, T) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let answers = stream::iter(workers).map(async |worker| (worker, ask(worker.address).await));
    let (mut answers, mut failed) = (pin!(answers.buffered(AT_ONCE)), 0);
    while let Some((worker, answer)) = answers.next().await {
        match answer {
            Ok(answer) => show(worker, answer)?,
            Err(error) if workers.len() == 1 => return Err(error.into()),
            Err(error) => {
                note(format_args!("{}: {error}", worker.address));
                failed += 1;
            }
        }
    }
    if failed == 0 { Ok(()) } else { Err(Failure::Rows { failed, of: workers.len() as u64 }) }
}
