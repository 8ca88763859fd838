//! Changing the grace period of a running cluster.

use std::time::Duration;

use futures::future::try_join_all;
use isolatch::Result;
use isolatch::unstable::bail;
use tokio::time::{sleep, timeout};

use super::bucket::Entry;
use super::buckets::Buckets;
use super::lease::member_in;
use super::link::failed;
use super::settings::NatsSettings;
use crate::transport::{Ability, Member};

/// The last part of the subject on which a member is told that the settings change.
pub const SETTINGS: &str = "settings";
/// How long members have to renew their leases, before those are shortened.
const TIME_TO_ADAPT: Duration = Duration::from_secs(3);
const ADAPTATION_POLL: Duration = Duration::from_millis(20);

impl Buckets {
    /// Changes how long leases last, without ending one.
    ///
    /// The broker at once expires the leases that are older than a shorter term. So each member is
    /// first told to go by that term, which it confirms by renewing its lease.
    pub async fn set_grace(&self, grace: Duration) -> Result<()> {
        let old = self.present_settings().await?;
        let new = NatsSettings { grace, ..old };
        let changed = async {
            if grace < old.grace {
                self.prepare_members(grace).await?;
            }
            if grace != old.grace {
                self.set_term(new.term()).await?;
            }
            self.remember(new);
            Ok(())
        };
        let changed = changed.await;
        changed.and(self.tell_members().await)
    }

    /// Has each member read the settings again.
    pub async fn tell_members(&self) -> Result<()> {
        self.tell(&self.members().await?, String::new()).await
    }

    async fn prepare_members(&self, grace: Duration) -> Result<()> {
        let members = self.members().await?;
        let name = |it: &Member| {
            if it.is_node { format!("node `{}`", it.name) } else { "a client".into() }
        };
        if let Some((old, _)) = members.iter().find(|(it, _)| !it.can(Ability::Settings)) {
            bail!(
                Config,
                "cannot shorten the grace period until {} is upgraded or has left",
                name(old)
            );
        }
        self.tell(&members, humantime::format_duration(grace).to_string()).await?;
        let confirm = async |(member, before): &(Member, u64)| {
            let renewed = async {
                while self.lease(member.id).await?.is_some_and(|(_, now)| now == *before) {
                    sleep(ADAPTATION_POLL).await;
                }
                Ok(())
            };
            match timeout(TIME_TO_ADAPT, renewed).await {
                Err(_) if member.is_node => {
                    let why =
                        format!("{} did not answer, and would be declared dead", name(member));
                    Err(failed("shorten the grace period")(why))
                }
                // A client that was killed keeps its lease, and cannot be forgotten.
                outcome => outcome.unwrap_or(Ok(())),
            }
        };
        try_join_all(members.iter().map(confirm)).await.map(drop)
    }

    /// Each with the revision of its lease.
    async fn members(&self) -> Result<Vec<(Member, u64)>> {
        let entries = self
            .leases
            .entries(self.leases.keys(">", usize::MAX).await?.0, |it| member_in(&it))
            .await?;
        Ok(entries
            .into_iter()
            .filter_map(|Entry { value, revision, .. }| Some((value??, revision)))
            .collect())
    }

    async fn tell(&self, members: &[(Member, u64)], text: String) -> Result<()> {
        let (link, failed) = (&self.leases.link, failed("tell the members"));
        for (member, _) in members {
            let told = link.client.publish(link.subject(member.id, SETTINGS), text.clone().into());
            told.await.map_err(|why| failed(why.to_string()))?;
        }
        link.client.flush().await.map_err(|why| failed(why.to_string()))
    }
}
