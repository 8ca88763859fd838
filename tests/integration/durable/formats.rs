//! What the first release with durable workers stored, in `tests/fixtures/0.2/durable`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use isolatch::{ErrorKind, Language, Source};
use isolatch_guests::BANK;
use tempfile::TempDir;

use super::scripts::JAVASCRIPT_TYPES;
use super::{Account, Place, Site, run};
use crate::scripts::set_up;
use crate::support::{fails, load};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/0.2/durable").join(name)
}

/// It has an account with all that a record can hold, and a JavaScript object with each kind of value.
#[tokio::test]
async fn a_directory_opens_whole() {
    let copy = TempDir::new().unwrap();
    fs::copy(fixture("workers.sqlite"), copy.path().join("workers.sqlite")).unwrap();
    set_up();
    let (host, bank) = load(BANK, |config| {
        config.durable.directory = Some(copy.path().into());
        config.durable.idempotency_timeout = Duration::from_hours(24 * 3650);
    })
    .await;
    let ada = bank.durable::<dyn Account>("ada");
    assert_eq!(ada.add(5).idempotency_key("first").await.unwrap(), (1, 5));
    assert_eq!((ada.entries().await.unwrap(), ada.has_alarm().await.unwrap()), (vec![5, 7], true));
    assert_eq!(ada.partner().await.unwrap().unwrap().key().await.unwrap().unwrap(), "bob");
    let exported = fs::read(fixture("exported.bin")).unwrap();
    assert_eq!(bank.call::<(usize, i64)>("add_to_exported", (exported, 1)).await.unwrap(), (3, 13));

    let tools = host
        .load(Source::script(Language::JavaScript, JAVASCRIPT_TYPES).named("tools"))
        .await
        .unwrap();
    assert_eq!(
        tools.durable_class("Box").worker("a").call::<[bool; 4]>("check", ()).await.unwrap(),
        [true; 4]
    );
}

/// It has a Python script, an object of that with each kind of value, an alarm that is long due, and a
/// worker to keep. The broker's payload was so small that the object is in parts.
#[test]
fn a_bucket_opens_whole_and_a_later_format_is_left_alone() {
    set_up();
    run(async {
        let site = Site::start(Place::Cluster).await;
        // This makes the bucket.
        site.keys().await;
        let client = async_nats::connect(site.broker.as_ref().unwrap().url()).await.unwrap();
        let put = async |key: &str, value: Vec<u8>| {
            client
                .request(format!("$KV.isolatch_default_durable.{key}"), value.into())
                .await
                .unwrap()
        };
        let values: BTreeMap<String, String> =
            serde_json::from_slice(&fs::read(fixture("bucket.json")).unwrap()).unwrap();
        // A head comes after what it refers to, but nothing must find the alarm before its worker.
        for (key, value) in
            values.iter().filter(|(key, _)| !key.starts_with("a.")).chain(values.first_key_value())
        {
            put(key, BASE64_STANDARD.decode(value).unwrap()).await;
        }
        let _north = site.node("north").await;

        let class = async |name| site.host.node().durable_class("tools", name).await.unwrap();
        assert_eq!(
            class("Box").await.worker("a").call::<[bool; 4]>("check", ()).await.unwrap(),
            [true; 4]
        );
        site.until_kept(1, &[]).await;
        while class("Bell").await.state("a").await.unwrap()
            != Some(serde_json::json!({"rung": true}))
        {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }

        put("w.bank.Account.a._", b"\xa1\x66format\x02".into()).await;
        for _ in 0..2 {
            fails(
                site.account("a").add(1).await,
                ErrorKind::Config,
                &["of format 2, and this release reads format 1"],
            );
        }
    });
}
