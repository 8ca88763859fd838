//! What this program does when it is started as another process. Each role prints one line.

use futures::StreamExt;
use isolatch::{Config, Handle, Host};
use isolatch_cluster::{Cluster, Nats};

use crate::Result;
use crate::bare::Export;
use crate::process::own_kib;
use crate::rows::{self, Adder, expect};

const IDLE_WORKERS: usize = 8000;

pub async fn play(role: &[&str]) -> Result<()> {
    match role {
        ["row", name] => {
            let row =
                rows::ALL.iter().find(|row| row.name == *name).ok_or("there is no such row")?;
            println!("{}", serde_json::to_string(&(row.run)().await?)?);
            Ok(())
        }
        ["node", url] => node(url).await,
        ["idle-workers"] => {
            let guest = Host::new(Config::default())?.load(isolatch_guests::OURS).await?;
            resident_bytes_each(async || {
                let (_, adder) = guest.spawn::<Handle<dyn Adder>>("adder", ()).await?;
                expect(adder.add(20, 22).await?, 42).map(|()| adder)
            })
            .await
        }
        ["idle-instances"] => {
            let export = Export::unpooled("add")?;
            resident_bytes_each(async || {
                let mut instance = export.instantiate().await?;
                expect(instance.add(20, 22).await?, 42).map(|()| instance)
            })
            .await
        }
        ["idle-sessions", language] => rows::idle_sessions(language.parse()?).await,
        ["fill", directory, keys] => rows::durable::fill(directory, keys.parse()?).await,
        ["first-answer", directory, key] => {
            rows::durable::first_answer(directory, key.parse()?).await
        }
        ["first-result", cache] => {
            let mut config = Config::default();
            config.cache.directory = Some(cache.into());
            let guest = Host::new(config)?.load(isolatch_guests::OURS).await?;
            println!("{}", guest.call::<i64>("add", (20, 22)).await?);
            Ok(())
        }
        _ => Err("there is no such role".into()),
    }
}

/// A node, and beside it a bare responder that does the same CBOR work.
async fn node(url: &str) -> Result<()> {
    let mut config = Config::default();
    config.node.name = "far".to_owned();
    let _cluster = Cluster::join(&Host::new(config)?, Nats::new(url).connect().await?).await?;
    let client = async_nats::connect(url).await?;
    let mut requests = client.subscribe("add").await?;
    client.flush().await?;
    println!("ready");
    let respond = async move {
        while let Some(request) = requests.next().await {
            let (a, b): (i64, i64) = ciborium::from_reader(&request.payload[..])?;
            let mut sum = Vec::new();
            ciborium::into_writer(&(a + b), &mut sum)?;
            client.publish(request.reply.ok_or("no reply subject")?, sum.into()).await?;
        }
        Ok(())
    };
    tokio::spawn(respond).await?
}

async fn resident_bytes_each<T>(make: impl AsyncFn() -> Result<T>) -> Result<()> {
    let resident = || own_kib("status", "VmRSS:").map(|kib| kib << 10);
    let mut kept = vec![make().await?];
    let before = resident()?;
    for _ in 0..IDLE_WORKERS {
        kept.push(make().await?);
    }
    println!("{}", (resident()? - before) / IDLE_WORKERS);
    Ok(())
}
