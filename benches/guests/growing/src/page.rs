//! The work of fresh-call-growing, which both sides share.

const PAGE: usize = 64 << 10;

/// Grows the memory by a page, and fills that. Gives the sum of its first and last bytes.
#[allow(unsafe_code, reason = "an allocator might not grow the memory")]
pub fn add_filled(byte: u8) -> u32 {
    let start = std::arch::wasm32::memory_grow::<0>(1).checked_mul(PAGE).expect("there is room");
    // SAFETY: the page is new, so nothing else refers to it.
    let page = unsafe { std::slice::from_raw_parts_mut(start as *mut u8, PAGE) };
    page.fill(byte);
    let page = std::hint::black_box(page);
    u32::from(page[0]) + u32::from(page[PAGE - 1])
}
