//! Workers: near, far and idle.

use isolatch::{Config, Handle, Host, interface};
use isolatch_brokers::Broker;
use isolatch_cluster::{Cluster, Nats};

use super::{expect, guest};
use crate::Result;
use crate::bare::Export;
use crate::measure::{Comparison, Figure, compare};
use crate::process::Helper;

#[interface]
pub trait Adder {
    async fn add(&self, a: i64, b: i64) -> isolatch::Result<i64>;
}

pub async fn handle_call() -> Result<Comparison> {
    let guest = guest(|_| {}).await?;
    let (_, adder) = guest.spawn::<Handle<dyn Adder>>("adder", ()).await?;
    let mut bare = Export::new("add")?.instantiate().await?;
    let base = async move || expect(bare.add(20, 22).await?, 42);
    compare(async move || expect(adder.add(20, 22).await?, 42), base).await
}

pub async fn remote_call() -> Result<Comparison> {
    let broker = Broker::start();
    let url = broker.url();
    let mut far = Helper::playing(&["node", &url])?;
    far.line()?;
    let host = Host::new(Config::default())?;
    let cluster = Cluster::join(&host, Nats::new(&url).connect().await?).await?;
    let guest = cluster.on("far", &host.load(isolatch_guests::OURS).await?);
    let (_, adder) = guest.spawn::<Handle<dyn Adder>>("adder", ()).await?;

    let client = async_nats::connect(&url).await?;
    let base = async move || {
        let mut arguments = Vec::new();
        ciborium::into_writer(&(20, 22), &mut arguments)?;
        let reply = client.request("add", arguments.into()).await?;
        expect(ciborium::from_reader(&reply.payload[..])?, 42)
    };
    compare(async move || expect(adder.add(20, 22).await?, 42), base).await
}

/// Each sample is a new process, since freed memory would be counted wrongly in an old one.
pub async fn idle() -> Result<Comparison> {
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..3 {
        for (samples, role) in samples.iter_mut().zip(["idle-workers", "idle-instances"]) {
            samples.push(Helper::playing(&[role])?.line()?.parse()?);
        }
    }
    let [ours, base] = samples.map(|samples| {
        let mut figure = Figure::of(samples);
        figure.is_bytes = true;
        figure
    });
    Ok(Comparison { ours, base })
}
