//! The command's options for durable workers, and the example.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use isolatch_guests::{BANK, NEW_BANK};
use tempfile::TempDir;

use super::text;
use crate::scripts::set_up;
use crate::support::cluster::{Broker, Process, serve};
use crate::support::command::{Run, finish, run, start, with};
use crate::support::{config, example};

const COUNTER: &str = "class Counter:\n  total = 0\n  def add(self, n: int) -> int:\n    self.total += n\n    return self.total\n";

/// Runs lines of arguments in a folder that has `counter.py`, each with the same options at its end.
fn shell(options: String) -> impl Fn(&str, &str) -> Run {
    set_up();
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("counter.py"), COUNTER).unwrap();
    move |line, input| {
        let mut command = with(&Vec::from_iter(line.split(' ').chain(options.split_whitespace())));
        command.current_dir(&folder);
        finish(start(command), input.as_bytes())
    }
}

fn calls_maps_lists_reads_and_deletes(run: &impl Fn(&str, &str) -> Run) {
    run("call counter.py Counter.add 5 --key user-42", "").prints("5\n");
    for _ in 0..2 {
        run("call counter.py Counter.add 2 --key user-42 --idempotency-key x", "").prints("7\n");
    }
    let rows = run("map counter.py Counter.add --key user-7", "1\n{\"n\": 2}\n\"x\"\n3\n");
    assert_eq!(
        Vec::from_iter(rows.rows().iter().map(|row| row["ok"].as_i64())),
        [Some(1), Some(3), None, Some(6)]
    );
    run("call counter.py Counter.add 1 --key \x1b[2J", "").prints("1\n");

    run("durable list counter.py Counter", "").prints("\\u{1b}[2J\nuser-42\nuser-7\n");
    run("durable list counter Counter user --after user-42 --json", "").prints("\"user-7\"\n");
    run("durable list counter Counter user --limit 1", "").prints("user-42\n");
    run("durable get counter Counter user-42", "").prints("{\"total\":7}\n");
    run("durable delete counter Counter user-42", "").prints("");
    run("durable get counter Counter user-42", "").fails(1, "no saved state");
}

#[test]
fn a_class_is_called_by_its_key_in_a_directory() {
    calls_maps_lists_reads_and_deletes(&shell("--state state".to_owned()));
}

#[tokio::test]
async fn the_same_commands_work_on_a_cluster() {
    let broker = Broker::start();
    let run = shell(format!("--connect {}", broker.url()));
    let _node = serve(&config(), &["--nats", &broker.url()]).await;
    calls_maps_lists_reads_and_deletes(&run);

    let folder = TempDir::new().unwrap();
    let bank = text(&folder.path().join("bank.wasm")).to_owned();
    fs::copy(NEW_BANK, &bank).unwrap();
    run(&format!("call {BANK} Account.add 5 --key ada"), "").prints("[1,5]\n");
    run(&format!("call {bank} Account.version --key ada"), "").fails(1, "isolatch durable deploy");
    run(&format!("durable deploy {bank}"), "").prints("");
    run(&format!("call {bank} Account.version --key ada"), "").prints("2\n");
}

#[tokio::test]
async fn a_node_on_a_socket_keeps_the_state_of_the_guests_that_it_has_loaded() {
    let folder = TempDir::new().unwrap();
    let [socket, state, script] =
        ["socket", "state", "counter.py"].map(|name| folder.path().join(name));
    let run = shell(format!("--connect unix:{}", text(&socket)));
    fs::write(&script, COUNTER).unwrap();
    let _node =
        serve(&config(), &["--socket", text(&socket), "--state", text(&state), text(&script)])
            .await;
    calls_maps_lists_reads_and_deletes(&run);
    run(&format!("call {BANK} Account.add 5 --key ada"), "").fails(1, "has not loaded this code");
    run(&format!("call {BANK} add_all ada [1]"), "").fails(1, "load `bank` on this node");
    run("spawn counter.py Counter.add --keep 1 --anchor /a", "").fails(2, "a cluster on NATS");
}

#[test]
fn mistakes_say_what_to_give() {
    let run = shell(String::new());
    run("call counter.py Counter.add 5 --key a", "").fails(2, "`--state DIR` or `--connect URL`");
    run("call counter.py add 5 --key a --state s", "").fails(2, "CLASS.METHOD");
    run("call counter.py Counter.add 5 --state s", "").fails(1, "needs a key");
    run("map counter.py Counter.add --state s", "5").fails(2, "give `--key`");
    run("durable list counter Counter --state misspelt", "").fails(2, "misspelt");
    assert!(
        run("inspect counter.py", "")
            .stdout
            .contains("durable workers:\n  Counter.add(n: int) -> int\n")
    );
    assert!(self::run(&["inspect", BANK]).stdout.contains("  Account.add(entry: i64)"));
}

#[test]
fn the_carts_example_still_has_its_carts_after_it_is_killed() {
    let directory = TempDir::new().unwrap();
    let serve = |requests: &[(&str, &str)]| {
        let mut carts = example("carts");
        let mut process = Process(
            carts
                .args([text(directory.path()), "127.0.0.1:0"])
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let line =
            BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        for (request, wanted) in requests {
            let (mut stream, mut response) =
                (TcpStream::connect(line.rsplit(' ').next().unwrap()).unwrap(), String::new());
            write!(stream, "{request}\r\nconnection: close\r\n\r\n").unwrap();
            stream.read_to_string(&mut response).unwrap();
            assert!(response.ends_with(wanted), "{response}");
        }
    };
    let once = "POST /carts/ada/jam HTTP/1.1\r\nidempotency-key: 1";
    serve(&[("POST /carts/ada/tea HTTP/1.1", r#"{"tea":1}"#), (once, r#"{"jam":1,"tea":1}"#)]);
    serve(&[
        (once, r#"{"jam":1,"tea":1}"#),
        ("DELETE /carts/ada/jam HTTP/1.1", r#"{"tea":1}"#),
        ("DELETE /carts/bob/tea HTTP/1.1", "not in the cart\n"),
    ]);
}
