//! One node and its clients, on a Unix socket that only its owner can open.
//!
//! Each side sends its [`Member`] as JSON, and then packets, each after its length.

use std::collections::HashMap;
use std::fmt;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{SinkExt, StreamExt};
use isolatch::node::Store;
use isolatch::unstable::{bail, err};
use isolatch::{Bytes, Error, Handle, Result};
use parking_lot::Mutex;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use super::{MAX_PACKET, Member, Notice, Transport, notices};

const MAX_CLIENTS: usize = 256;
const TIME_TO_GREET: Duration = Duration::from_secs(10);

type Wire = Framed<UnixStream, LengthDelimitedCodec>;
type Senders = Arc<Mutex<HashMap<u64, mpsc::Sender<Bytes>>>>;

/// A transport for one machine. A host that [joins](crate::Cluster::join) through it listens at the
/// path, and those that [connect](crate::Cluster::connect) reach that host.
pub struct UnixSocket {
    path: PathBuf,
    stores: Option<PathBuf>,
    listens: AtomicBool,
    /// That of the socket's file, if it listens.
    inode: AtomicU64,
    senders: Senders,
}

impl UnixSocket {
    /// The socket at this path.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            stores: None,
            listens: AtomicBool::new(false),
            inode: AtomicU64::new(0),
            senders: Senders::default(),
        }
    }

    /// Where the listening host keeps its store and its alerts. Unless this is called, that is the
    /// socket's path with `.store` added.
    #[must_use]
    pub fn store_in(self, directory: impl Into<PathBuf>) -> Self {
        Self { stores: Some(directory.into()), ..self }
    }

    fn failed(&self, to: &str) -> impl Fn(io::Error) -> Error {
        move |why| Error::unreachable(format!("cannot {to} {}: {why}", self.path.display()), false)
    }

    async fn listen(&self, me: Member) -> Result<BoxStream<'static, Notice>> {
        if UnixStream::connect(&self.path).await.is_ok() {
            bail!(Taken, "a host listens at {} already", self.path.display());
        }
        self.listens.store(true, Relaxed);
        let (listener, file) = bind(&self.path).map_err(self.failed("listen at"))?;
        self.inode.store(file.1, Relaxed);
        let senders = self.senders.clone();
        Ok(notices(|notices| async move {
            let (_file, mut clients) = (file, JoinSet::new());
            let _ = notices.send(Notice::Ready).await;
            loop {
                tokio::select! {
                    Some(_) = clients.join_next() => {}
                    accepted = listener.accept(), if clients.len() < MAX_CLIENTS => {
                        let (me, senders, notices) = (me.clone(), senders.clone(), notices.clone());
                        match accepted {
                            Ok((stream, _)) => drop(clients.spawn(async move {
                                if let Ok((wire, client)) = greet(stream, &me).await {
                                    exchange_packets(wire, client, &senders, &notices, None).await;
                                }
                            })),
                            // Such as having no descriptor left, which takes time to pass.
                            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                        }
                    }
                }
            }
        }))
    }

    async fn dial(&self, me: Member) -> Result<BoxStream<'static, Notice>> {
        let greeted = async { greet(UnixStream::connect(&self.path).await?, &me).await };
        let (wire, node) = greeted.await.map_err(self.failed("reach a host at"))?;
        let senders = self.senders.clone();
        Ok(notices(|notices| async move {
            exchange_packets(wire, node, &senders, &notices, Some(Notice::Ready)).await
        }))
    }
}

/// A socket's file, which goes with it unless another has taken its place.
struct SocketFile(PathBuf, u64);

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.0).is_ok_and(|found| found.ino() == self.1) {
            let _ = fs::remove_file(&self.0);
        }
    }
}

/// The socket is made in a private directory, so there is no moment at which others can open it.
fn bind(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    if fs::symlink_metadata(path).is_ok_and(|found| !found.file_type().is_socket()) {
        return Err(io::Error::other("there is something there that is not a socket"));
    }
    let path = std::path::absolute(path)?;
    let private = tempfile::Builder::new()
        .prefix(".")
        .rand_bytes(4)
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(path.parent().unwrap_or(&path))?;
    let first = private.path().join("s");
    let listener = UnixListener::bind(&first)?;
    fs::set_permissions(&first, Permissions::from_mode(0o600))?;
    let inode = fs::metadata(&first)?.ino();
    fs::rename(first, &path)?;
    Ok((listener, SocketFile(path, inode)))
}

async fn greet(stream: UnixStream, me: &Member) -> io::Result<(Wire, Member)> {
    let (own, other) = (rustix::process::geteuid().as_raw(), stream.peer_cred()?.uid());
    if own != other && own != 0 && other != 0 {
        return Err(io::Error::other("it is another user's"));
    }
    let mut wire = LengthDelimitedCodec::builder().max_frame_length(MAX_PACKET).new_framed(stream);
    wire.send(Bytes::from(serde_json::to_vec(me)?)).await?;
    let greeting = tokio::time::timeout(TIME_TO_GREET, wire.next())
        .await?
        .ok_or(io::ErrorKind::UnexpectedEof)??;
    Ok((wire, serde_json::from_slice(&greeting)?))
}

async fn exchange_packets(
    wire: Wire,
    other: Member,
    senders: &Senders,
    notices: &mpsc::Sender<Notice>,
    then: Option<Notice>,
) {
    let (id, (mut sink, mut source), (sender, mut outgoing)) =
        (other.id, wire.split(), mpsc::channel(8));
    senders.lock().insert(id, sender);
    for notice in [Notice::Joined(other)].into_iter().chain(then) {
        let _ = notices.send(notice).await;
    }
    let write = async {
        while let Some(packet) = outgoing.recv().await
            && sink.send(packet).await.is_ok()
        {}
    };
    let read = async {
        while let Some(Ok(packet)) = source.next().await
            && notices.send(Notice::Packet(id, packet.freeze())).await.is_ok()
        {}
    };
    tokio::select! {
        biased;
        () = read => {}
        () = write => {}
    }
    senders.lock().remove(&id);
    let _ = notices.send(Notice::Left(id)).await;
}

impl Transport for UnixSocket {
    fn join(
        &self,
        member: Member,
        _replace: bool,
    ) -> BoxFuture<'_, Result<BoxStream<'static, Notice>>> {
        if member.is_node { Box::pin(self.listen(member)) } else { Box::pin(self.dial(member)) }
    }

    fn send(&self, _from: u64, to: u64, packet: Bytes) -> BoxFuture<'_, ()> {
        let sender = self.senders.lock().get(&to).cloned();
        Box::pin(async move {
            if let Some(sender) = sender {
                let _ = sender.send(packet).await;
            }
        })
    }

    fn forget<'a>(&'a self, member: &'a Member) -> BoxFuture<'a, Result<()>> {
        // The listener's task would remove the file too, but the process may exit before that runs.
        if member.is_node && self.listens.load(Relaxed) {
            drop(SocketFile(self.path.clone(), self.inode.load(Relaxed)));
        }
        let is_dialled = member.is_node && self.senders.lock().contains_key(&member.id);
        let refusal = || err!(Invalid, "a socket has one node, which cannot be forgotten");
        Box::pin(std::future::ready(if is_dialled { Err(refusal()) } else { Ok(()) }))
    }

    fn store<'a>(&'a self, name: &'static str) -> BoxFuture<'a, Result<Option<Handle<dyn Store>>>> {
        let directory =
            self.stores.clone().unwrap_or_else(|| self.path.with_added_extension("store"));
        Box::pin(std::future::ready(
            self.listens
                .load(Relaxed)
                .then(|| crate::open_directory(directory.join(name)))
                .transpose(),
        ))
    }
}

impl fmt::Debug for UnixSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UnixSocket").field("path", &self.path).finish_non_exhaustive()
    }
}
