//! Tells a batch of calls from a sequence, though both are sent one at a time.

use std::cell::Cell;

thread_local! {
    static MADE: Cell<usize> = const { Cell::new(0) };
}

/// A call's place among those that its thread has made.
#[derive(Clone, Copy)]
pub struct Order {
    thread: usize,
    number: usize,
}

impl Order {
    #[inline]
    pub fn next() -> Self {
        MADE.set(MADE.get().wrapping_add(1));
        Self::latest()
    }

    /// How many calls have been made since. Another thread knows of none.
    #[inline]
    pub fn followers(self) -> usize {
        let latest = Self::latest();
        if latest.thread == self.thread { latest.number.wrapping_sub(self.number) } else { 0 }
    }

    #[inline]
    fn latest() -> Self {
        MADE.with(|made| Self { thread: made.as_ptr().addr(), number: made.get() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_followed_by_the_later_ones_of_its_own_thread() {
        let batch = [(); 3].map(|()| Order::next());
        assert_eq!(batch.map(Order::followers), [2, 1, 0]);
        assert_eq!(std::thread::spawn(move || batch[0].followers()).join().unwrap(), 0);
    }
}
