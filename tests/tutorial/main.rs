//! The tutorial's host, as it stands at the output whose index is the argument.

include!(concat!(env!("OUT_DIR"), "/tutorial.rs"));

fn main() {
    STAGES[std::env::args().nth(1).unwrap().parse::<usize>().unwrap()]();
}
