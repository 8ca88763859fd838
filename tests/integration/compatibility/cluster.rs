//! A client and a node of an earlier release talk to a node of this one.

use std::fs;
use std::pin::pin;
use std::time::Duration;

use async_nats::jetstream;
use ciborium::Value;
use futures::{Stream, StreamExt, stream};
use isolatch::node::Store;
use isolatch::{Bytes, ErrorKind, Host};
use isolatch_cluster::{Cluster, Nats, UnixSocket};
use isolatch_guests::SERVANT;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::{are_whole, files, fixture, stores};
use crate::support::cluster::Broker;
use crate::support::{config, fails, load, until};

const HEADER: usize = 26;
const CHECKSUM: usize = 4;

/// Splits off what follows a length of `N` bytes, if it is all there.
fn take<'a, const N: usize>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk::<N>()?;
    let length = length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
    let (taken, rest) = rest.split_at_checked(length)?;
    *bytes = rest;
    Some(taken)
}

/// The contents of the frames of one kind.
fn frames(mut stream: &[u8], kind: &str) -> Vec<Value> {
    let frames = std::iter::from_fn(|| take::<8>(&mut stream));
    let frames = frames.filter_map(|frame| {
        ciborium::from_reader::<Value, _>(frame).unwrap().into_map().ok()?.pop()
    });
    frames.filter(|(name, _)| name.as_text() == Some(kind)).map(|(_, body)| body).collect()
}

/// Sends each packet once the calls before it are answered, and checks the answers.
async fn replay(mut send: impl AsyncFnMut(Bytes), received: impl Stream<Item = Bytes>) {
    let packets = fs::read(fixture("cluster/packets.bin")).unwrap();
    let (mut packets, mut received) = (&packets[..], pin!(received));
    let (mut said, mut heard) = (Vec::new(), Vec::new());
    while let Some(packet) = take::<4>(&mut packets) {
        said.extend(&packet[HEADER..packet.len() - CHECKSUM]);
        send(Bytes::copy_from_slice(packet)).await;
        while frames(&heard, "reply").len() < frames(&said, "call").len() {
            let packet = received.next().await.expect("the node hung up");
            assert_eq!(packet[..2], *b"I\x01");
            let offset = u64::from_be_bytes(packet[10..18].try_into().unwrap()) as usize;
            let data = &packet[HEADER..packet.len() - CHECKSUM];
            heard.extend(data.iter().skip(heard.len() - offset));
        }
    }
    let replies = format!("{:?}", frames(&heard, "reply"));
    assert!(replies.contains(r#"Text("Ok")"#) && !replies.contains(r#"Text("Err")"#), "{replies}");
    // It drops the frames that it does not know, and waits for anchors that it has not asked for.
    for kind in ["declined", "list", "watch", "overdue"] {
        assert_eq!(frames(&heard, kind), []);
    }
    assert!(format!("{:?}", frames(&heard, "anchors")[0]).contains(r#""afresh"), Bool(true)"#));
    // It read the one from the store, and had the other back from a channel.
    for word in ["hello", "echo"] {
        assert!(heard.windows(word.len()).any(|part| part == word.as_bytes()), "{replies}");
    }
}

fn node() -> Host {
    let mut config = config();
    config.node.name = "east".to_owned();
    Host::new(config).unwrap()
}

async fn was_obeyed(cluster: &Cluster) {
    let store = cluster.store().await.unwrap();
    assert_eq!(store.get("note".to_owned()).await.unwrap().unwrap(), "kept");
    assert_eq!(store.get("empty".to_owned()).await.unwrap(), None);
}

#[tokio::test]
async fn an_old_client_is_understood_on_a_socket() {
    let (host, folder) = (node(), stores());
    let path = folder.path().join("node.sock");
    let cluster =
        Cluster::join(&host, UnixSocket::new(&path).store_in(folder.path())).await.unwrap();
    are_whole(cluster.store().await.unwrap(), cluster.alerts().await.unwrap()).await;

    let (reader, mut writer) = UnixStream::connect(path).await.unwrap().into_split();
    let mut send = async |message: Bytes| {
        writer.write_u32(message.len() as u32).await.unwrap();
        writer.write_all(&message).await.unwrap();
    };
    let messages = stream::unfold(reader, async |mut reader| {
        let mut message = vec![0; reader.read_u32().await.ok()? as usize];
        reader.read_exact(&mut message).await.ok()?;
        Some((message.into(), reader))
    });
    send(fs::read(fixture("cluster/member.json")).unwrap().into()).await;
    replay(send, messages.skip(1)).await;
    was_obeyed(&cluster).await;
}

#[tokio::test]
async fn an_old_client_and_old_buckets_are_understood_on_nats() {
    let (host, broker) = (node(), Broker::start());
    let client = async_nats::connect(broker.url()).await.unwrap();
    let buckets = jetstream::new(client.clone());
    for store in ["store", "alerts"] {
        let bucket = format!("isolatch_default_{store}");
        let settings = jetstream::kv::Config { bucket, ..Default::default() };
        let bucket = buckets.create_key_value(settings).await.unwrap();
        for (key, value) in files(store).filter(|(key, _)| key != ".format") {
            bucket.put(key, value.into()).await.unwrap();
        }
    }
    let nats = Nats::new(broker.url()).grace(Duration::from_secs(600));
    let cluster = Cluster::join(&host, nats.connect().await.unwrap()).await.unwrap();
    are_whole(cluster.store().await.unwrap(), cluster.alerts().await.unwrap()).await;

    let id = |member: &[u8]| {
        serde_json::from_slice::<serde_json::Value>(member).unwrap()["id"].as_u64().unwrap()
    };
    let member = fs::read(fixture("cluster/member.json")).unwrap();
    let roster = buckets.get_key_value("isolatch_default_nodes").await.unwrap();
    let (me, node) = (id(&member), id(&roster.get("east").await.unwrap().unwrap()));
    let leases = buckets.get_key_value("isolatch_default_leases").await.unwrap();
    leases.put(format!("{me:x}"), member.into()).await.unwrap();
    let messages = client.subscribe(format!("isolatch.default.{me:x}.{node}")).await.unwrap();
    let subject = format!("isolatch.default.{node:x}.{me}");
    let send = async |packet| client.publish(subject.clone(), packet).await.unwrap();
    replay(send, messages.map(|message| message.payload)).await;
    was_obeyed(&cluster).await;
}

/// A node of the first release, as far as its lease, its acknowledgements and its frames go.
struct OldNode {
    client: async_nats::Client,
    packets: async_nats::Subscriber,
    id: u64,
    /// The subject of its packets to the one member that has spoken to it.
    subject: String,
    said: Vec<u8>,
    heard: Vec<u8>,
}

impl OldNode {
    async fn start(broker: &Broker, listed: &[&str]) -> Self {
        let member = fs::read_to_string(fixture("cluster/member.json")).unwrap();
        let (member, id) = (member.replace("false", "true"), 12990524664762684705);
        let client = async_nats::connect(broker.url()).await.unwrap();
        let packets = client.subscribe(format!("isolatch.default.{id:x}.*")).await.unwrap();
        for key in [&[&*format!("leases.{id:x}")], listed].concat() {
            client
                .request(format!("$KV.isolatch_default_{key}"), member.clone().into())
                .await
                .unwrap();
        }
        Self { client, packets, id, subject: String::new(), said: Vec::new(), heard: Vec::new() }
    }

    async fn say(&mut self, frames: &[Value]) {
        let mut packet = b"I\x01".to_vec();
        packet.extend(
            [self.heard.len() as u64, self.said.len() as u64, 0].map(u64::to_be_bytes).concat(),
        );
        for frame in frames {
            let mut bytes = Vec::new();
            ciborium::into_writer(frame, &mut bytes).unwrap();
            packet.extend((bytes.len() as u64).to_be_bytes().iter().chain(&bytes));
        }
        self.said.extend(&packet[HEADER..]);
        packet.extend(crc32fast::hash(&packet).to_be_bytes());
        self.client.publish(self.subject.clone(), packet.into()).await.unwrap();
    }

    /// Acknowledges packets until there has been a frame of this kind with these words.
    async fn hears(&mut self, kind: &str, words: &str) -> Value {
        loop {
            let mut found = frames(&self.heard, kind).into_iter();
            if let Some(frame) = found.find(|it| format!("{it:?}").contains(words)) {
                return frame;
            }
            let async_nats::Message { subject, payload, .. } = self.packets.next().await.unwrap();
            let Ok(from) = subject.rsplit('.').next().unwrap().parse::<u64>() else { continue };
            self.subject = format!("isolatch.default.{from:x}.{}", self.id);
            let offset = u64::from_be_bytes(payload[10..18].try_into().unwrap()) as usize;
            let data = &payload[HEADER..payload.len() - CHECKSUM];
            self.heard.extend(data.iter().skip(self.heard.len() - offset));
            self.say(&[]).await;
        }
    }
}

fn frame(json: serde_json::Value) -> Value {
    Value::serialized(&json).unwrap()
}

#[tokio::test]
async fn an_old_node_is_sent_only_frames_that_it_knows_and_every_anchor() {
    let (broker, (host, guest)) =
        (Broker::start(), load(SERVANT, |it| it.node.name = "new".into()).await);
    let connect =
        async || Nats::new(broker.url()).grace(Duration::from_secs(600)).connect().await.unwrap();
    let (transport, operator) = (connect().await, connect().await);
    let mut old = OldNode::start(&broker, &["nodes.local"]).await;
    let (cluster, _) =
        tokio::join!(Cluster::join(&host, transport), old.hears("anchors", "afresh"));
    let cluster = cluster.unwrap();
    let (worker, ()) = guest.spawn("start_desk", ()).anchor("/new").await.unwrap();
    old.hears("anchors", "/new").await;

    let added =
        json!({"added": {"path": "/old", "worker": "9c47451831bd27cd-1", "guest": "servant"}});
    old.say(&[frame(json!({"anchors": {"afresh": true, "changes": [added], "more": false}}))])
        .await;
    let listing = tokio::select! {
        listing = host.node().list_tree("/") => listing.unwrap(),
        _ = old.hears("nothing", "") => unreachable!(),
    };
    assert_eq!((listing.workers.len(), listing.unanswered.len()), (3, 0), "{listing:?}");
    fails(
        operator.set_grace(Duration::from_secs(5)).await,
        ErrorKind::Config,
        &["`local`", "upgraded"],
    );

    // The old node has no worker, so a spawn goes there. It refuses that as it does while it drains.
    let spawn = tokio::spawn(cluster.anywhere(&guest).spawn::<()>("start_desk", ()).into_future());
    let id = old.hears("call", "$spawn").await.into_array().unwrap().remove(0);
    let error = json!({
        "kind": "cancelled", "message": "the host has shut down", "backtrace": [], "output": "",
        "path": [isolatch::unstable::new::call_frame("servant".into(), "start_desk".into())],
        "may_have_run": true,
    });
    let reply = json!({"reply": [id.deserialized::<u64>().unwrap(), {"Err": error}]});
    old.say(&["goodbye".into(), frame(reply)]).await;
    assert_ne!(spawn.await.unwrap().unwrap().0, worker);

    let mut stream = &old.heard[..];
    while let Some(frame) = take::<8>(&mut stream) {
        let kind =
            ciborium::from_reader::<Value, _>(frame).unwrap().into_map().unwrap().remove(0).0;
        assert!(["anchors", "call", "cancel"].contains(&kind.as_text().unwrap()), "{kind:?}");
    }
}

#[tokio::test]
async fn an_old_node_that_never_showed_in_the_roster_is_dropped_with_its_lease() {
    let broker = Broker::start();
    let connect = async || Nats::new(broker.url()).connect().await.unwrap();
    let (near, _far) = (
        Cluster::join(&node(), connect().await).await.unwrap(),
        Cluster::join_with_free_name(&node(), connect().await).await.unwrap(),
    );
    let mut old = OldNode::start(&broker, &[]).await;
    let roster = jetstream::new(old.client.clone()).get_key_value("isolatch_default_nodes").await;
    let east = roster.unwrap().get("east").await.unwrap().unwrap();
    let east = serde_json::from_slice::<isolatch_cluster::transport::Member>(&east).unwrap();
    old.subject = format!("isolatch.default.{:x}.{}", east.id, old.id);
    old.say(&[]).await;
    until(|| near.node("local").is_ok()).await;
    let lease = format!("$KV.isolatch_default_leases.{:x}", old.id);
    old.client.request(lease, Bytes::new()).await.unwrap();
    until(|| near.node("local").is_err()).await;
}

#[test]
fn a_member_that_announces_abilities_is_read_and_written_unchanged() {
    let member = fs::read_to_string(fixture("../0.2/cluster/member.json")).unwrap();
    let read: isolatch_cluster::transport::Member = serde_json::from_str(&member).unwrap();
    assert_eq!(serde_json::to_string(&read).unwrap(), member);
}
