//! The config file.

use std::fs;
use std::time::Duration;

use isolatch::config::Dir;
use isolatch::{Config, ErrorKind, Host, Result};
use tempfile::TempDir;

use crate::support::{Log, fails, load};

const EVERY_KEY: &str = r#"
[pool]
threads = 3
size = 5
reuse = 100
ready = 2
idle_timeout = "1.5 min"
queue = 0
queue_timeout = "2s"

[limits]
timeout = "250ms"
grace = "0s"
memory = "64MiB"
fuel = 1_000_000
stack = "512 kib"
payload = "64 mb"
nesting = 10
output = 4096
handles = 50
nested_depth = 2
nested_calls = 3

[grants]
dirs = [{ host = "docs", guest = "/data" }, { host = "/", guest = "out", writable = true }]
env = { COLOUR = "grün \"x\"" }
inherit_env = ["TZ"]
listen = ["127.0.0.1:0"]
connect = ["127.0.0.0/8:*"]
http = ["*.example.test:8443"]

[cache]
enabled = false
directory = "cache"
size = "2GiB"

[guests."my plugin".limits]
fuel = "none"
"#;

fn read(folder: &TempDir, contents: impl AsRef<[u8]>) -> Result<Config> {
    let path = folder.path().join("pool.toml");
    fs::create_dir_all(folder.path().join("docs")).unwrap();
    fs::write(&path, contents).unwrap();
    Config::from_file(path)
}

#[test]
fn values_are_written_as_people_write_them() {
    let config: Config = EVERY_KEY.parse().unwrap();
    assert_eq!(config.limits.timeout, Duration::from_millis(250));
    assert_eq!(config.pool.idle_timeout, Duration::from_secs(90));
    let limits = &config.limits;
    assert_eq!([limits.memory, limits.payload, limits.stack], [64 << 20, 64_000_000, 512 << 10]);
    assert_eq!(config.guests["my plugin"].limits.fuel, Some(None));
}

#[test]
fn a_config_prints_as_a_file_that_reads_back() {
    for config in [Config::default(), EVERY_KEY.parse().unwrap()] {
        assert_eq!(config.to_string().parse::<Config>().unwrap(), config);
    }
    assert_eq!("".parse::<Config>().unwrap(), Config::default());
}

#[test]
fn relative_paths_are_relative_to_the_file() {
    let folder = TempDir::new().unwrap();
    let config = read(&folder, EVERY_KEY).unwrap();
    assert_eq!(config.cache.directory, Some(folder.path().join("cache")));
    let dirs = [Dir::read_only(folder.path().join("docs"), "/data"), Dir::writable("/", "out")];
    assert_eq!(config.grants.dirs, dirs);
}

#[test]
fn a_byte_order_mark_crlf_and_utf16_read_like_a_clean_file() {
    let folder = TempDir::new().unwrap();
    let clean = read(&folder, EVERY_KEY).unwrap();
    let marked = format!("\u{feff}{}", EVERY_KEY.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
    for contents in [marked.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(read(&folder, contents).unwrap(), clean);
    }
}

#[test]
fn a_mistake_is_reported_with_its_file_line_and_likely_key() {
    let folder = TempDir::new().unwrap();
    for (contents, words) in [
        (
            "[limits]\n\ntimout = \"1s\"",
            "pool.toml:3: `limits` has no key `timout`: did you mean `timeout`?",
        ),
        (
            "[pool]\ntimeout = \"1s\"",
            "pool.toml:2: `pool` has no key `timeout`: did you mean `limits.timeout`?",
        ),
        ("[limit]", "pool.toml:1: the config has no key `limit`: did you mean `limits`?"),
        (
            "[guests.a.pool]\nreus = 2",
            "pool.toml:2: `guests.a.pool` has no key `reus`: did you mean `reuse`?",
        ),
        ("[pool]\nsize = 0", "pool.toml:2: `pool.size` must be from 1 to"),
        ("[pool]\nreuse = -1", "pool.toml:2: `pool.reuse` must be at least 1"),
        (
            "[limits]\ntimeout = 30",
            "pool.toml:2: `limits.timeout` should be a duration with a unit",
        ),
        ("[limits]\ntimeout = \"0s\"", "pool.toml:2: `limits.timeout` must be from 1ms"),
        ("[limits]\nmemory = \"lots\"", "pool.toml:2: `limits.memory` should be a size"),
        ("[limits]\nmemory = 64", "pool.toml:2: `limits.memory` must be from 64KiB"),
        (
            "[grants]\nconnect = [\n\"localhost:80\"]",
            "pool.toml:3: `grants.connect` should be an IP address",
        ),
        (
            "[grants]\ndirs = [\n{ host = \"gone\", guest = \"b\" }]",
            "pool.toml:3: `grants.dirs` cannot open",
        ),
        (
            "[guests.a.grants]\ndirs = [{ host = \"pool.toml\", guest = \"b\" }]",
            "pool.toml:2: `guests.a.grants.dirs` cannot open",
        ),
        ("[grants]\ndirs = [{ host = \".\", gest = \"b\" }]", "did you mean `guest`?"),
        ("[pool]\nsize = 1\nsize = 2", "pool.toml:3: duplicate key"),
        ("\n[pool", "pool.toml:2: "),
    ] {
        fails(read(&folder, contents), ErrorKind::Config, &[words]);
    }
    fails(read(&folder, b"\n# caf\xe9"), ErrorKind::Config, &["pool.toml", "line 2"]);
    fails(Config::from_file("no/such.toml"), ErrorKind::Config, &["no/such.toml"]);
}

#[test]
fn a_config_built_in_code_is_held_to_the_same_rules() {
    let mut config = Config::default();
    config.guest("a").pool.reuse = Some(0);
    fails(Host::new(config), ErrorKind::Config, &["pool.reuse` must be at least 1"]);
}

#[tokio::test]
async fn a_section_that_nearly_names_a_guest_gets_a_warning() {
    for (sections, warns) in [
        (&["maht"][..], true),
        (&["MATH"], true),
        (&["math.wasm"], true),
        (&["math", "maths"], false),
        (&["resizer", "m"], false),
    ] {
        let log = Log::capture();
        let declare =
            |config: &mut Config| sections.iter().for_each(|name| _ = config.guest(*name));
        load(isolatch_guests::MATH, declare).await;
        let warning = format!("`guests.{:?}` does not apply to the guest \"math\"", sections[0]);
        assert_eq!(log.text().contains("WARN"), warns, "{sections:?}");
        assert_eq!(log.text().contains(&warning), warns, "{sections:?}");
    }
}

#[test]
fn the_table_in_the_docs_is_true() {
    let (mut section, mut comment, mut table) = ("", "", String::new());
    let printed = Config::default().to_string();
    for line in printed.lines() {
        if let Some(text) = line.strip_prefix("# ") {
            comment = text;
        } else if let Some((key, value)) = line.split_once(" = ") {
            table += &format!("| `{section}.{key}` | `{value}` | {comment} |\n");
        } else {
            section = line.trim_matches(['[', ']']);
        }
    }
    let docs = include_str!("../../docs/configuration.md");
    assert!(docs.contains(&format!("| --- |\n{table}\n")), "the table should be:\n{table}");
}

#[test]
fn the_page_on_security_says_what_happens_past_each_limit() {
    let page = include_str!("../../docs/security.md");
    let (_, table) = page.split_once("| Setting | Past it |").unwrap();
    let printed = Config::default().to_string();
    let (_, limits) = printed.split_once("[limits]").unwrap();
    let lines = limits.lines().take_while(|line| !line.starts_with('['));
    let keys: Vec<_> = lines.filter_map(|line| Some(line.split_once(" = ")?.0)).collect();
    assert!(keys.contains(&"compile_time"), "{keys:?}");
    for key in keys {
        assert!(table.contains(&format!("`limits.{key}`")), "`limits.{key}` is missing");
    }
}
