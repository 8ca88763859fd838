//! `bindgen!`.

use std::sync::Mutex;

use isolatch::{Error, ErrorKind, Handle, Host, Result};
use isolatch_guests::{FOREIGN, IMPORTER, MATH, TALLIES};

use crate::support::{config, fails, load};

mod foreign {
    isolatch::bindgen!({ path: "guests/foreign/world.wit" });
}

mod tallies {
    isolatch::bindgen!({ path: "guests/tallies/world.wit", world: "tallies" });
}

/// A part of the importer's world.
mod importer {
    isolatch::bindgen!({
        inline: "
            package tests:importer@1.0.3;
            interface desk {
                variant trouble { busy, no-such-key(string) }
                resource note {
                    constructor(text: string);
                    add-line: func(line: string);
                    read: func() -> string;
                }
                get-value: func(key: string) -> result<string, trouble>;
                reverse: func(bytes: list<u8>) -> list<u8>;
                file: func(note: note, beside: borrow<note>) -> string;
            }
            world importer {
                use desk.{note};
                import desk;
                import add: func(a: s64, b: s64) -> s64;
                export sum: func(a: s64, b: s64) -> s64;
                export look-up: func(key: string) -> string;
                export write-notes: func() -> string;
                export sign: func(note: borrow<note>);
            }",
    });
}

mod narrower {
    isolatch::bindgen!({
        inline: "package a:b; world narrower { import add: func(a: s32, b: s32) -> s32; }",
    });
}

impl narrower::NarrowerImports for () {
    async fn add(&self, a: i32, b: i32) -> Result<i32> {
        Ok(a + b)
    }
}

mod longer {
    isolatch::bindgen!({ inline: "package a:b; world longer { export count: func() -> u64; }" });
}

/// It only has to compile.
mod awkward {
    isolatch::bindgen!({
        inline: "
            package %type:%mod;
            interface %self {
                record %result { %type: list<u8>, %self: option<option<t>>, match: tuple<u8> }
                type t = string;
                type many = list<%result>;
                resource vec { new: static func() -> vec; fn: func(object: many, index: u8); }
                enum %option { %self, none }
                loop: func(reader: borrow<vec>, arguments: many) -> result<_, %option>;
            }
            interface user {
                use %self.{vec as other, %result};
                type outcome = result<other, %result>;
                make: func(%from: option<borrow<other>>) -> outcome;
            }
            world awkward {
                use %self.{many};
                flags mode { a, %type }
                import %self;
                import inline: interface { f: func(); }
                export %self;
                export user;
                export load: func(all: many, mode: mode);
            }",
    });
}

#[tokio::test]
async fn a_client_has_the_worlds_types_and_functions() {
    use foreign::exports::tests::foreign::shapes::*;

    let plugin = foreign::Foreign::load(&Host::new(config()).unwrap(), FOREIGN).await.unwrap();
    let value = Everything {
        truth: true,
        signed: (-1, -2, -3, i64::MIN),
        unsigned: (1, 2, 3, u64::MAX),
        floats: (0.1, 0.1),
        letter: '🦀',
        text: "größer".into(),
        raw_bytes: vec![0, 255],
        words: vec![vec![], vec!["a".into()]],
        colour: Colour::SkyBlue,
        access: [AccessFlag::Write, AccessFlag::RunAsRoot].into(),
        figures: vec![Figure::Dot, Figure::Span((-1, 2)), Figure::Label("x".into())],
        maybe: Some(7),
        outcome: Err(9),
    };
    let shapes = plugin.shapes();
    assert_eq!(shapes.echo(&value).await.unwrap(), value);
    assert_eq!(plugin.reverse(b"abc").await.unwrap(), b"cba");
    assert_eq!(shapes.divide(6, 2).await.unwrap(), 3);
    let refusal = Refusal { code: 22, reason: "no divisor".into() };
    assert_eq!(shapes.divide(6, 0).await.unwrap_err().value(), Some(refusal));
    fails(plugin.misbehave("spin").timeout(crate::support::SOON).await, ErrorKind::Timeout, &[]);

    let isolate = plugin.isolate().await.unwrap();
    let counts = [plugin.count(), plugin.count(), isolate.count(), isolate.count()];
    assert_eq!(futures::future::try_join_all(counts).await.unwrap(), [1, 1, 1, 2]);
}

#[tokio::test]
async fn a_resource_has_a_client_of_its_own() {
    let (_host, guest) = load(TALLIES, |_| {}).await;
    let plugin = tallies::Tallies::bind(guest).await.unwrap();
    let api = plugin.isolate().await.unwrap().api();
    let (a, b) = (api.tally_new(1).await.unwrap(), api.tally_parse("2").await.unwrap());
    let both = plugin.api().merge(&a, &b).await.unwrap();
    assert_eq!(both.add_all(&[10, 20]).await.unwrap(), 33);
    assert_eq!(api.spend(a, &b).await.unwrap(), 3);
    assert_eq!(api.pair_up("x").await.unwrap().right.unwrap().get().await.unwrap(), 2);
}

#[tokio::test]
async fn each_import_is_a_trait() {
    use importer::tests::importer::desk::{Note, Trouble};

    struct Office;
    struct Paper(Mutex<String>);

    impl importer::ImporterImports for Office {
        async fn add(&self, a: i64, b: i64) -> Result<i64> {
            Ok(a + b)
        }
    }

    impl importer::tests::importer::Desk for Office {
        async fn get_value(&self, key: String) -> Result<String> {
            Err(Error::app(Trouble::NoSuchKey(key)))
        }

        async fn reverse(&self, bytes: Vec<u8>) -> Result<Vec<u8>> {
            Ok(bytes)
        }

        async fn note_new(&self, text: String) -> Result<Handle<dyn Note>> {
            Ok(Handle::new(Paper(text.into())))
        }

        async fn file(&self, _: Handle<dyn Note>, beside: Handle<dyn Note>) -> Result<String> {
            beside.read().await
        }
    }

    impl Note for Paper {
        async fn add_line(&self, line: String) -> Result<()> {
            self.0.lock().unwrap().push_str(&line);
            Ok(())
        }

        async fn read(&self) -> Result<String> {
            Ok(self.0.lock().unwrap().clone())
        }
    }

    let (host, _) = load(MATH, |config| config.grants.trap_missing_imports = true).await;
    let plugin = importer::Importer::load(&host, IMPORTER, Office).await.unwrap();
    assert_eq!(plugin.sum(1, 2).await.unwrap(), 3);
    assert_eq!(plugin.look_up("k").await.unwrap(), r#"Err(Trouble::NoSuchKey("k"))"#);
    assert_eq!(plugin.write_notes().await.unwrap(), "amore, b");
    let note = Handle::new(Paper(Mutex::default()));
    plugin.sign(&note).await.unwrap();
    assert_eq!(note.read().await.unwrap(), "signed");
}

#[tokio::test]
async fn a_guest_that_does_not_match_fails_when_it_is_bound() {
    let (host, _) = load(MATH, |config| config.grants.trap_missing_imports = true).await;
    let lacking = tallies::Tallies::load(&host, FOREIGN).await;
    fails(lacking, ErrorKind::Mismatch, &["tests:tallies/api@1.2.0#", "has only"]);
    let exported = longer::Longer::load(&host, FOREIGN).await;
    fails(exported, ErrorKind::Mismatch, &["exports `count() -> u64`", "`count() -> u32`"]);
    let imported = narrower::Narrower::load(&host, IMPORTER, ()).await;
    fails(imported, ErrorKind::Mismatch, &["imports `add(a: s32", "`add(a: s64"]);
}
