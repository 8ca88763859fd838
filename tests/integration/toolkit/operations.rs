//! The config, the unit and the scripts in `docs/operations.md`, as they are written there.

use std::fs;
use std::path::Path;
use std::process::Command;

use isolatch_guests::MATH;
use rustix::process::Signal;
use serde_json::json;

use super::{Running, Site, eventually};
use crate::support::cluster::{Broker, Trio, certify};
use crate::support::command::{finish, run, start, with};
use crate::support::isolatch;

const PAGE: &str = include_str!("../../../docs/operations.md");
const PASSWORDS: &str = "NODE_PASSWORD: one\nCLIENT_PASSWORD: two\nOPERATOR_PASSWORD: three\n";

fn blocks(language: &str) -> impl Iterator<Item = &'static str> {
    PAGE.split("```").filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// The part of the servers' config that says who may do what.
fn logins() -> String {
    let config = blocks("conf").next().unwrap();
    format!("{PASSWORDS}{}", &config[config.find("NODE = ").unwrap()..])
}

#[test]
fn the_units_node_runs_on_the_three_servers_with_the_least_permissions() {
    let site = Site::at(String::new());
    certify(site.folder.path(), "ca", true);
    certify(site.folder.path(), "server", false);
    // The tests' own flags give the addresses and the storage.
    let config = blocks("conf").next().unwrap().replace("/etc/nats/", &site.path(""));
    let is_kept =
        |line: &&str| ["routes", "port:", "store_dir"].iter().all(|it| !line.contains(it));
    let config = Vec::from_iter(config.lines().filter(is_kept)).join("\n");
    assert!(!config.contains("://"));
    let servers = Trio::configured(&format!("{PASSWORDS}{config}"));
    let url = |login: &str| servers.url().replace("nats://", &format!("tls://{login}@"));

    let unit = blocks("ini").next().unwrap().replace("\\\n", "");
    let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let line = line.replace("/etc/isolatch/", &site.path("")).replace(":9100", ":0");
    fs::write(site.path("config.toml"), "").unwrap();
    let serve = |name| {
        let mut serve = with(&Vec::from_iter(line.replace("%l", name).split_whitespace().skip(1)));
        serve.env("ISOLATCH_NATS", url("node:one")).env("ISOLATCH_TLS_CA", site.path("ca.pem"));
        Running::node(serve)
    };
    let [mut east, west] = ["east", "west"].map(serve);
    let with_login = |login, arguments: &[&str]| {
        site.run(
            &[arguments, &["--connect", &url(login), "--tls-ca", &site.path("ca.pem")]].concat(),
        )
    };
    let client = |arguments: &[&str]| with_login("client:two", arguments);
    client(&["call", MATH, "add", "1", "2"]).prints("3\n");
    client(&["ls", "--json"]).prints("[]\n");
    client(&["store", "put", "a", "1"]).fails(1, "publish to `$KV.isolatch_default_store.a`");
    with_login("operator:three", &["store", "put", "a", "1"]).prints("");
    client(&["store", "get", "a"]).prints("1");
    let settings = client(&["settings", "--json"]);
    assert_eq!(
        (settings.rows(), &*settings.stderr),
        (vec![json!({"grace_seconds": 10.0, "replicas": 3})], "")
    );

    drop(west);
    client(&["forget", "west"]).prints("");
    eventually(|| client(&["alerts"]), |it| it.contains("node `west`"));
    east.signal(Signal::TERM);
    let end = east.end();
    assert!(end.status == 0 && !end.stderr.contains("permissions"), "{end:?}");
}

#[test]
fn without_any_one_of_its_permissions_a_member_is_refused_at_its_start() {
    let (logins, mut broker) = (logins(), Broker::start());
    let roles = [
        ("NODE = ", "node:one", "serve", "--nats"),
        ("CLIENT = ", "client:two", "nodes", "--connect"),
    ];
    let mut tried = 0;
    for (role, login, command, flag) in roles {
        let url = broker.url().replace("//", &format!("//{login}@"));
        let start = logins.find(role).unwrap();
        let block = &logins[start..start + logins[start..].find('}').unwrap()];
        // A cluster needs to update its buckets only when their replicas change. A member that uses
        // no durable worker needs no permission for those.
        for (at, _) in block
            .match_indices('"')
            .step_by(2)
            .filter(|(at, _)| !block[*at..].starts_with("\"$JS.API.STREAM.UPDATE"))
        {
            let subject = block[at + 1..].split('"').next().unwrap();
            if subject.contains("_durable") {
                continue;
            }
            let mut config = logins.clone();
            config.insert_str(start + at + 1, "other.");
            broker.wipe();
            broker.reconfigure(&config);
            if command == "nodes" {
                run(&["nodes", "--json", flag, &url.replace(login, "operator:three")])
                    .prints("[]\n");
            }
            let stem = subject.trim_end_matches(['>', '*']);
            run(&[command, flag, &url]).fails(2, &format!(" to `{stem}"));
            tried += 1;
        }
    }
    assert_eq!(tried, 9 + 6);
}

#[test]
fn the_store_is_backed_up_and_restored() {
    let (old, new) = (Site::nats(), Site::nats());
    let values = [
        ("-dash", &b"\0\xff\n"[..]),
        ("a/../b", b"two words\n\n"),
        ("empty", b""),
        ("large", &[7; 256 << 10]),
    ];
    for (name, value) in values {
        finish(start(old.command(&["store", "put", "--", name, "@/dev/stdin"])), value).prints("");
    }
    let programs = Path::new(isolatch().get_program()).with_file_name("");
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    for (site, script) in [&old, &new].into_iter().zip(blocks("bash")) {
        let made =
            fs::read_dir(old.folder.path()).unwrap().next().map(|it| it.unwrap().file_name());
        let script = script.replace(
            "store-2030-01-31T02:00:00.backup",
            &made.unwrap_or_default().to_string_lossy(),
        );
        let mut shell = Command::new("bash");
        shell.args(["-c", &script]).current_dir(old.folder.path()).env_clear();
        shell.env("PATH", &path).env("ISOLATCH_CONNECT", &site.url);
        finish(start(shell), b"").prints("");
    }
    for (name, value) in values {
        let restored = new.run(&["store", "--json", "get", "--", name]);
        assert!(restored.rows() == [json!(value)], "{name}");
    }
}
