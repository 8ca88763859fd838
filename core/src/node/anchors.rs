//! What is registered under the anchors.

use serde::{Deserialize, Serialize};

use crate::Worker;

/// What is under a path, at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listing {
    /// The moment. [`Node::watch`](super::Node::watch) goes on from it.
    pub revision: u64,
    /// The absolute paths of the directories, in order. None is empty.
    pub directories: Vec<String>,
    /// The workers, by path and then by age.
    pub workers: Vec<Anchored>,
    /// The names of the nodes that did not answer, in order. Their workers are missing, or are as
    /// they were when last heard of.
    #[serde(default)]
    pub unanswered: Vec<String>,
}

/// A worker under one of its paths.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Anchored {
    /// The directory that it is in.
    pub path: String,
    /// Its address.
    pub worker: Worker,
    /// The name of its guest.
    pub guest: String,
}

/// What has changed under a path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Changes {
    /// The revision to watch from next.
    pub revision: u64,
    /// At least one change, oldest first.
    pub changes: Vec<Change>,
}

/// One change to the anchors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Change {
    /// A worker registered.
    Added(Anchored),
    /// A worker ended.
    Removed(Anchored),
}
