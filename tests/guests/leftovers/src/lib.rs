//! A guest whose calls leave things behind: tasks, items on their way, and half lines.

#![allow(missing_docs)]

mod printing;
mod receiving;
mod tasks;

isolatch_guest::export!(
    printing::print_and,
    printing::write_in_parts,
    printing::printer,
    receiving::race_and_return,
    receiving::race_and_drop,
    receiving::race_and_keep,
    receiving::take_and_return,
    receiving::race_to_the_end,
    tasks::spawner,
    tasks::detach,
    tasks::detach_and_offer,
    tasks::ask_lazy_task,
    tasks::await_a_task,
    tasks::block_on_a_timer
);
