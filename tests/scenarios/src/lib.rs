//! Tests that run both natively and in a guest.
//!
//! A guest has no Tokio and no threads, and a panic aborts it, so scenarios rely on none of those.
//! The modules are private so that a scenario missing from the list below is reported as dead code.

pub mod actors;
mod branches;
mod builder;
mod children;
mod endings;
mod errors;
mod gates;
mod lints;
mod loops;
pub mod parcels;
mod probe;
mod random;
mod stalls;
mod steps;
mod zombies;

use isolatch_core::unstable::BoxFuture;

/// Invokes `$callback!` with every scenario, as `topic { scenario, .. } ..`.
#[macro_export]
macro_rules! with_scenarios {
    ($callback:ident) => {
        $callback! {
            gates {
                values_and_futures_fill_latches,
                a_gate_runs_once_as_soon_as_its_inputs_are_full,
                loaded_futures_run_concurrently,
                gates_share_mutable_locals,
                one_latch_feeds_many_gates,
                a_latch_with_one_reader_needs_no_clone,
                a_latch_can_hold_a_result,
                no_gate_starts_after_the_result,
                a_circuit_has_its_functions_name_unless_given_one,
            }
            branches {
                gates_behind_an_unloaded_output_never_run,
                two_branches_write_the_same_latch,
                two_gates_loading_one_latch_is_an_error,
                one_gate_loading_the_result_twice_is_an_error,
                a_latch_that_was_read_is_still_loaded,
            }
            loops {
                summing_one_to_four_gives_ten,
                a_million_rounds_complete,
                next_clears_every_latch,
                an_old_future_never_fills_a_new_latch,
            }
            builder {
                a_fan_out_is_gathered_in_order,
                an_empty_fan_out_gathers_nothing,
                a_bounded_fan_out_keeps_just_so_many_running_in_each_round,
                a_bounded_fan_out_goes_on_past_values_errors_and_a_slow_item,
                a_bounded_fan_out_loads_nothing_once_its_circuit_has_failed,
                gates_share_state_across_rounds,
                the_error_gate_knows_which_item_failed,
                loading_an_undeclared_output_fails_the_gate,
                an_input_that_no_gate_writes_is_refused,
                an_output_that_nothing_reads_is_refused,
                a_cycle_is_refused,
                a_circuit_with_no_result_is_refused,
                a_latch_of_another_circuit_is_refused,
                a_second_error_gate_is_refused,
            }
            children {
                a_parents_completion_cancels_its_children,
                a_parents_failure_cancels_its_children,
                a_parents_cancellation_cancels_its_children,
                a_parents_time_limit_cancels_its_children,
                dropping_a_parent_cancels_its_children,
                no_gate_of_a_child_starts_after_the_parents_result,
                recursion_works_a_thousand_deep,
                recursion_through_async_blocks_works_a_thousand_deep,
                recursion_past_the_limit_is_an_error,
                cancellation_reaches_a_thousand_deep,
                a_busy_descendant_does_not_hide_a_time_limit,
                a_yielding_future_deep_down_does_not_hide_a_time_limit,
            }
            errors {
                a_failed_latch_names_its_circuit_gate_and_latch,
                a_gates_err_names_its_circuit_and_gate,
                a_gate_that_fails_loads_nothing,
                an_error_carries_its_whole_path_and_its_cause,
                an_error_keeps_its_kind_and_value,
                the_error_gate_corrects_a_latch_as_often_as_it_fails,
                the_error_gate_loads_another_latch,
                the_error_gate_ignores_errors,
                the_error_gate_fails_the_circuit,
                the_error_gate_cannot_load_a_full_latch,
                endless_retries_do_not_starve_other_latches,
                the_first_error_beats_a_result_that_comes_after_it,
            }
            endings {
                complete_runs_once_on_success,
                complete_runs_once_on_failure,
                complete_runs_once_on_drop,
                complete_runs_for_a_circuit_that_never_started,
                a_time_limit_ends_a_circuit,
                a_time_limit_that_is_met_changes_nothing,
                a_time_limit_ends_an_endless_loop_despite_its_error_gate,
                a_cancel_handle_wakes_and_ends_a_circuit,
                no_gate_starts_after_cancellation,
                a_parent_sees_its_childs_time_limit,
                a_parent_sees_its_childs_cancellation,
            }
            zombies {
                pending_futures_are_dropped_when_a_round_or_circuit_ends,
                a_zombies_value_reaches_the_zombie_gate,
                a_zombies_error_reaches_the_zombie_gate,
                zombies_outlive_a_dropped_circuit,
                an_error_in_hand_reaches_the_zombie_gate,
                children_are_cancelled_despite_a_zombie_gate,
                zombies_do_not_keep_latch_values_alive,
                recursion_with_zombie_gates_stops_at_the_limit,
            }
            stalls {
                a_stall_is_immediate_and_names_empty_latches_and_waiting_gates,
                a_stall_names_the_error_that_was_ignored,
                a_stall_counts_the_ignored_errors_that_it_does_not_show,
                zombies_do_not_put_off_a_stall,
            }
            steps {
                dependencies_arrive_typed_and_in_order,
                a_step_lives_in_a_static,
                independent_steps_run_concurrently,
                a_slow_step_delays_only_its_dependants,
                each_step_runs_once_by_identity,
                an_error_names_the_chain_and_is_kept,
                a_failure_does_not_wait_for_or_spoil_a_step_beside_it,
                an_override_replaces_a_body_and_its_dependencies,
                an_input_without_a_value_is_named,
                a_wrapper_retries_and_maps_errors_but_skips_overrides,
                dropping_one_run_spares_what_another_waits_for,
                a_gate_loads_a_step_whose_body_is_a_circuit,
                a_chain_of_100_000_runs_fails_and_drops,
            }
            random {
                random_circuits_agree_with_the_model,
                they_agree_as_far_as_they_get_when_cancelled,
                they_agree_as_far_as_they_get_when_dropped,
            }
            lints {
                every_shape_of_gate_works,
            }
        }
    };
}

/// The scenario named `topic::scenario`, which panics if it fails.
pub fn run(name: &str) -> Option<BoxFuture<()>> {
    macro_rules! find {
        ($($topic:ident { $($scenario:ident,)* })*) => {
            match name.split_once("::")? {
                $($((stringify!($topic), stringify!($scenario)) => {
                    Some(Box::pin($topic::$scenario()))
                })*)*
                _ => None,
            }
        };
    }
    with_scenarios!(find)
}
