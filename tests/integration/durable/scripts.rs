//! Classes of Python and JavaScript, as they are.

use isolatch::{ErrorKind, Handle, Language, Source};
use serde_json::{Value, json};

use super::{Place, Site};
use crate::scripts::set_up;
use crate::support::fails;

/// Every call finds its worker asleep.
async fn site(language: Language, text: &str) -> Site {
    set_up();
    Site::with(Place::Directory, Source::script(language, text).named("tools"), |it| {
        it.durable.awake = 0
    })
    .await
}

impl Site {
    fn worker(&self, class: &str, key: &str) -> Handle {
        self.guest.durable_class(class).worker(key)
    }
}

const PYTHON_TYPES: &str = r#"
import collections, dataclasses, datetime, decimal, enum, random

class Colour(enum.Enum):
    RED = 1

@dataclasses.dataclass(frozen=True, slots=True)
class Point:
    x: int

class Item:
    def __init__(self, owner):
        self.owner = owner

def values():
    return [
        (1, (2,)), {1, 2}, frozenset("a"), {(1, 2): 3, "$tuple": None}, {"$set": 1}, {5: b"x"}, bytearray(b"y"),
        2**80, 1.5, Colour.RED, Point(3), datetime.datetime(2030, 1, 2, tzinfo=datetime.UTC), range(3),
        decimal.Decimal("1.10"), collections.deque([1], maxlen=2), collections.Counter("aab"),
        collections.OrderedDict(b=1, a=2), len, Item,
    ]

class Box:
    def __init__(self):
        self.counts = collections.defaultdict(lambda: 10)
        self.__secret = 0

    async def fill(self):
        self.values, self.items, self.__secret = values(), [Item(self)], 7
        self.current, self.random = self.items[0], random.Random(1)
        self.counts["a"] += 1

    def check(self):
        return [
            [(type(it), it) for it in self.values] == [(type(it), it) for it in values()],
            self.current is self.items[0] and self.current.owner is self and self.__secret == 7,
            (self.counts["a"], self.counts["b"]) == (11, 10),
            self.random.getstate() == random.Random(1).getstate(),
        ]

    def spoil(self):
        self.items = (it for it in [])
"#;

pub const JAVASCRIPT_TYPES: &str = r#"
export class Item {
  #code = 1;
  constructor(owner) { this.owner = owner; }
  bump() { return ++this.#code; }
}

const values = () => [
  undefined, null, 5n, -0, NaN, new Map([[1, new Set(["a"])]]), new Date(86400000), /a/g, new Float32Array([1.5]),
  new Uint8Array([1]), { $map: 1 }, Object.assign(Object.create(null), { a: 1 }), { b: 1, 2: [] },
];
const show = (all) => JSON.stringify(all, (_, it) => {
  const type = `${typeof it} ${it?.constructor?.name}`;
  return typeof it === "string" ? it : it instanceof Map || it instanceof Set ? `${type} ${show([...it])}`
    : Object(it) === it && !(it instanceof RegExp) ? { ...it, type } : `${type} ${it} ${Object.is(it, -0)}`;
});

class Base { #secret = 0; hide() { this.#secret = 3; } hidden() { return this.#secret; } }

export class Box extends Base {
  #secret = 0;
  double = (it) => 2 * it;

  async fill() {
    [this.values, this.items, this.#secret] = [values(), [new Item(this)], 7];
    this.current = this.items[0];
    this.current.bump();
    this.hide();
  }

  check() {
    return [
      show(this.values) === show(values()) && this.values[6].getTime() === 86400000,
      this.current === this.items[0] && this.current.owner === this,
      this.double(this.#secret) === 14 && this.hidden() === 3,
      this.current.bump() === 3,
    ];
  }

  spoil() { this.items = new Base(); }
}
"#;

#[tokio::test]
async fn fields_come_back_with_their_types_and_what_they_share() {
    for (language, text, why) in [
        (Language::Python, PYTHON_TYPES, "generator"),
        (Language::JavaScript, JAVASCRIPT_TYPES, "exported"),
    ] {
        let site = site(language, text).await;
        let worker = site.worker("Box", "a");
        worker.call::<()>("fill", ()).await.unwrap();
        fails(worker.call::<()>("spoil", ()).await, ErrorKind::Mismatch, &["the state.items", why]);
        assert_eq!(worker.call::<[bool; 4]>("check", ()).await.unwrap(), [true; 4], "{language}");
    }
}

const PYTHON: &str = r#"
import time, isolatch

class Counter:
    def __init__(self):
        self.total = 0

    def add(self, amount: int) -> int:
        self.total += amount
        if amount < 0:
            raise ValueError("only up")
        return self.total

    def befriend(self, key):
        self.friend = isolatch.durable(Counter, key)
        return isolatch.key()

    async def give(self, amount, key):
        return await isolatch.with_idempotency_key(self.friend, key).add(amount)

    def remind(self):
        isolatch.set_alarm(time.time() + 0.05)
        return isolatch.alarm() is not None

    def _alarm(self):
        self.total += 100
"#;

const JAVASCRIPT: &str = r#"
import * as isolatch from "isolatch";

export class Counter {
  total = 0;

  add(amount) {
    this.total += amount;
    if (amount < 0) throw new RangeError("only up");
    return this.total;
  }

  befriend(key) {
    this.friend = isolatch.durable(Counter, key);
    return isolatch.key();
  }

  give(amount, key) { return isolatch.withIdempotencyKey(this.friend, key).add(amount); }

  remind() {
    isolatch.setAlarm(Date.now() + 50);
    return isolatch.alarm() !== null;
  }

  _alarm() { this.total += 100; }
}
"#;

#[isolatch::interface]
trait Counter {
    async fn add(&self, amount: i64) -> isolatch::Result<i64>;
}

#[tokio::test]
async fn a_class_has_all_that_a_rust_type_has() {
    for (language, text) in [(Language::Python, PYTHON), (Language::JavaScript, JAVASCRIPT)] {
        let site = site(language, text).await;
        let (class, ada) = (site.guest.durable_class("Counter"), site.worker("Counter", "ada"));
        assert_eq!(site.guest.durable::<dyn Counter>("ada").add(5).await.unwrap(), 5);
        fails(ada.call::<()>("add", (-1,)).await, ErrorKind::App, &["only up"]);
        fails(ada.call::<()>("_alarm", ()).await, ErrorKind::NotFound, &["`add`"]);
        assert_eq!(site.worker("Counter", "idle").call::<i64>("add", (0,)).await.unwrap(), 0);
        assert_eq!(class.state("ada").await.unwrap(), Some(json!({"total": 5})));
        assert_eq!(class.keys("", None, 9).await.unwrap(), ["ada"]);

        assert_eq!(ada.call::<String>("befriend", ("bob",)).await.unwrap(), "ada");
        for (key, total) in [("x", 2), ("x", 2), ("y", 4)] {
            assert_eq!(ada.call::<i64>("give", (2, key)).await.unwrap(), total);
        }
        assert!(site.worker("Counter", "bob").call::<bool>("remind", ()).await.unwrap());
        while class.state::<Value>("bob").await.unwrap() != Some(json!({"total": 104})) {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }
}

#[tokio::test]
async fn new_code_gives_new_fields_their_defaults_and_migrates_the_old() {
    let python = "class Counter:\n  _state_version = 2\n  def __init__(self): self.cents, self.unit = 0, 'EUR'\n  \
        def _migrate(self, fields, version): return {'cents': 100 * fields['total'] * version}\n  \
        def add(self, cents): self.cents += cents; return f'{self.cents} {self.unit}'";
    let javascript = "export class Counter { static _stateVersion = 2; cents = 0; unit = 'EUR';\
        _migrate(fields, version) { return { cents: 100 * fields.total * version }; }\
        add(cents) { return `${(this.cents += cents)} ${this.unit}`; } }";
    for (language, old, new) in
        [(Language::Python, PYTHON, python), (Language::JavaScript, JAVASCRIPT, javascript)]
    {
        let site = site(language, old).await;
        let ada = site.worker("Counter", "ada");
        ada.call::<i64>("add", (5,)).await.unwrap();
        site.guest.replace(Source::script(language, new)).await.unwrap();
        assert_eq!(ada.call::<String>("add", (1,)).await.unwrap(), "501 EUR");
        site.guest.replace(Source::script(language, old)).await.unwrap();
        fails(ada.call::<()>("add", (1,)).await, ErrorKind::Mismatch, &["has version 2"]);
    }
}

#[tokio::test]
async fn a_class_that_cannot_be_saved_says_why() {
    let python = "class Needy:\n  def __init__(self, owner): pass\n  def get(self): pass\n\
        class Bag(dict):\n  def put(self): self['a'] = 1";
    let site = site(Language::Python, python).await;
    fails(
        site.worker("Needy", "a").call::<()>("get", ()).await,
        ErrorKind::Mismatch,
        &["without arguments", "owner"],
    );
    fails(
        site.worker("Bag", "a").call::<()>("put", ()).await,
        ErrorKind::Mismatch,
        &["not in fields"],
    );
    let site = self::site(
        Language::JavaScript,
        "export class Bag extends Map { put() { this.set(1, 2); } }",
    )
    .await;
    fails(
        site.worker("Bag", "a").call::<()>("put", ()).await,
        ErrorKind::Mismatch,
        &["not in fields"],
    );
}

const PYTHON_CHANGES: &str = r#"
import collections

Edge = collections.namedtuple("Edge", "ends")

class Box:
    items = []
    PRICES = {"tea": 1}

    def __init__(self):
        self.coupon = "free"

    def change(self):
        del self.coupon
        self.items.append(1)

    def check(self):
        return not hasattr(self, "coupon") and self.items == [1] and "PRICES" not in vars(self)

    def function(self):
        self.later = lambda it=5: it

    def circle(self):
        self.edge = Edge([])
        self.edge.ends.append(self.edge)

    def nest(self):
        for _ in range(140):
            self.items = (self.items,)
"#;

const JAVASCRIPT_CHANGES: &str = r#"
export class Item {
  label = "new";
  #twice(it) { return 2 * it; }
  twice(it) { return this.#twice(it); }
}

export class Box {
  coupon = "free";
  open = () => 1;
  shut = () => 0;
  state = this.shut;

  change() {
    this.item = new Item();
    delete this.coupon;
    delete this.item.label;
  }

  check() { return !("coupon" in this || "label" in this.item) && this.item.twice(2) === 4; }
  function() { this.state = this.open; }
}
"#;

#[tokio::test]
async fn a_change_either_comes_back_or_fails_its_call() {
    for (language, text) in
        [(Language::Python, PYTHON_CHANGES), (Language::JavaScript, JAVASCRIPT_CHANGES)]
    {
        let site = site(language, text).await;
        let call = |method| site.worker("Box", "a").call::<()>(method, ());
        call("change").await.unwrap();
        fails(call("function").await, ErrorKind::Mismatch, &["cannot be saved"]);
        if language == Language::Python {
            fails(call("circle").await, ErrorKind::Mismatch, &["the state.edge", "from itself"]);
            fails(call("nest").await, ErrorKind::Limit, &["nests over 250"]);
        }
        assert!(site.worker("Box", "a").call::<bool>("check", ()).await.unwrap(), "{language}");
    }
}
