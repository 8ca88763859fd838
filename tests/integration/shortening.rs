//! What the host cuts from a guest's message, it does not keep in memory either.

use isolatch::Bytes;
use isolatch::unstable::{Payload, Reader};

use crate::support::{Mode, heap, in_its_own_process, load, until};

#[tokio::test]
async fn held_errors_keep_only_the_frames_that_they_show() {
    if !in_its_own_process("true") {
        return;
    }
    let (_host, guest) = load(isolatch_guests::RAW, |_| {}).await;
    for (function, most) in [("vast_backtrace", 64 << 10), ("vast_error", 1 << 20)] {
        guest.call::<()>(function, ()).await.unwrap_err();
        let mut errors = Vec::new();
        for _ in 0..4 {
            errors.push(guest.call::<()>(function, ()).await.unwrap_err());
        }
        assert!(errors.iter().all(|error| error.backtrace().len() == 48), "{errors:?}");
        let holding = heap::live();
        drop(errors);
        let each = holding.saturating_sub(heap::live()) / 4;
        assert!(each < most, "an error of `{function}` holds {each} bytes");
    }
}

#[test]
fn the_rest_of_a_payload_does_not_keep_the_room_of_what_was_read() {
    let mut reader = Reader::new(Payload::of(1).unwrap().after(vec!["x"; 1 << 16]).unwrap());
    reader.result::<Vec<String>>().unwrap();
    assert!(reader.rest().cbor.capacity() < 1024);
}

#[tokio::test]
async fn a_large_result_from_another_node_is_not_kept() {
    if !in_its_own_process("true") {
        return;
    }
    let (_host, guest) = Mode::AcrossNodes.load(isolatch_guests::SUBJECT, |_| {}).await;
    guest.call::<Bytes>("zeros", (1,)).await.unwrap();
    let before = heap::live();
    // The first all but fills the buffer that it arrives in, which then looks small.
    for length in [(16 << 20) - (512 << 10), 12 << 20] {
        guest.call::<Bytes>("zeros", (length,)).await.unwrap();
        until(|| heap::live() < before + (6 << 20)).await;
    }
}
