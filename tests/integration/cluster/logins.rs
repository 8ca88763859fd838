//! The logins that brokers really have: nkeys, credentials that change, and limits.

use std::fs;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use isolatch::node::Store;
use isolatch::{Bytes, ErrorKind};
use isolatch_cluster::{Cluster, Nats};
use isolatch_guests::SUBJECT;
use nkeys::KeyPair;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{named, run};
use crate::support::cluster::{Broker, serve};
use crate::support::{Log, config, fails, load, until};

async fn joined(nats: Nats) -> Cluster {
    let nats = nats.grace(Duration::from_secs(600));
    Cluster::join(&named("near"), nats.connect().await.unwrap()).await.unwrap()
}

fn file(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

/// The keys of a broker whose logins are JWTs.
struct Operator {
    own: KeyPair,
    system: KeyPair,
    account: KeyPair,
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let claims =
        json!({"iat": 1000, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats});
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
    let signed = parts.map(|part| BASE64.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

impl Operator {
    fn new() -> Self {
        Self {
            own: KeyPair::new_operator(),
            system: KeyPair::new_account(),
            account: KeyPair::new_account(),
        }
    }

    fn config(&self, revoked: Option<&KeyPair>) -> String {
        let Self { own, system, account } = self;
        let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1, "streams": -1});
        let revocations = Value::from_iter(revoked.map(|user| (user.public_key(), 2000)));
        let claims = json!({"type": "account", "limits": limits, "revocations": revocations});
        format!(
            "operator: {:?}\nsystem_account: {system_key}\nresolver: MEMORY\n\
             resolver_preload: {{ {system_key}: {:?}, {}: {:?} }}",
            jwt(own, own, json!({"type": "operator"})),
            jwt(own, system, json!({"type": "account"})),
            account.public_key(),
            jwt(own, account, claims),
            system_key = system.public_key(),
        )
    }

    fn credentials(&self, user: &KeyPair, payload: i64) -> String {
        let claims = json!({"type": "user", "subs": -1, "data": -1, "payload": payload});
        format!(
            "-----BEGIN NATS USER JWT-----\r\n{}\r\n------END NATS USER JWT------\r\n\r\n\
             -----BEGIN USER NKEY SEED-----\r\n{}\r\n------END USER NKEY SEED------\r\n",
            jwt(&self.account, user, claims),
            user.seed().unwrap()
        )
    }
}

async fn carries_more_than_its_limit(url: &str, credentials: &[&str], nats: Nats) {
    let arguments = [&["--nats", url, "--name", "far", "--grace", "10m"], credentials].concat();
    let (_far, (host, guest)) = (serve(&config(), &arguments).await, load(SUBJECT, |_| {}).await);
    let cluster = Cluster::connect(&host, nats.connect().await.unwrap()).await.unwrap();
    let bytes = Bytes::from_iter((0..1 << 20).map(|_| fastrand::u8(..)));
    assert!(
        cluster.anywhere(&guest).call::<Bytes>("echo_bytes", (&bytes,)).await.unwrap() == bytes
    );

    let store = cluster.store().await.unwrap();
    store.put("fits".into(), bytes.slice(..60_000)).await.unwrap();
    fails(
        store.put("large".into(), bytes.slice(..65_536)).await,
        ErrorKind::Limit,
        &["65536 bytes"],
    );
    assert!(store.get("fits".into()).await.unwrap().unwrap() == bytes[..60_000]);
}

#[test]
fn packets_fit_a_servers_limit_and_a_logins() {
    run(async {
        let broker = Broker::configured("max_payload: 65536");
        carries_more_than_its_limit(&broker.url(), &[], Nats::new(broker.url())).await;

        let operator = Operator::new();
        let broker = Broker::configured(&operator.config(None));
        let creds = file(&operator.credentials(&KeyPair::new_user(), 65_536));
        let (path, nats) = (creds.path().to_str().unwrap(), Nats::new(broker.url()));
        carries_more_than_its_limit(
            &broker.url(),
            &["--credentials", path],
            nats.credentials(path),
        )
        .await;
    });
}

#[test]
fn an_account_that_requires_max_bytes_gets_buckets_that_fit_it() {
    run(async {
        for limits in ["", ", disk_max_stream_bytes: 6MB", ", max_file: 4MB"] {
            let broker = Broker::configured(&format!(
                "accounts {{ a {{ jetstream {{ max_bytes_required: true{limits} }}, \
                 users: [{{user: ada, password: word}}] }} }}"
            ));
            let cluster = joined(Nats::new(broker.url().replace("//", "//ada:word@"))).await;
            cluster.alerts().await.unwrap().report("disk", "it is full").await.unwrap();
            let (store, mut outcome) = (cluster.store().await.unwrap(), Ok(()));
            for number in 0..30 {
                outcome = store.put(number.to_string(), vec![0; 256 << 10].into()).await;
            }
            match limits {
                "" => outcome.unwrap(),
                _ => drop(fails(outcome, ErrorKind::Limit, &["isolatch_default_store"])),
            }
            assert!(store.get("0".into()).await.unwrap().is_some());
        }
    });
}

#[test]
fn a_bare_nkey_logs_in() {
    run(async {
        let user = KeyPair::new_user();
        let users = format!("authorization {{ users: [{{nkey: {}}}] }}", user.public_key());
        let broker = Broker::configured(&users);
        let with = |seed: &NamedTempFile| Nats::new(broker.url()).credentials(seed.path());
        let [own, other] =
            [&user, &KeyPair::new_user()].map(|it| file(&(it.seed().unwrap() + "\n")));
        joined(with(&own)).await.check_ready().unwrap();
        fails(with(&other).connect().await, ErrorKind::Unreachable, &["authorization"]);
        fails(
            with(&file(&user.public_key())).connect().await,
            ErrorKind::Config,
            &["no user's nkey seed"],
        );
    });
}

#[test]
fn credentials_that_are_replaced_are_read_again() {
    run(async {
        let (operator, first, log) = (Operator::new(), KeyPair::new_user(), Log::capture());
        let mut broker = Broker::configured(&operator.config(None));
        let creds = file(&operator.credentials(&first, -1));
        let cluster = joined(Nats::new(broker.url()).credentials(creds.path())).await;
        broker.reconfigure(&operator.config(Some(&first)));
        log.wait_for("cannot connect again yet: nats: authorization violation").await;
        // Each attempt is made after a longer pause.
        log.wait_for("attempt=6").await;
        let text = log.text();
        let pauses =
            text.split("delay_ms=").skip(2).map(|it| it.split_whitespace().next().unwrap());
        let pauses: Vec<u64> = pauses.map(|it| it.parse().unwrap()).collect();
        assert!(pauses.is_sorted() && pauses[0] == 0 && pauses[5] >= 400, "{pauses:?}");
        assert_eq!(text.matches("yet: nats: authorization").count(), 1);

        fs::write(&creds, operator.credentials(&KeyPair::new_user(), -1)).unwrap();
        until(|| cluster.check_ready().is_ok()).await;
        cluster.store().await.unwrap().put("a".into(), "1".into()).await.unwrap();
    });
}
