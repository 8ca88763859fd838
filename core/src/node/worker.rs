//! Workers, and how they end.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Acid, Node, current};
use crate::{Call, Error, Handle, Worker};

/// Whether a worker is alive.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Status {
    /// It is.
    Running,
    /// It has ended.
    Ended(Exit),
}

/// Why a worker ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Exit {
    /// It had nothing left to do, and nobody could reach it.
    Finished,
    /// It chose to exit.
    Exited,
    /// It was killed, or its host stopped.
    Killed,
    /// Its function failed, it crashed, or it stopped yielding.
    Failed(Error),
    /// It ended too long ago to say, or never was. So it reads in a guest that predates the cause.
    #[serde(other)]
    Forgotten,
}

/// What is kept of a worker that ended recently.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Remains {
    /// The name of its guest.
    pub guest: String,
    /// Why it ended. A crash has its backtrace.
    pub exit: Exit,
    /// The end of what it printed, unescaped.
    pub output: String,
}

impl Worker {
    /// Ends it at once, without running its destructors, and waits until it is gone.
    pub fn kill(self) -> Call<()> {
        self.node().0.call("kill", (self,))
    }

    /// Waits until it has ended, and says why.
    pub fn wait(self) -> Call<Exit> {
        self.node().0.call("wait", (self,))
    }

    /// Whether it is alive.
    pub fn status(self) -> Call<Status> {
        self.node().0.call("status", (self,))
    }

    /// What is left of it, if it is among the last `node.remains` workers to end.
    pub fn remains(self) -> Call<Option<Remains>> {
        self.node().0.call("remains", (self,))
    }

    /// Dials its built-in service `acid`.
    pub fn acid(self) -> Call<Handle<dyn Acid>> {
        self.node().dial(self, "acid")
    }

    fn node(self) -> Node {
        Node(current::node_of(self.incarnation))
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Finished => f.write_str("it finished"),
            Self::Exited => f.write_str("it exited"),
            Self::Killed => f.write_str("it was killed"),
            Self::Failed(error) => write!(f, "it failed with {error}"),
            Self::Forgotten => f.write_str("it is not known why"),
        }
    }
}
