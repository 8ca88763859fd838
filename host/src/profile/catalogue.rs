//! Finds the series that an occurrence belongs to, by name and without allocating.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use isolatch_core::observe::{Scope, ScopeKind, Timing};
use isolatch_core::unstable::text::cut;

use super::{Kind, Phases, Row};
use crate::stats::Durations;

/// The host has this many names, and guests as many again, so that they cannot crowd its out.
const NAMES: usize = 1_000;
const OTHER: &str = "(other)";

/// Trees are quicker than a keyed hash for a few short names, and a guest cannot make them collide.
type Names = BTreeMap<Box<str>, SeriesId>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SeriesId(u32);

/// All occurrences of one thing.
pub struct Series {
    kind: Kind,
    name: String,
    circuit: Option<SeriesId>,
    guest: Option<String>,
    gates: Names,
    latches: Names,
    /// By the name before the brackets.
    fan_outs: Names,
    pub failed: u64,
    pub cancelled: u64,
    pub time: Durations,
    phases: Option<Box<[Durations; 4]>>,
}

#[derive(Default)]
pub struct Catalogue {
    series: Vec<Series>,
    of_host: BTreeMap<Kind, Names>,
    of_guests: BTreeMap<Box<str>, BTreeMap<Kind, Names>>,
    /// For each kind, and for the host and guests, what has come after the last name.
    others: BTreeMap<(Kind, bool), SeriesId>,
    /// How many names the host has chosen, and how many guests have.
    used: [usize; 2],
}

impl Catalogue {
    pub fn scope(&mut self, scope: &Scope) -> SeriesId {
        let kind = match scope.kind() {
            ScopeKind::Circuit => Kind::Circuit,
            ScopeKind::Step => Kind::Step,
            _ => Kind::Call,
        };
        // An isolate is called "guest, isolate 7" or "guest, worker 7".
        let guest = scope.isolate().map(|it| it.rsplit_once(',').map_or(it, |(guest, _)| guest));
        let kinds = guest.map_or(Some(&self.of_host), |guest| self.of_guests.get(guest));
        if let Some(&known) = kinds.and_then(|kinds| kinds.get(&kind)?.get(scope.name())) {
            return known;
        }
        // The host makes the scope of a guest's call, but the guest says what to call.
        let is_guests = |it: &Scope| it.isolate().is_some() || it.kind() == ScopeKind::Call;
        if !self.admit(guest.is_some() || scope.parent().is_some_and(is_guests)) {
            return self.other(kind, guest.is_some());
        }
        let id = self.add(kind, scope.name(), None, guest.map(str::to_owned));
        let kinds = match guest {
            Some(guest) => self.of_guests.entry(guest.into()).or_default(),
            None => &mut self.of_host,
        };
        kinds.entry(kind).or_default().insert(scope.name().into(), id);
        id
    }

    /// The series of a circuit's gate or latch, and a latch's place in its fan-out.
    pub fn part(&mut self, circuit: SeriesId, kind: Kind, name: &str) -> (SeriesId, Option<u32>) {
        let (stem, index) = if kind == Kind::Latch { unindexed(name) } else { (name, None) };
        if let Some(&known) = self[circuit].parts(kind, index).get(stem) {
            return (known, index);
        }
        let guest = self[circuit].guest.is_some();
        if !self.admit(guest) {
            return (self.other(kind, guest), None);
        }
        let name = if index.is_some() { &format!("{stem}[]") } else { stem };
        let id = self.add(kind, name, Some(circuit), self[circuit].guest.clone());
        self[circuit].parts(kind, index).insert(stem.into(), id);
        (id, index)
    }

    fn admit(&mut self, chosen_by_guest: bool) -> bool {
        let used = &mut self.used[usize::from(chosen_by_guest)];
        let has_room = *used < NAMES;
        *used += usize::from(has_room);
        has_room
    }

    fn other(&mut self, kind: Kind, in_guest: bool) -> SeriesId {
        self.others.get(&(kind, in_guest)).copied().unwrap_or_else(|| {
            let id = self.add(kind, OTHER, None, in_guest.then(|| OTHER.to_owned()));
            self.others.insert((kind, in_guest), id);
            id
        })
    }

    fn add(
        &mut self,
        kind: Kind,
        name: &str,
        circuit: Option<SeriesId>,
        guest: Option<String>,
    ) -> SeriesId {
        self.series.push(Series {
            kind,
            name: cut(format_args!("{name}")),
            circuit,
            guest,
            gates: Names::new(),
            latches: Names::new(),
            fan_outs: Names::new(),
            failed: 0,
            cancelled: 0,
            time: Durations::default(),
            phases: None,
        });
        SeriesId(self.series.len() as u32 - 1)
    }

    pub fn has_merged_names(&self) -> bool {
        !self.others.is_empty()
    }

    /// Every series with its row, in the order of the table.
    pub fn rows(&self) -> (Vec<SeriesId>, Vec<Row>) {
        let mut order: Vec<_> = (0..self.series.len() as u32).map(SeriesId).collect();
        order.sort_by_key(|&id| self[id].circuit.unwrap_or(id));
        let rows = order.iter().map(|&id| self.row(&self[id])).collect();
        (order, rows)
    }

    fn row(&self, series: &Series) -> Row {
        let phases =
            series.phases.as_deref().map(|[queueing, instantiating, running, waiting]| Phases {
                queueing: queueing.summary(),
                instantiating: instantiating.summary(),
                running: running.summary(),
                waiting: waiting.summary(),
            });
        Row {
            kind: series.kind,
            name: series.name.clone(),
            circuit: series.circuit.map(|circuit| self[circuit].name.clone()),
            guest: series.guest.clone(),
            failed: series.failed,
            cancelled: series.cancelled,
            time: series.time.summary(),
            phases,
        }
    }
}

impl Series {
    pub fn split(&mut self, timing: &Timing) {
        let parts = [timing.queueing, timing.instantiating, timing.running, timing.waiting];
        for (phase, part) in self.phases.get_or_insert_default().iter_mut().zip(parts) {
            phase.record(part);
        }
    }

    fn parts(&mut self, kind: Kind, index: Option<u32>) -> &mut Names {
        match (kind, index) {
            (Kind::Gate, _) => &mut self.gates,
            (_, None) => &mut self.latches,
            (_, Some(_)) => &mut self.fan_outs,
        }
    }
}

impl Index<SeriesId> for Catalogue {
    type Output = Series;

    fn index(&self, id: SeriesId) -> &Series {
        &self.series[id.0 as usize]
    }
}

impl IndexMut<SeriesId> for Catalogue {
    fn index_mut(&mut self, id: SeriesId) -> &mut Series {
        &mut self.series[id.0 as usize]
    }
}

/// Splits `name[17]` into its parts.
pub fn unindexed(name: &str) -> (&str, Option<u32>) {
    let parts = name.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
    parts.and_then(|(stem, index)| Some((stem, Some(index.parse().ok()?)))).unwrap_or((name, None))
}
