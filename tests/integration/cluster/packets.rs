//! What passes through the broker, and what a node makes of rubbish there.

use std::collections::BTreeMap;

use async_nats::{Client, Message, Subscriber};
use futures::StreamExt;
use futures::future::try_join_all;
use isolatch::Source;
use isolatch_guests::{ACTOR, SERVANT};

use super::traffic::Traffic;
use super::{Site, names, run};
use crate::support::Log;

pub struct Tap(Client, Subscriber);

impl Tap {
    pub async fn on(site: &Site) -> Self {
        let client = async_nats::connect(site.broker.url()).await.unwrap();
        let packets = client.subscribe("isolatch.>").await.unwrap();
        let mut tap = Self(client, packets);
        tap.heard().await;
        tap
    }

    /// The packets since the last time.
    pub async fn heard(&mut self) -> Vec<Message> {
        const MARK: &str = "isolatch.mark";
        self.0.publish(MARK, "".into()).await.unwrap();
        let is_packet = |it: &Message| std::future::ready(it.subject.as_str() != MARK);
        self.1.by_ref().take_while(is_packet).collect().await
    }
}

#[test]
fn code_travels_as_webassembly_and_once_to_each_node() {
    run(async {
        let site = Site::patient();
        let _nodes = tokio::join!(site.node("east"), site.node("west"));
        let mut tap = Tap::on(&site).await;
        let (first, second) =
            (site.client(SERVANT).await, site.client(Source::from(SERVANT).named("alias")).await);
        for client in [&first, &first, &second] {
            let calls = ["east", "west"].repeat(4).into_iter();
            try_join_all(calls.map(|node| client.on(node).call::<u32>("version", ())))
                .await
                .unwrap();
        }

        // A packet that is sent again has its old offset, and so counts once.
        let (wasm, packets) = (std::fs::read(SERVANT).unwrap(), tap.heard().await);
        let mut streams = BTreeMap::<_, usize>::new();
        for Message { subject, payload, .. } in &packets {
            let offset = u64::from_be_bytes(payload[10..18].try_into().unwrap()) as usize;
            let length = streams.entry(subject.as_str()).or_default();
            *length = (offset + payload.len()).max(*length);
        }
        let copies =
            streams.values().map(|length| length / wasm.len()).filter(|&copies| copies > 0);
        assert_eq!(copies.collect::<Vec<_>>(), [1, 1]);
        assert!(packets.iter().any(|it| it.payload.windows(64).any(|part| part == &wasm[..64])));
    });
}

#[test]
fn garbled_repeated_and_newer_packets_harm_no_node() {
    run(async {
        let (site, log) = (Site::patient(), Log::capture());
        let (_far, near) = (site.node("far").await, site.join(ACTOR).await);
        near.on("far").call::<u64>("double", (1,)).await.unwrap();
        let mut tap = Tap::on(&site).await;
        let mut traffic = Traffic::to(&near.on("far")).await;

        for (n, Message { subject, payload, .. }) in
            tap.heard().await.into_iter().take(64).enumerate()
        {
            let (mut damaged, mut newer) = (payload.to_vec(), payload.to_vec());
            damaged[2 + n * 7 % (payload.len() - 2)] ^= 1;
            newer[1] += 1;
            let (cut, repeated) = (payload[..payload.len() / 2].to_vec(), payload.to_vec());
            for packet in [damaged, newer, cut, repeated, Vec::new(), vec![0xff; 999]] {
                tap.0.publish(subject.clone(), packet.into()).await.unwrap();
            }
            let (receiver, _) = subject.rsplit_once('.').unwrap();
            for sender in ["7", "nobody"] {
                tap.0.publish(format!("{receiver}.{sender}"), payload.clone()).await.unwrap();
            }
        }
        tap.0.request("$KV.isolatch_default_nodes.rubbish", "{".into()).await.unwrap();
        for words in ["it is garbled", "of version 2, and this release speaks 1", "not a packet"] {
            log.wait_for(words).await;
        }
        traffic.was_only_delayed().await;
        assert_eq!(names(&site.client(ACTOR).await.cluster), ["far", "near"]);
    });
}
