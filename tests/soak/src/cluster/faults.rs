//! The faults. Each is mended before the next begins.

use std::time::Duration;

use futures::future::{join_all, select_all};
use isolatch::BoxError;
use isolatch_brokers::link::State;
use rustix::process::Signal;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use crate::accounts::KEYS;
use crate::site::{NODES, Site};
use crate::{CALM, DEADLINE, Load};

/// In milliseconds. The one is within the grace period, and the other outlasts a lease.
const SHORT: std::ops::Range<u64> = 200..3000;
const LONG: std::ops::Range<u64> = 15_000..18_000;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillNode,
    RestartNode,
    FreezeNode,
    BreakNodesLinks,
    SilenceNodesLinks,
    BreakClientsLinks,
    KillServer,
    FreezeServer,
    /// A node's commit reaches the broker only after the node is dead, and others have written its keys.
    DelayWrite,
}

impl Fault {
    pub const ALL: [Self; 9] = [
        Self::KillNode,
        Self::RestartNode,
        Self::FreezeNode,
        Self::BreakNodesLinks,
        Self::SilenceNodesLinks,
        Self::BreakClientsLinks,
        Self::KillServer,
        Self::FreezeServer,
        Self::DelayWrite,
    ];
}

impl Site {
    /// Says what it did.
    pub async fn suffer(
        &mut self,
        fault: Fault,
        load: &Load,
        rng: &mut fastrand::Rng,
    ) -> Result<String, BoxError> {
        let (victim, lengths) =
            (rng.usize(..NODES.len()), if rng.usize(..3) == 0 { LONG } else { SHORT });
        let length = Duration::from_millis(rng.u64(lengths));
        let cut = async |member: usize, state| {
            self.links[member].iter().for_each(|link| link.set(state));
            sleep(length).await;
            self.links[member].iter().for_each(|link| link.set(State::Whole));
        };
        let freeze = async |signal: &dyn Fn(Signal)| {
            signal(Signal::STOP);
            sleep(length).await;
            signal(Signal::CONT);
        };
        match fault {
            Fault::BreakNodesLinks => cut(victim, State::Broken).await,
            Fault::SilenceNodesLinks => cut(victim, State::Silent).await,
            Fault::BreakClientsLinks => cut(NODES.len(), State::Broken).await,
            Fault::FreezeNode => freeze(&|it| self.nodes[victim].signal(it)).await,
            Fault::FreezeServer => freeze(&|it| self.servers.0[victim].signal(it)).await,
            Fault::KillNode | Fault::RestartNode => {
                let is_kill = matches!(fault, Fault::KillNode);
                self.nodes[victim].signal(if is_kill { Signal::KILL } else { Signal::TERM });
                block_in_place(|| self.nodes[victim].0.wait())?;
                sleep(length).await;
                self.nodes[victim] = self.start_node(victim)?;
            }
            Fault::DelayWrite => self.delay_write(victim, load).await?,
            Fault::KillServer => {
                self.servers.0[victim].kill();
                sleep(length).await;
                block_in_place(|| self.servers.0[victim].restart());
            }
        }
        Ok(format!("{fault:?} {victim} for {length:?}"))
    }

    async fn delay_write(&self, victim: usize, load: &Load) -> Result<(), BoxError> {
        let links = &self.links[victim];
        links.iter().for_each(|link| link.set(State::Delaying));
        timeout(DEADLINE, select_all(links.iter().map(|link| Box::pin(link.until_holding(true)))))
            .await?;
        // Frozen, it cannot join again through another link.
        self.nodes[victim].signal(Signal::STOP);
        load.cluster.forget(NODES[victim]).await?;
        load.add_to_each_account().await;
        // Another write would hide what the late one does.
        let _paused = load.pause.write().await;
        links.iter().for_each(|link| link.set(State::Whole));
        join_all(links.iter().map(|link| link.until_holding(false))).await;
        sleep(CALM).await;
        for key in (0..KEYS).chain(0..KEYS) {
            load.accounts.read(key).await;
        }
        self.nodes[victim].signal(Signal::CONT);
        Ok(())
    }
}
