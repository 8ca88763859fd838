//! Circuits made at run time, and the checks on their structure.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use isolatch_core::circuit::{Builder, Latch, Latches};
use isolatch_core::{Circuit, ErrorKind};

use crate::probe::{Trace, after_polls, broken, later, never};

fn gather(items: Vec<u32>) -> Circuit<Vec<u32>> {
    let mut circuit = Circuit::builder("gather");
    let result = circuit.result();
    let doubles: Vec<Latch<u32>> = circuit.fan_out("double", items, |n| async move {
        if n.is_multiple_of(3) { later(2 * n).await } else { 2 * n }
    });
    circuit.gate("collect", doubles, result, move |gate, doubles| {
        gate.load(result, doubles);
        Ok(())
    });
    circuit.build().unwrap()
}

pub async fn a_fan_out_is_gathered_in_order() {
    let doubles: Vec<_> = (0..10_000).map(|n| 2 * n).collect();
    assert_eq!(gather((0..10_000).collect()).await.unwrap(), doubles);
}

pub async fn an_empty_fan_out_gathers_nothing() {
    assert!(gather(Vec::new()).await.unwrap().is_empty());
}

pub async fn a_bounded_fan_out_keeps_just_so_many_running_in_each_round() {
    for (limit, most) in [(0, 1), (1, 1), (7, 7), (usize::MAX, 100)] {
        let running = Arc::new(AtomicU32::new(0));
        let mut circuit = Circuit::builder_with("bounded", Vec::new());
        let (result, next) = (circuit.result(), circuit.next());
        let seen: Vec<Latch<u32>> =
            circuit.fan_out_bounded("seen", limit, 0..100, move |n: u32| {
                let (running, seen) = (running.clone(), running.fetch_add(1, Relaxed) + 1);
                async move {
                    after_polls(n % 5).await;
                    running.fetch_sub(1, Relaxed);
                    seen
                }
            });
        circuit.gate("twice", seen, (result, next), move |gate, seen: Vec<u32>| {
            gate.state().push((seen.len(), seen.into_iter().max()));
            match gate.state().clone() {
                rounds if rounds.len() == 2 => gate.load(result, rounds),
                _ => gate.load(next, ()),
            }
            Ok(())
        });
        let rounds: Vec<(usize, Option<u32>)> = circuit.build().unwrap().await.unwrap();
        assert_eq!(rounds, [(100, Some(most)); 2]);
    }
}

pub async fn a_bounded_fan_out_goes_on_past_values_errors_and_a_slow_item() {
    let mut circuit = Circuit::<(Vec<u32>, Vec<u32>)>::builder("mixed");
    let (result, trace) = (circuit.result(), Trace::default());
    let values: Vec<Latch<u32>> = circuit.fan_out_bounded("value", 2, 0..5, |n: u32| n);
    let ended = trace.clone();
    let items: Vec<Latch<u32>> = circuit.fan_out_bounded("item", 2, 0..6, move |n: u32| {
        let ended = ended.clone();
        async move {
            after_polls(if n == 0 { 1000 } else { 1 }).await;
            ended.note(n);
            if n % 2 == 1 { broken("odd").await } else { Ok(n) }
        }
    });
    circuit.gate("collect", (values, items.clone()), result, move |gate, all| {
        gate.load(result, all);
        Ok(())
    });
    circuit.on_error(items.clone(), move |gate, _| {
        gate.load(items[gate.failed(&items).unwrap()], 9);
        Ok(())
    });
    let all = circuit.build().unwrap().await.unwrap();
    assert_eq!(all, (vec![0, 1, 2, 3, 4], vec![0, 9, 2, 9, 4, 9]));
    assert_eq!(trace.events(), ["1", "2", "3", "4", "5", "0"]);
}

pub async fn a_bounded_fan_out_loads_nothing_once_its_circuit_has_failed() {
    let (mut circuit, trace) = (Circuit::<()>::builder("failing"), Trace::default());
    let (result, loaded) = (circuit.result(), trace.clone());
    let items: Vec<Latch<u32>> = circuit.fan_out_bounded("item", 2, 0..6, move |n: u32| {
        loaded.note(n);
        async move { if n == 1 { later(broken("one")).await.await } else { Ok(never().await) } }
    });
    circuit.gate("collect", items, result, |_, _| Ok(()));
    assert_eq!(circuit.build().unwrap().await.unwrap_err().latch(), Some("item[1]"));
    assert_eq!(trace.events(), ["0", "1"]);
}

pub async fn gates_share_state_across_rounds() {
    let trace = Trace::default();
    let mut circuit = Circuit::builder_with("count", (0_u32, trace.clone()));
    let (result, next) = (circuit.result(), circuit.next());
    circuit.gate("step", (), (result, next), move |gate, ()| {
        gate.state().0 += 1;
        match gate.state().0 {
            3 => gate.load(result, "done"),
            _ => gate.load(next, ()),
        }
        Ok(())
    });
    circuit.on_complete(|(count, trace), end| trace.note_end(&count.to_string(), &end));
    assert_eq!(circuit.build().unwrap().await.unwrap(), "done");
    assert_eq!(trace.events(), ["3: Success"]);
}

pub async fn the_error_gate_knows_which_item_failed() {
    let mut circuit = Circuit::<Vec<u32>>::builder("patch");
    let result = circuit.result();
    let items: Vec<Latch<u32>> = circuit.fan_out("item", [1, 0, 3], |n| async move {
        if n == 0 { broken("zero").await } else { Ok(n) }
    });
    circuit.gate("collect", items.clone(), result, move |gate, items| {
        gate.load(result, items);
        Ok(())
    });
    circuit.on_error(items.clone(), move |gate, error| {
        assert_eq!(error.latch(), Some("item[1]"));
        gate.load(items[gate.failed(&items).unwrap()], 2);
        Ok(())
    });
    assert_eq!(circuit.build().unwrap().await.unwrap(), [1, 2, 3]);
}

pub async fn loading_an_undeclared_output_fails_the_gate() {
    let mut circuit = Circuit::<()>::builder("stray");
    let (result, next) = (circuit.result(), circuit.next());
    circuit.gate("sly", (), result, move |gate, ()| {
        gate.load(next, ());
        Ok(())
    });
    let error = circuit.build().unwrap().await.unwrap_err();
    assert_eq!((error.kind(), error.gate()), (ErrorKind::Invalid, Some("sly")));
}

fn wire(circuit: &mut Builder<()>, name: &'static str, from: &[Latch<()>], to: impl Latches) {
    circuit.gate(name, from.to_vec(), to, |_, _| unreachable!("nothing runs in a faulty circuit"));
}

/// What `build` says about the circuit that `draw` makes from latches `a`, `b` and `result`.
fn defect(draw: impl FnOnce(&mut Builder<()>, [Latch<()>; 3])) -> String {
    let mut circuit = Circuit::builder("faulty");
    let latches = [circuit.latch("a"), circuit.latch("b"), circuit.result()];
    draw(&mut circuit, latches);
    let error = circuit.build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid);
    error.message().to_owned()
}

pub async fn an_input_that_no_gate_writes_is_refused() {
    let defect = defect(|circuit, [a, _, result]| wire(circuit, "last", &[a], result));
    assert_eq!(defect, "gate `last` reads latch `a`, which no gate writes");
}

pub async fn an_output_that_nothing_reads_is_refused() {
    let defect = defect(|circuit, [a, _, result]| wire(circuit, "only", &[], (a, result)));
    assert_eq!(defect, "no gate reads latch `a`");
}

pub async fn a_cycle_is_refused() {
    let defect = defect(|circuit, [a, b, result]| {
        wire(circuit, "there", &[a], b);
        wire(circuit, "back", &[b], (a, result));
    });
    assert_eq!(defect, "there is a cycle through `a`, `b`: to loop, load `next`");
}

pub async fn a_circuit_with_no_result_is_refused() {
    assert_eq!(defect(|_, _| {}), "no gate writes `result`");
}

pub async fn a_latch_of_another_circuit_is_refused() {
    let foreign = Circuit::<()>::builder("other").result();
    let defect = defect(|circuit, _| wire(circuit, "only", &[], foreign));
    assert_eq!(defect, "gate `only` uses a latch of another circuit");
}

pub async fn a_second_error_gate_is_refused() {
    let defect = defect(|circuit, [.., result]| {
        circuit.on_error(result, |_, _| Ok(()));
        circuit.on_error(result, |_, _| Ok(()));
    });
    assert_eq!(defect, "there is more than one `error` gate");
}
