//! Uses every part of the contract as a script of bytes says, which any bytes are.

use crate::isolatch::guest::host;
use crate::isolatch::guest::types::{
    Attachment, CircuitFrame, Error, Frame, FunctionCall, Handle, Limits, Location, Message,
    MethodFrame, Outcome, Payload, Place, Signature,
};
use crate::{TRUE, answer};

/// Those of a node, a guest, a channel and `acid`, and some that a script could hardly spell.
const METHODS: &str = "host_address address guest listen dial permanent visit retire export import \
    anchor list watch channel kill wait status remains $methods $spawn honest garbage offers send \
    receive ping stats stack output";

struct Puppet {
    script: std::vec::IntoIter<u8>,
    call: u64,
    handles: Vec<Handle>,
    /// The calls that it has started, whose replies are worth a wait.
    awaited: usize,
}

/// Takes the script, and answers `true` unless that says otherwise.
pub fn obeys(call: FunctionCall) -> Option<Outcome> {
    let Attachment::Bytes(script) = call.arguments.attachments?.pop()? else { return None };
    let handles = vec![host::node(), host::own_guest()];
    let mut puppet = Puppet { script: script.into_iter(), call: call.id, handles, awaited: 0 };
    while puppet.script.len() > 0 {
        puppet.step();
    }
    answer(TRUE)
}

impl Puppet {
    fn step(&mut self) {
        match self.byte() % 8 {
            0 => self.start(),
            1 => self.receive(),
            2 => host::emit(self.call, &self.rest_or_bytes()),
            3 => host::log(self.byte(), &self.text(), &self.text(), self.place()),
            4 => host::cancel(self.byte().into()),
            5 => host::reply(self.call, Ok(self.payload())),
            6 => host::reply(self.call, Err(self.error())),
            _ => {
                host::panicked(&self.text(), self.location().as_ref(), Some(self.byte().into()));
                std::arch::wasm32::unreachable();
            }
        }
    }

    fn start(&mut self) {
        let target = self.handle();
        let known = METHODS.split_whitespace().nth(self.byte().into());
        let name = known.map_or_else(|| self.text(), str::to_owned);
        let method = Signature { name, text: String::new(), identity: self.number() };
        let limits = Limits {
            timeout_nanoseconds: self.number(),
            memory: self.number(),
            fuel: self.number(),
        };
        let started = host::start(&target, &method, self.payload(), limits, self.place());
        self.awaited += usize::from(started.is_ok());
    }

    /// Lets its calls begin, waits a moment for a reply, and keeps the handles in what has come.
    fn receive(&mut self) {
        let nanoseconds = if self.awaited > 0 { 1_000_000 } else { 0 };
        let moment = wasip2::clocks::monotonic_clock::subscribe_duration(nanoseconds);
        wasip2::io::poll::poll(&[&host::inbox(), &moment]);
        let messages = host::receive();
        // Some calls never end, and a wait for each would be most of a fuzzer's time.
        self.awaited =
            if messages.is_empty() { 0 } else { self.awaited.saturating_sub(messages.len()) };
        for message in messages {
            let Message::Reply((_, Ok(Payload { attachments: Some(all), .. }))) = message else {
                continue;
            };
            self.handles.extend(all.into_iter().filter_map(|attachment| match attachment {
                Attachment::Handle(handle) => Some(handle),
                _ => None,
            }));
        }
    }

    fn payload(&mut self) -> Payload {
        let cbor = self.bytes();
        let attachments = (0..self.byte() % 4).map(|_| match self.byte() % 3 {
            0 => Attachment::Bytes(self.bytes()),
            1 => Attachment::Handle(self.handle()),
            _ => Attachment::Object(self.byte().into()),
        });
        Payload { cbor, attachments: Some(attachments.collect()) }
    }

    fn error(&mut self) -> Error {
        let (gate, latch) = (Some(self.text()), Some(self.text()));
        let path = vec![
            Frame::Circuit(CircuitFrame { name: self.text(), gate, latch }),
            Frame::Step(self.text()),
            Frame::Method(MethodFrame { owner: self.text(), method: self.text() }),
        ];
        Error {
            path,
            kind: self.text(),
            message: self.text(),
            value: Some(self.bytes()),
            location: self.location(),
            backtrace: vec![self.text()],
            output: self.text(),
            may_have_run: self.byte() > 0,
        }
    }

    fn location(&mut self) -> Option<Location> {
        self.number().map(|line| Location { file: self.text(), line: line as u32 })
    }

    fn place(&mut self) -> Option<Place> {
        self.number().map(|scope| Place { call: self.call, scope })
    }

    fn handle(&mut self) -> Handle {
        let index = usize::from(self.byte()) % self.handles.len();
        self.handles[index].duplicate()
    }

    fn number(&mut self) -> Option<u64> {
        match self.byte() {
            0 => None,
            small @ ..128 => Some(small.into()),
            large => Some(u64::MAX >> (large % 64)),
        }
    }

    fn text(&mut self) -> String {
        String::from_utf8_lossy(&self.bytes()).into_owned()
    }

    fn rest_or_bytes(&mut self) -> Vec<u8> {
        if self.byte() == 0 { self.script.by_ref().collect() } else { self.bytes() }
    }

    fn bytes(&mut self) -> Vec<u8> {
        let length = self.byte().into();
        self.script.by_ref().take(length).collect()
    }

    fn byte(&mut self) -> u8 {
        self.script.next().unwrap_or(0)
    }
}
