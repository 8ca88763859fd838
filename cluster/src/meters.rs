//! A member's counters and gauges, through the `metrics` facade.

use metrics::{Counter, Gauge, Unit, counter, describe_counter, describe_gauge, gauge};

const JOINED: &str = "isolatch_cluster_joined";
const PEERS: &str = "isolatch_cluster_peers";
const PEERS_LOST: &str = "isolatch_cluster_peers_lost_total";
const CALLS: &str = "isolatch_cluster_calls_total";
const CALLS_LOST: &str = "isolatch_cluster_calls_lost_total";
const CALLS_PLACED_AGAIN: &str = "isolatch_cluster_calls_placed_again_total";
const BYTES: &str = "isolatch_cluster_bytes_total";

pub struct Meters {
    pub joined: Gauge,
    /// Those in service, those that drain, and those that are silent.
    pub peers: [Gauge; 3],
    pub peers_lost: Counter,
    pub calls_sent: Counter,
    pub calls_received: Counter,
    pub calls_lost: Counter,
    pub calls_placed_again: Counter,
    pub bytes_sent: Counter,
    pub bytes_received: Counter,
}

impl Meters {
    /// Uses this thread's recorder.
    pub fn register() -> Self {
        describe_gauge!(JOINED, "Whether the host is a member of its cluster.");
        describe_gauge!(PEERS, "The other nodes.");
        describe_counter!(PEERS_LOST, "Nodes that died without draining.");
        describe_counter!(CALLS, "Calls to and from other members.");
        describe_counter!(CALLS_LOST, "Calls that may have run on a member that is gone.");
        describe_counter!(CALLS_PLACED_AGAIN, "Calls that never began, and were placed again.");
        describe_counter!(BYTES, Unit::Bytes, "The packets to and from other members.");
        Self {
            joined: gauge!(JOINED),
            peers: ["serving", "draining", "silent"].map(|state| gauge!(PEERS, "state" => state)),
            peers_lost: counter!(PEERS_LOST),
            calls_sent: counter!(CALLS, "direction" => "sent"),
            calls_received: counter!(CALLS, "direction" => "received"),
            calls_lost: counter!(CALLS_LOST),
            calls_placed_again: counter!(CALLS_PLACED_AGAIN),
            bytes_sent: counter!(BYTES, "direction" => "sent"),
            bytes_received: counter!(BYTES, "direction" => "received"),
        }
    }
}
