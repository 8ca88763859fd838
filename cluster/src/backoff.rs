//! How long to wait before trying again.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(50);

/// The pause after so many failures in a row, which doubles up to `longest`. Up to half of it is
/// left out at random, so that members that failed together do not all come back together.
pub fn pause(failures: usize, longest: Duration) -> Duration {
    let Some(doublings) = failures.checked_sub(1) else { return Duration::ZERO };
    let whole = longest.min(FIRST * (1 << doublings.min(16)));
    whole.mul_f64(1.0 - fastrand::f64() / 2.0)
}

#[cfg(test)]
#[test]
fn pauses_double_up_to_the_longest_and_differ() {
    let longest = Duration::from_secs(1);
    assert_eq!(pause(0, longest), Duration::ZERO);
    for (failures, whole) in [(1, FIRST), (3, 4 * FIRST), (6, longest), (usize::MAX, longest)] {
        let pauses = [(); 8].map(|()| pause(failures, longest));
        assert!(pauses.iter().all(|it| (whole / 2..=whole).contains(it)), "{pauses:?}");
        assert!(pauses.iter().any(|it| *it != pauses[0]));
    }
}
