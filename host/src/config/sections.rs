//! Every key of the config, with its default and its range.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use isolatch_core::unstable::cbor::MAX_NESTING;

use super::grants::{Dir, Endpoint, HttpHost};
use super::names::{AnchorPath, Name, NodeName};
use super::rule::{
    Count, Directory, Fault, Flag, Granted, Input, List, Or, Parsed, Rule, Size, Time, Variable,
    Variables,
};
use super::section::{Entry, Section, section};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

section! {
    /// The `[pool]` section.
    PoolConfig {
        /// Threads that run guests. "auto" is one for each core.
        threads: Option<usize> = None, Or("auto", Count(1, 1024));
        /// Calls that run at once. "auto" is two for each thread, and at least 4.
        size: Option<usize> = None, Or("auto", Count(1, 4096));
    }
    PoolOverrides {
        /// Calls that one instance serves. 1 gives each call a fresh instance.
        reuse: u64 = 1, Count(1, u64::MAX);
        /// Whether an instance is put back as it was after its one call, which is quicker than making another.
        rewind: bool = true, Flag;
        /// Whether the init function runs only once, at load, and every instance starts from the state after it.
        snapshot: bool = false, Flag;
        /// The export that is the init function, for a guest that does not name its own.
        init: Option<String> = None, Or("none", Name);
        /// Instances of each guest that are kept ready, with the init function run.
        ready: usize = 0, Count(0, 1024);
        /// How long any other idle instance is kept.
        idle_timeout: Duration = Duration::from_secs(60), Time::POSITIVE;
        /// Calls of one guest that may wait for a slot. Further ones are `overloaded`.
        queue: Option<usize> = None, Or("none", Count(0, u32::MAX as u64));
        /// How long a call may wait for a slot before it is `overloaded`.
        queue_timeout: Option<Duration> = None, Or("none", Time::POSITIVE);
        /// Whether a call that is usually quick may start on its caller's thread.
        in_place: bool = true, Flag;
        /// Threads on which host objects' methods run for one guest. Further methods wait.
        method_threads: usize = 64, Count(1, 4096);
    }
}

section! {
    /// The `[limits]` section. Sizes are in bytes.
    Limits {}
    LimitOverrides {
        /// How long a call may take, from when it starts to run.
        timeout: Duration = Duration::from_secs(30), Time::POSITIVE;
        /// How long a cancelled async function has to clean up before it is destroyed.
        grace: Duration = Duration::from_millis(100), Time::ANY;
        /// An instance's memories and tables, and what else it costs the host beyond 4MiB, summed.
        memory: u64 = 256 * MIB, Size(64 * KIB, 1024 * GIB);
        /// About how many WebAssembly instructions a call may run. Counting them slows guests.
        fuel: Option<u64> = None, Or("none", Count(1, u64::MAX));
        /// The stack that a guest's function calls may take.
        stack: u64 = 4 * MIB, Size(64 * KIB, 256 * MIB);
        /// The arguments of a call, and likewise its result.
        payload: u64 = 64 * MIB, Size(KIB, 2 * GIB);
        /// How deeply lists and maps may nest in a value.
        nesting: usize = 128, Count(1, MAX_NESTING as u64);
        /// Stdout and stderr that are logged for each call, or each second of a worker. The rest is dropped.
        output: u64 = 64 * KIB, Size(0, GIB);
        /// How many an instance may have at once of each of: handles, objects, calls, anchors, files and sockets.
        handles: usize = 16_384, Count(8, 1 << 24);
        /// How deeply a guest's calls to further isolates may nest.
        nested_depth: usize = 16, Count(0, 1024);
        /// Calls to further isolates that may be under way at once, beneath one call of the host's.
        nested_calls: usize = 256, Count(0, 65_536);
        /// Workers that a guest may keep alive at once, by spawning or by handing out handles from calls.
        spawns: usize = 256, Count(0, 1 << 20);
        /// Events that are heard from a guest in one call. The rest are counted as missed.
        events: u64 = 100_000, Count(0, 1 << 32);
        /// Calls that a worker's inbox holds. Further callers wait.
        inbox: usize = 1024, Count(1, 1 << 20);
        /// A guest's share, in percent, of the mappings, address space and descriptors that other guests leave free.
        share: Option<usize> = None, Or("auto", Count(1, 100));
        /// Threads on which a guest's files are read and its names looked up, at once.
        io_threads: usize = 64, Count(1, 4096);
        /// How long compiling a guest may take.
        compile_time: Duration = Duration::from_secs(600), Time::POSITIVE;
        /// The memory that compiling a guest may take.
        compile_memory: u64 = 4 * GIB, Size(MIB, 1024 * GIB);
    }
}

section! {
    /// The `[grants]` section. A guest can reach nothing that is not listed.
    Grants {}
    GrantOverrides {
        /// Directories, each as `{ host = "data", guest = "/data", writable = false }`.
        dirs: Vec<Dir> = Vec::new(), List(Granted);
        /// Environment variables, as `{ NAME = "value" }`.
        env: BTreeMap<String, String> = BTreeMap::new(), Variables;
        /// Names of the host's own environment variables to pass on.
        inherit_env: Vec<String> = Vec::new(), List(Variable);
        /// TCP addresses to listen on, such as `"127.0.0.1:8080"` or `"[::1]:*"`.
        listen: Vec<Endpoint> = Vec::new(), List(Parsed);
        /// TCP addresses to connect to, such as `"10.0.0.0/8:5432"`.
        connect: Vec<Endpoint> = Vec::new(), List(Parsed);
        /// Hosts for `wasi:http`, such as `"example.com"` or `"*.example.com:8443"`.
        http: Vec<HttpHost> = Vec::new(), List(Parsed);
        /// Other guests, by name or as `"*"`, that it may call and spawn, and whose workers it may dial and call by key.
        guests: Vec<String> = Vec::new(), List(Name);
        /// Guests, by name or as `"*"`, whose workers it may kill and inspect, and whose keys it may list, read and delete.
        manage: Vec<String> = Vec::new(), List(Name);
        /// The host's own services, by name or as `"*"`, that it may dial.
        services: Vec<String> = Vec::new(), List(Name);
        /// Paths under which it may anchor its workers, and see those of other guests.
        anchors: Vec<String> = Vec::new(), List(AnchorPath);
        /// Whether it loads with imports that nothing provides. A call that reaches one then fails.
        trap_missing_imports: bool = false, Flag;
    }
}

section! {
    /// The `[node]` section.
    NodeConfig {
        /// This host's name, as in the anchor `/host/NAME`. Letters, digits, `-` and `_`.
        name: String = "local".to_owned(), NodeName;
        /// Workers that may be alive at once.
        workers: usize = 8192, Count(0, 1 << 24);
        /// Dead workers whose remains are kept.
        remains: usize = 256, Count(0, 1 << 20);
    }
}

section! {
    /// The `[durable]` section, for durable workers. Sizes are in bytes.
    DurableConfig {
        /// Where their state is kept, unless the host is in a cluster. One process can use it at a time.
        directory: Option<PathBuf> = None, Or("none", Directory);
        /// How long an idle one stays awake.
        idle_timeout: Duration = Duration::from_secs(60), Time::POSITIVE;
        /// Idle ones that stay awake. Past this, those that have been idle longest sleep.
        awake: usize = 1024, Count(0, 1 << 20);
        /// The same for their memory, summed as `limits.memory` counts it.
        awake_memory: u64 = 2 * GIB, Size(0, 1024 * GIB);
    }
    DurableOverrides {
        /// The state of one key, and likewise the results that are kept with it.
        state_size: u64 = MIB, Size(KIB, 256 * MIB);
        /// The keys that one guest may save.
        keys: u64 = 10_000_000, Count(0, 1 << 48);
        /// All that one guest may save.
        total_size: u64 = 16 * GIB, Size(0, 1 << 50);
        /// The alarms that one guest may have set.
        alarms: u64 = 1_000_000, Count(0, 1 << 48);
        /// Calls to one guest's keys that run or commit at once. Further ones wait.
        calls: usize = 256, Count(1, 65_536);
        /// Idempotency keys that are kept with each key's state. The oldest gives way to a new one.
        idempotency_keys: usize = 128, Count(1, 65_536);
        /// How long each is kept.
        idempotency_timeout: Duration = Duration::from_hours(24), Time::POSITIVE;
    }
}

section! {
    /// The `[cache]` section.
    CacheConfig {
        /// Whether compiled code is kept on disk.
        enabled: bool = true, Flag;
        /// The directory for it, which nobody else may be able to write to. "auto" is under the user's cache directory.
        directory: Option<PathBuf> = None, Or("auto", Directory);
        /// Past this size, the entries that were used longest ago are removed.
        size: u64 = GIB, Size(MIB, 1024 * GIB);
    }
}

section! {
    /// The `[runtimes]` section, which says where the interpreters for scripts are.
    RuntimesConfig {
        /// Where `isolatch setup` keeps runtimes. "auto" is under the user's data directory.
        directory: Option<PathBuf> = None, Or("auto", Directory);
        /// The file of Python's runtime. "auto" is in that directory.
        python: Option<PathBuf> = None, Or("auto", Directory);
        /// The file of JavaScript's runtime. "auto" is in that directory.
        javascript: Option<PathBuf> = None, Or("auto", Directory);
    }
}
