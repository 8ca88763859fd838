//! What one other host has been told of this host's own anchors.

use std::collections::BTreeMap;

use isolatch_core::Worker;
use isolatch_core::node::Change;

use super::{Anchors, State, anchored, is_on};
use crate::node::path::is_within;

/// Past this many paths, the other host is told of all anchors, so that one path stands for them.
const MAX_PATHS: usize = 1024;

/// The paths that the other host has asked for, each with the revision up to which it was told.
#[derive(Default)]
pub struct Feed(BTreeMap<String, u64>);

/// What another host has yet to hear.
pub struct News {
    /// The changes, oldest first.
    pub changes: Vec<Change>,
    /// Whether the log no longer has all that it missed. The changes then add all that it should know.
    pub afresh: bool,
    /// The revision after them.
    pub revision: u64,
}

impl Feed {
    /// Gives each change under these paths once, however they overlap with those of earlier calls.
    pub(crate) fn catch_up(&mut self, anchors: &Anchors, host: Worker, roots: &[String]) -> News {
        let (everything, is_full) = ([String::new()], self.0.len() >= MAX_PATHS);
        let roots = if is_full { &everything } else { roots };
        let state = anchors.state.lock();
        let (missed, revision) = (self.missed(&state, host, roots), state.revision);
        let afresh = missed.is_none();
        let mut changes = missed.unwrap_or_default();
        for root in roots {
            if !afresh && self.told_of(root).is_none() {
                changes.extend(own_anchors(&state, host, root));
            }
            if self.0.insert(root.clone(), revision).is_none() || is_full {
                self.0.retain(|path, _| path == root || !is_within(path, root));
            }
        }
        for (root, told) in self.0.iter_mut().filter(|_| afresh) {
            changes.extend(own_anchors(&state, host, root));
            *told = revision;
        }
        News { changes, afresh, revision }
    }

    /// The changes under `roots` to paths that the other host knew, unless some are no longer logged.
    fn missed(&self, state: &State, host: Worker, roots: &[String]) -> Option<Vec<Change>> {
        let oldest_within = |root: &String| {
            self.0.iter().filter(|(path, _)| is_within(path, root)).map(|(_, &told)| told).min()
        };
        let oldest = roots.iter().filter_map(|it| self.told_of(it).or_else(|| oldest_within(it)));
        let oldest = oldest.min().unwrap_or(state.revision);
        let missed = state.since(oldest)?.filter(|(revision, it)| {
            is_on(host, it.worker)
                && roots.iter().any(|root| is_within(&it.path, root))
                && self.told_of(&it.path).is_some_and(|told| told < *revision)
        });
        Some(missed.map(|(_, logged)| logged.change()).collect())
    }

    /// The revision up to which the other host knows a path, if it has asked for that or one above.
    fn told_of(&self, path: &str) -> Option<u64> {
        let ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
        ends.filter_map(|end| self.0.get(&path[..end])).max().copied()
    }
}

fn own_anchors(state: &State, host: Worker, root: &str) -> impl Iterator<Item = Change> {
    state.under(root).flat_map(move |(path, workers)| {
        let own = workers.range(host..).take_while(move |&(&worker, _)| is_on(host, worker));
        own.map(|(&worker, owner)| Change::Added(anchored(path, worker, owner)))
    })
}

#[cfg(test)]
mod tests {
    use isolatch_core::unstable::new;

    use super::super::LOG;
    use super::*;

    /// A host's anchors, and the feed of one other host.
    #[derive(Default)]
    struct Pair(Anchors, Feed);

    impl Pair {
        fn change(&self, change: fn(isolatch_core::node::Anchored) -> Change, path: &str) {
            let entry = new::anchored(path.to_owned(), new::address(7, 1), "guest".to_owned());
            self.0.mirror(new::address(7, 0), false, vec![change(entry)]);
        }

        fn ask(&mut self, root: &str) -> String {
            let news = self.1.catch_up(&self.0, new::address(7, 0), &[root.to_owned()]);
            let changes = news.changes.iter().map(|change| match change {
                Change::Added(it) => format!("+{}", it.path),
                Change::Removed(it) => format!("-{}", it.path),
                _ => unreachable!(),
            });
            news.afresh.then(|| "afresh".to_owned()).into_iter().chain(changes).collect()
        }
    }

    #[test]
    fn paths_that_overlap_get_each_change_once() {
        let mut pair = Pair::default();
        ["/a/x", "/b"].into_iter().for_each(|path| pair.change(Change::Added, path));
        assert_eq!(pair.ask("/a/x"), "+/a/x");
        pair.change(Change::Removed, "/a/x");
        assert_eq!(pair.ask(""), "-/a/x+/b");
        pair.change(Change::Added, "/a/y");
        pair.change(Change::Removed, "/a/y");
        pair.change(Change::Removed, "/b");
        assert_eq!(pair.ask("/a"), "+/a/y-/a/y");
        assert_eq!(pair.ask(""), "-/b");
        assert_eq!(pair.ask("/a/y"), "");
    }

    #[test]
    fn a_host_that_is_behind_the_log_is_told_afresh_of_all_that_it_asked_for() {
        let mut pair = Pair::default();
        ["/a", "/b", "/c"].into_iter().for_each(|path| pair.change(Change::Added, path));
        assert_eq!(pair.ask("/a") + &pair.ask("/b"), "+/a+/b");
        for change in [Change::Added, Change::Removed].repeat(LOG) {
            pair.change(change, "/d");
        }
        assert_eq!(pair.ask("/a"), "afresh+/a+/b");
        assert_eq!(pair.ask("/b"), "");
    }

    #[test]
    fn too_many_paths_become_one() {
        let mut pair = Pair::default();
        (0..3 * MAX_PATHS).for_each(|n| drop(pair.ask(&format!("/{n}"))));
        assert!(pair.1.0.len() <= MAX_PATHS);
        pair.change(Change::Added, "/1");
        assert_eq!(pair.ask("/1"), "+/1");
    }
}
