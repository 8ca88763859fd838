//! The operator's commands, which work on running nodes.

mod alerts;
mod choice;
mod format;
mod kept;
mod kill;
mod logs;
mod ls;
mod nodes;
mod profile;
mod settings;
mod spawn;
mod stack;
mod store;
mod top;

use clap::Subcommand;
use tokio::sync::OnceCell;

use crate::access::Client;
use crate::failure::Failure;
use crate::launcher::Launcher;
use crate::options::Options;

#[derive(Subcommand)]
pub enum Tool {
    Spawn(spawn::Spawn),
    Kept(kept::Kept),
    Withdraw(kept::Withdraw),
    Nodes(nodes::Nodes),
    Ls(ls::Ls),
    Top(top::Top),
    Stack(stack::Stack),
    Profile(profile::Profile),
    Logs(logs::Logs),
    Kill(kill::Kill),
    Forget(nodes::Forget),
    Alerts(alerts::Alerts),
    Store(store::Store),
    Settings(settings::Settings),
}

impl Tool {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let connected = OnceCell::new();
        let client = connected.get_or_try_init(async || {
            let mut config = options.config()?;
            // Nothing is compiled.
            (config.pool.threads, config.cache.enabled) = (Some(1), false);
            options.access.connect(config, launcher).await
        });
        match self {
            Self::Spawn(spawn) => spawn.run(options, launcher).await,
            Self::Kept(kept) => kept.run(client.await?).await,
            Self::Withdraw(withdraw) => withdraw.run(client.await?).await,
            Self::Nodes(nodes) => nodes.run(client.await?).await,
            Self::Ls(ls) => ls.run(client.await?).await,
            Self::Top(top) => top.run(client.await?).await,
            Self::Stack(stack) => stack.run(client.await?).await,
            Self::Profile(profile) => profile.run(client.await?).await,
            Self::Logs(logs) => logs.run(client.await?).await,
            Self::Kill(kill) => kill.run(client.await?).await,
            Self::Forget(forget) => forget.run(client.await?).await,
            Self::Alerts(alerts) => alerts.run(client.await?).await,
            Self::Store(store) => store.run(client.await?).await,
            Self::Settings(settings) => settings.run(options).await,
        }?;
        connected.get().map_or(Ok(()), Client::check_answered)
    }
}
