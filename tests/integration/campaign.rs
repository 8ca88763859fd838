//! The fuzz targets and the soak, each for long enough to show that it works.

use std::fs;
use std::path::Path;

use crate::support::{in_its_own_process, program};

/// The seeds include each input that once failed.
#[test]
fn every_fuzz_target_takes_its_seeds() {
    if !in_its_own_process("true") {
        return;
    }
    for (name, target) in isolatch_fuzz::TARGETS {
        let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(name);
        let paths = fs::read_dir(seeds).unwrap().map(|entry| entry.unwrap().path());
        let tried = paths.inspect(|path| {
            println!("{}", path.display());
            target(&fs::read(path).unwrap());
        });
        assert!(tried.count() > 0, "`{name}` has no seeds");
    }
}

#[test]
fn seeded_random_modules_and_scripts_break_nothing() {
    if !in_its_own_process("true") {
        return;
    }
    let targets = isolatch_fuzz::TARGETS.into_iter();
    for (name, target) in targets.filter(|(name, _)| ["guest", "smith"].contains(name)) {
        for seed in 0..200 {
            println!("{name}, seed {seed}");
            let mut input = [0; 2048];
            fastrand::Rng::with_seed(seed).fill(&mut input);
            target(&input);
        }
    }
}

#[test]
fn a_short_soak_leaves_nothing_behind() {
    let output = program("soak").arg("4000").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(report.contains("4000 outcomes of 4000 deeds") && report.contains("| panic | panic |"));
}

#[test]
fn a_short_soak_of_a_cluster_runs_no_call_twice() {
    let output = program("cluster-soak").args(["1", "4"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(report.contains("4 faults") && report.contains("| Anywhere | ok | 1 |"), "{report}");
    assert!(report.contains("32 durable keys are linearizable"), "{report}");
}

#[test]
fn the_soak_finds_a_key_that_is_not_linearizable_once_writes_are_not_conditional() {
    let output = program("cluster-soak").args(["1", "2", "unconditional"]).output().unwrap();
    let (report, why) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let logs = report.lines().find_map(|line| line.strip_prefix("The nodes' logs are in "));
    fs::remove_dir_all(logs.unwrap()).unwrap();
    assert!(!output.status.success() && why.contains("is not linearizable"), "{output:?}");
}
