//! Imports that are bound to handles.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use isolatch::{
    Config, Error, ErrorKind, Frame, Guest, Handle, Host, Profiler, Result, Source, interface,
};
use isolatch_guests::{FOREIGN, HYBRID, IMPORTER, MATH, TALLIES};
use serde_json::json;
use tempfile::TempDir;
use tokio::sync::{Barrier, mpsc, oneshot};

use crate::foreign::everything;
use crate::support::cluster::Pair;
use crate::support::command::run;
use crate::support::{SOON, at_rest, component, config, fails, load, started, until};

#[interface]
pub trait Desk {
    async fn get_value(&self, key: String) -> Result<String>;
    async fn reverse(&self, bytes: Vec<u8>) -> Result<Vec<u8>>;
    async fn note_new(&self, text: String) -> Result<Handle<dyn Note>>;
    async fn file(&self, note: Handle<dyn Note>, beside: Handle<dyn Note>) -> Result<String>;
}

#[interface]
pub trait Note {
    async fn add_line(&self, line: String) -> Result<()>;
    async fn read(&self) -> Result<String>;
}

/// Each of its notes has a clone of the `Arc`.
#[derive(Default)]
struct Office(Arc<()>);

struct Paper(Mutex<String>, #[expect(dead_code, reason = "it is counted")] Arc<()>);

impl Desk for Office {
    async fn get_value(&self, key: String) -> Result<String> {
        match &*key {
            "busy" => Err(Error::app("busy")),
            "missing" => Err(Error::app(json!({"no-such-key": key}))),
            "misfit" => Err(Error::app(404)),
            "valueless" => Err(Error::other("the disk is gone")),
            "panic" => panic!("spilt ink"),
            _ => Ok(key.to_uppercase()),
        }
    }

    async fn reverse(&self, bytes: Vec<u8>) -> Result<Vec<u8>> {
        Ok(bytes.into_iter().rev().collect())
    }

    async fn note_new(&self, text: String) -> Result<Handle<dyn Note>> {
        Ok(Handle::new(Paper(text.into(), self.0.clone())))
    }

    async fn file(&self, note: Handle<dyn Note>, beside: Handle<dyn Note>) -> Result<String> {
        Ok(format!("{} by {}", note.read().await?, beside.read().await?))
    }
}

impl Note for Paper {
    async fn add_line(&self, line: String) -> Result<()> {
        *self.0.lock().unwrap() += &format!("+{line}");
        Ok(())
    }

    async fn read(&self) -> Result<String> {
        Ok(self.0.lock().unwrap().clone())
    }
}

#[interface]
trait Adder {
    async fn add(&self, a: i64, b: i64) -> Result<i64>;
}

struct AddWith<F>(F);

impl<F: Fn(i64, i64) -> R + Send + Sync, R: Future<Output = Result<i64>> + Send> Adder
    for AddWith<F>
{
    async fn add(&self, a: i64, b: i64) -> Result<i64> {
        self.0(a, b).await
    }
}

fn adder<R: Future<Output = Result<i64>> + Send + 'static>(
    add: impl Fn(i64, i64) -> R + Send + Sync + 'static,
) -> Handle<dyn Adder> {
    Handle::new(AddWith(add))
}

fn lenient() -> Config {
    let mut config = config();
    config.grants.trap_missing_imports = true;
    config
}

/// The importer, with only this import bound.
async fn bound(
    import: &str,
    handle: impl Into<Handle>,
    change: impl FnOnce(&mut Config),
) -> (Host, Guest) {
    load(Source::from(IMPORTER).import(import, handle), |config| {
        *config = lenient();
        change(config);
    })
    .await
}

async fn with_desk() -> Guest {
    bound("tests:importer/desk", Handle::<dyn Desk>::new(Office::default()), |_| {}).await.1
}

#[tokio::test]
async fn a_host_object_serves_an_interface() {
    let guest = with_desk().await;
    assert_eq!(guest.call::<String>("look-up", ("tea",)).await.unwrap(), r#"Ok("TEA")"#);
    let bytes: Vec<_> = (0..=250).cycle().take(20 << 20).collect();
    let reversed: Vec<u8> = guest.call("reverse", (&bytes,)).await.unwrap();
    assert!(reversed.iter().eq(bytes.iter().rev()));
}

#[tokio::test]
async fn an_app_error_that_fits_is_the_imports_err_and_any_other_ends_the_call() {
    let guest = with_desk().await;
    let look_up = |key: &str| guest.call::<String>("look-up", (key,));
    assert_eq!(look_up("busy").await.unwrap(), "Err(Trouble::Busy)");
    assert_eq!(look_up("missing").await.unwrap(), r#"Err(Trouble::NoSuchKey("missing"))"#);
    let error = fails(look_up("misfit").await, ErrorKind::App, &["404", "`look-up`", "get_value"]);
    assert_eq!(error.value(), Some(404));
    assert!(matches!(
        error.path().collect::<Vec<_>>()[..],
        [Frame::Call { .. }, Frame::Method { .. }]
    ));
    fails(look_up("valueless").await, ErrorKind::App, &["the disk is gone"]);
    fails(look_up("panic").await, ErrorKind::Panic, &["spilt ink"]);
}

#[tokio::test]
async fn a_result_of_the_wrong_type_names_the_import() {
    #[interface]
    trait Wordy {
        async fn add(&self, a: i64, b: i64) -> Result<String>;
    }
    impl Wordy for () {
        async fn add(&self, _: i64, _: i64) -> Result<String> {
            Ok("three".to_owned())
        }
    }
    let (_, guest) = bound("add", Handle::<dyn Wordy>::new(()), |_| {}).await;
    fails(
        guest.call::<i64>("sum", (1, 2)).await,
        ErrorKind::Mismatch,
        &["import `add`", "`s64`", "a string"],
    );
}

#[tokio::test]
async fn another_guests_exports_serve_an_import_with_every_type() {
    let (host, foreign) = load(FOREIGN, |config| *config = lenient()).await;
    let source = Source::from(IMPORTER).import("tests:foreign/shapes@0.3.9", foreign);
    let guest = host.load(source.import("add", host.load(MATH).await.unwrap())).await.unwrap();
    assert_eq!(guest.call::<i64>("sum", (-1, 3)).await.unwrap(), 2);
    let back: ciborium::Value = guest.call("echo", (everything(),)).await.unwrap();
    assert_eq!(serde_json::to_value(back).unwrap(), everything());
    for (figure, shown) in [
        (json!("dot"), "Dot"),
        (json!({"circle": 2.5}), "Circle(2.5)"),
        (json!({"label": "x"}), "Label(\"x\")"),
        (json!({"span": [-1, u64::MAX]}), "Span((-1, 18446744073709551615))"),
        (json!({"weight": 0.1}), "Weight(0.1)"),
        (json!({"small": -7}), "Small(-7)"),
    ] {
        let text: String = guest.call("show", (figure, ["run-as-root"], -3, 0.5)).await.unwrap();
        assert_eq!(text, format!("Figure::{shown} 256 -3 Some(0.5)"));
    }
    let small: String = guest.call("small-results", ()).await.unwrap();
    assert_eq!(small, "-5 [Ok(()), Err(())] [Ok(-3), Err(22)]");
}

#[tokio::test]
async fn the_resources_that_another_guest_makes_for_one_instance_are_together() {
    let (host, tallies) = load(TALLIES, |config| *config = lenient()).await;
    let guest = host.load(Source::from(IMPORTER).import("api", tallies)).await.unwrap();
    assert_eq!(guest.call::<u32>("merge", (3, 4)).await.unwrap(), 107);
    super::resources::until_no_worker(&host).await;
}

#[tokio::test]
async fn a_waiting_import_holds_no_thread() {
    let all = Arc::new(Barrier::new(20));
    let add = adder(move |a, b| {
        let all = all.clone();
        async move { Ok((all.wait().await, a + b).1) }
    });
    let (_, guest) = bound("add", add, |config| {
        (config.pool.threads, config.pool.method_threads, config.pool.size) =
            (Some(1), 1, Some(20));
    })
    .await;
    let sums = join_all((0..20).map(|n| guest.call::<i64>("sum", (n, 1)))).await;
    assert_eq!(sums.into_iter().map(Result::unwrap).sum::<i64>(), 210);
}

#[tokio::test]
async fn an_imports_call_is_nested() {
    let (host, math) = load(MATH, |config| {
        *config = lenient();
        (config.pool.size, config.guest("shallow").limits.nested_depth) = (Some(1), Some(0));
    })
    .await;
    let source = Source::from(IMPORTER).import("add", math.clone());
    let profiler = Profiler::start();
    let guest = host.load(source.clone()).await.unwrap();
    assert_eq!(profiler.measure(guest.call::<i64>("sum", (1, 2))).await.unwrap(), 3);
    assert!(["importer.sum", "math.add"].iter().all(|it| profiler.chrome_trace().contains(it)));
    let shallow = host.load(source.named("shallow")).await.unwrap();
    fails(shallow.call::<i64>("sum", (1, 2)).await, ErrorKind::Limit, &["`limits.nested_depth`"]);

    // From a task of its own the call queues, and is lent the slot.
    let add = adder(move |a, b| {
        let sum = tokio::spawn(math.call("add", (a, b)));
        async { sum.await.unwrap() }
    });
    let guest = host.load(Source::from(IMPORTER).import("add", add)).await.unwrap();
    assert_eq!(guest.call::<i64>("sum", (1, 2)).await.unwrap(), 3);
}

#[tokio::test]
async fn an_imports_call_ends_with_its_callers_deadline_or_cancellation() {
    let (begin, mut begun) = mpsc::unbounded_channel();
    let add = adder(move |_, _| {
        let (alive, dropped) = oneshot::channel::<()>();
        begin.send(dropped).unwrap();
        async move { (std::future::pending().await, alive).0 }
    });
    let (host, guest) =
        bound("add", add, |config| config.limits.timeout = Duration::from_secs(3600)).await;
    let call = started(guest.call::<i64>("sum", (1, 2)));
    let dropped = begun.recv().await.unwrap();
    drop(call);
    dropped.await.unwrap_err();

    let isolate = guest.isolate().await.unwrap();
    for handle in [guest.into(), isolate] {
        fails(handle.call::<i64>("sum", (1, 2)).timeout(SOON * 10).await, ErrorKind::Timeout, &[]);
        begun.recv().await.unwrap().await.unwrap_err();
    }
    assert_eq!(at_rest(&host).await.running, 0);
}

#[tokio::test]
async fn an_imported_resource_is_a_host_object() {
    let office = Office::default();
    let notes = office.0.clone();
    let (_, guest) = bound("desk", Handle::<dyn Desk>::new(office), |config| {
        (config.limits.handles, config.pool.reuse) = (8, 100);
    })
    .await;
    assert_eq!(guest.call::<String>("write-notes", ()).await.unwrap(), "a+more, a+more by b");
    let note = Handle::<dyn Note>::new(Paper(Mutex::default(), notes.clone()));
    for _ in 0..20 {
        guest.call::<()>("sign", (&note,)).await.unwrap();
    }
    let same: Handle<dyn Note> = guest.call("pass-on", (note,)).await.unwrap();
    assert_eq!(same.read().await.unwrap(), "+signed".repeat(20));
    drop(same);
    until(|| Arc::strong_count(&notes) == 2).await;

    guest.call::<()>("hoard-notes", (8,)).await.unwrap();
    fails(
        guest.call::<()>("hoard-notes", (9,)).await,
        ErrorKind::Limit,
        &["`limits.handles` of 8"],
    );
    until(|| Arc::strong_count(&notes) == 2).await;
}

#[tokio::test]
async fn missing_imports_fail_the_load_or_the_call_that_reaches_one() {
    let host = Host::new(config()).unwrap();
    let all = ["`add`", "tests:importer/desk", "tests:foreign/shapes", "tests:tallies/api"];
    let ways = ["--import", "Source::import", "[guests.NAME.imports]", "--trap-missing-imports"];
    fails(host.load(IMPORTER).await, ErrorKind::Load, &[all, ways].concat());
    let wrong = Source::from(IMPORTER).import("desk", adder(async |_, _| Ok(0)));
    fails(host.load(wrong).await, ErrorKind::Load, &["desk@1.0.0#get-value", "has only `add`"]);

    let guest = with_desk().await;
    fails(guest.call::<i64>("sum", (1, 2)).await, ErrorKind::Trap, &["import `add`"]);
    let merge = guest.call::<u32>("merge", (1, 2)).await;
    fails(merge, ErrorKind::Trap, &["tests:tallies/api@1.2.0#[constructor]tally"]);
    run(&["call", IMPORTER, "sum", "1", "2"]).fails(2, "--trap-missing-imports");
    run(&["call", "--trap-missing-imports", IMPORTER, "sum", "1", "2"]).fails(1, "import `add`");
}

#[tokio::test]
async fn an_export_of_another_type_is_refused_when_it_is_bound() {
    let (host, foreign) = load(FOREIGN, |_| {}).await;
    let other = component(
        r#"(component (import "tests:foreign/shapes@0.3.0" (instance
             (export "negate" (func (param "tiny" u8) (result u8))))))"#,
    );
    let source = Source::from(other).import("shapes", foreign);
    fails(host.load(source).await, ErrorKind::Load, &["(tiny: u8) -> u8", "(tiny: s8) -> s8"]);
}

#[tokio::test]
async fn an_importer_reaches_nothing_beyond_the_interface_that_is_bound() {
    let (host, foreign) = load(FOREIGN, |_| {}).await;
    for (interface, function) in [("tests:foreign/shapes@0.3.0", "count"), ("a:b/other", "negate")]
    {
        let text = format!(
            r#"(component (import "{interface}" (instance (export "{function}" (func)))))"#
        );
        let source = Source::from(component(&text)).import(interface, foreign.clone());
        fails(host.load(source).await, ErrorKind::Load, &[function, "has only"]);
    }
}

#[tokio::test]
async fn any_app_error_fits_an_err_that_has_no_value() {
    #[interface]
    trait Checker {
        async fn check(&self, ok: bool) -> Result<()>;
        async fn negate(&self, tiny: i8) -> Result<i8>;
        async fn divide(&self, a: i64, b: i64) -> Result<i64>;
    }
    impl Checker for () {
        async fn check(&self, ok: bool) -> Result<()> {
            Err(if ok { Error::app("no") } else { Error::other("no") })
        }

        async fn negate(&self, tiny: i8) -> Result<i8> {
            Ok(tiny)
        }

        async fn divide(&self, a: i64, _: i64) -> Result<i64> {
            Ok(a)
        }
    }
    let (_, guest) = bound("shapes", Handle::<dyn Checker>::new(()), |_| {}).await;
    let small: String = guest.call("small-results", ()).await.unwrap();
    assert_eq!(small, "5 [Err(()), Err(())] [Ok(-6), Ok(-6)]");
}

#[tokio::test]
async fn a_guest_that_uses_the_sdk_can_have_imports_too() {
    let (host, guest) =
        load(Source::from(HYBRID).import("add", adder(async |a, b| Ok(a + b))), |_| {}).await;
    assert_eq!(guest.call::<i64>("triple", (2,)).await.unwrap(), 6);
    assert_eq!(host.inspect(HYBRID).await.unwrap().functions[0].name(), "triple");
}

#[tokio::test]
async fn hostile_arguments_to_an_import_end_only_their_own_call() {
    let guest = component(
        r#"(component
          (import "add" (func $add (param "a" (option (list string))) (param "b" bool) (result s64)))
          (core module $memory (memory (export "m") 2))
          (core instance $memory (instantiate $memory))
          (core func $add (canon lower (func $add) (memory (core memory $memory "m"))))
          (core module $m
            (import "" "add" (func $add (param i32 i32 i32 i32) (result i64)))
            (import "" "m" (memory 2))
            (func (export "pass") (param i32 i32 i32) (result i64) (local $at i32)
              ;; Each of these strings is the whole of the second page.
              (loop
                (i64.store (local.get $at) (i64.const 0x1_0000_0001_0000))
                (br_if 0 (i32.ne (local.tee $at (i32.add (local.get $at) (i32.const 8))) (i32.const 65536))))
              (call $add (local.get 0) (local.get 1) (local.get 2) (i32.const 256))))
          (core instance $m (instantiate $m (with "" (instance
            (export "add" (func $add)) (export "m" (memory $memory "m"))))))
          (func (export "pass") (param "case" u32) (param "at" u32) (param "count" u32) (result s64)
            (canon lift (core func $m "pass"))))"#,
    );
    #[interface]
    trait Counter {
        async fn add(&self, texts: Option<Vec<String>>, truth: bool) -> Result<usize>;
    }
    impl Counter for () {
        async fn add(&self, texts: Option<Vec<String>>, truth: bool) -> Result<usize> {
            Ok(texts.unwrap_or_default().len() + usize::from(truth))
        }
    }
    let source = Source::from(guest).import("add", Handle::<dyn Counter>::new(()));
    let (_, guest) = load(source, |config| config.limits.payload = 1 << 20).await;
    let pass = |arguments: (u32, u32, u32)| guest.call::<i64>("pass", arguments);
    fails(pass((256, 0, 0)).await, ErrorKind::Trap, &["no case 256"]);
    fails(pass((1, u32::MAX - 3, 1)).await, ErrorKind::Trap, &["out of bounds"]);
    fails(pass((1, 0, u32::MAX)).await, ErrorKind::Trap, &["out of bounds"]);
    fails(pass((1, 0, 8192)).await, ErrorKind::Limit, &["import", "`limits.payload`"]);
    assert_eq!(pass((1, 0, 3)).await.unwrap(), 4);
}

/// Its start function calls the import, and `got` gives what that gave.
fn calling_at_start(interface: &str, function: &str) -> Vec<u8> {
    component(&format!(
        r#"(component
          (import "{interface}" (instance $i (export "{function}" (func (result u64)))))
          (core func $f (canon lower (func $i "{function}")))
          (core module $m (import "" "f" (func $f (result i64)))
            (global $got (mut i64) (i64.const 0))
            (func $start (global.set $got (call $f))) (start $start)
            (func (export "got") (result i64) (global.get $got)))
          (core instance $m (instantiate $m (with "" (instance (export "f" (func $f))))))
          (func (export "got") (result u64) (canon lift (core func $m "got"))))"#
    ))
}

#[tokio::test]
async fn a_function_of_wasis_can_be_bound_by_its_full_name() {
    #[interface]
    trait Dice {
        async fn get_random_u64(&self) -> Result<u64>;
    }
    impl Dice for () {
        async fn get_random_u64(&self) -> Result<u64> {
            Ok(4)
        }
    }
    let source = Source::from(calling_at_start("wasi:random/random@0.2.3", "get-random-u64"));
    for (name, is_replaced) in [("wasi:random/random", true), ("random", false)] {
        let (_, guest) =
            load(source.clone().import(name, Handle::<dyn Dice>::new(())), |_| {}).await;
        assert_eq!(guest.call::<u64>("got", ()).await.unwrap() == 4, is_replaced);
    }
    let unknown = calling_at_start("wasi:random/random@0.2.99", "get-lucky");
    let (_, guest) = load(unknown, |config| *config = lenient()).await;
    fails(guest.call::<u64>("got", ()).await, ErrorKind::Trap, &["get-lucky"]);
}

#[tokio::test]
async fn new_code_keeps_the_bindings_unless_it_has_its_own() {
    let (_, guest) = bound("add", adder(async |a, b| Ok(a + b)), |_| {}).await;
    guest.replace(IMPORTER).await.unwrap();
    assert_eq!(guest.call::<i64>("sum", (2, 3)).await.unwrap(), 5);
    guest
        .replace(Source::from(IMPORTER).import("add", adder(async |a, b| Ok(a * b))))
        .await
        .unwrap();
    assert_eq!(guest.call::<i64>("sum", (2, 3)).await.unwrap(), 6);
}

#[tokio::test]
async fn the_config_binds_an_import_to_a_guest_by_its_name_or_its_file() {
    let folder = TempDir::new().unwrap();
    std::fs::copy(TALLIES, folder.path().join("kept.wasm")).unwrap();
    let file = folder.path().join("config.toml");
    let text = "[guests.importer.imports]\nadd = 'math'\n'tests:tallies/api' = 'kept.wasm'";
    std::fs::write(&file, text).unwrap();
    let guests = Config::from_file(&file).unwrap().guests;
    let mut config = lenient();
    config.guests = guests;
    assert_eq!(config.to_string().parse::<Config>().unwrap(), config);

    let host = Host::new(config.clone()).unwrap();
    fails(host.load(IMPORTER).await, ErrorKind::Load, &["`add`", "`math`", "not loaded"]);
    let _math = host.load(MATH).await.unwrap();
    let guest = host.load(IMPORTER).await.unwrap();
    assert_eq!(guest.call::<i64>("sum", (1, 2)).await.unwrap(), 3);
    assert_eq!(guest.call::<u32>("merge", (1, 2)).await.unwrap(), 103);

    config.guest("importer").imports = [("add".to_owned(), IMPORTER.to_owned())].into();
    fails(Host::new(config).unwrap().load(IMPORTER).await, ErrorKind::Load, &["circle"]);
}

#[test]
fn the_command_binds_an_import_to_a_file() {
    let add = format!("add={MATH}");
    run(&["call", "--trap-missing-imports", "--import", &add, IMPORTER, "sum", "1", "2"])
        .prints("3\n");
    run(&["call", "--import", "add=no/such.wasm", IMPORTER, "sum"]).fails(2, "no/such.wasm");
    run(&["call", "--import", "add", IMPORTER, "sum"]).fails(2, "should be such as");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_on_another_node_serves_an_import_and_bindings_stay_on_theirs() {
    let mut config = lenient();
    config.node.name = "far".to_owned();
    let Pair { host, cluster, .. } = &Pair::start(config).await;
    let tallies = cluster.on("far", &host.load(TALLIES).await.unwrap());
    let worker = tallies.isolate().await.unwrap();
    let guest = host.load(Source::from(IMPORTER).import("api", worker.clone())).await.unwrap();
    assert_eq!(guest.call::<u32>("merge", (1, 2)).await.unwrap(), 103);

    let far = cluster.on("far", &guest).call::<u32>("merge", (1, 2)).await;
    fails(far, ErrorKind::Load, &["node `far`", "bound here", "`api`"]);
    let anywhere = join_all((0..8).map(|n| cluster.anywhere(&guest).call::<u32>("merge", (n, 0))));
    assert!(anywhere.await.iter().all(Result::is_ok));
}
