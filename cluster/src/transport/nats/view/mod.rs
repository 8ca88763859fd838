//! One member's view of who else is there, and the packets of those who are.

mod members;
mod packets;
mod settings;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use isolatch::Result;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use self::packets::{PACKETS_HELD, changes_first, check_packets};
use super::buckets::Buckets;
use super::settings::NatsSettings;
use crate::transport::{Member, NOTICES_QUEUED, Notice};

struct View {
    buckets: Arc<Buckets>,
    me: Member,
    notices: mpsc::Sender<Notice>,
    known: Mutex<BTreeMap<u64, Member>>,
    /// The id under each name of the roster. A node can be known before it is here, or never be.
    listed: Mutex<HashMap<String, u64>>,
    /// Those that this member goes by.
    settings: watch::Sender<NatsSettings>,
    /// Notified when they are to be read again.
    settings_changed: Notify,
}

pub async fn join(
    buckets: Arc<Buckets>,
    me: Member,
    replace: bool,
) -> Result<BoxStream<'static, Notice>> {
    let link = &buckets.leases.link;
    let mut packets = link.subscribe(link.subject(me.id, "*")).await?;
    let follower = buckets.roster.follow().await?;
    check_packets(link, me.id, &mut packets).await?;
    let lease = buckets.enrol(&me, replace).await?;
    // Reading its own lease shows that the login may read values, even if the roster has none.
    let ((names, revision), _) =
        tokio::try_join!(buckets.roster.keys(">", usize::MAX), buckets.lease(me.id))?;
    let roster = buckets.roster.entries(names, std::convert::identity).await?;

    let ((notices, changes), (held, released)) =
        (mpsc::channel(NOTICES_QUEUED), mpsc::channel(PACKETS_HELD));
    let (settings, (known, settings_changed)) =
        (watch::Sender::new(buckets.settings()), Default::default());
    let listed = HashMap::from_iter(me.is_node.then(|| (me.name.clone(), me.id))).into();
    let view = Arc::new(View { buckets, me, notices, known, listed, settings, settings_changed });
    let packets = view.clone().receive(packets, held);
    let duties = AbortOnDropHandle::new(tokio::spawn(async move {
        tokio::select! {
            () = lease.keep(&view.buckets, view.settings.subscribe()) => {}
            () = view.follow_settings() => {}
            () = view.follow_roster(roster, revision, follower) => {}
            () = view.check_leases() => {}
            () = view.admit_senders(released) => {}
        }
    }));
    Ok(changes_first(changes, packets).take_until(duties).boxed())
}

impl View {
    fn interval(&self) -> Duration {
        self.settings.borrow().interval()
    }
}
