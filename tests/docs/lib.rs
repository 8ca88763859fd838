//! Compiles the Rust in the README and the manual, as doc tests.

#[cfg(doctest)]
macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!(concat!("../../", $path))]
        mod $name {}
    )*};
}

#[cfg(doctest)]
pages! {
    readme: "README.md",
    circuits: "docs/circuits.md",
    cluster: "docs/cluster.md",
    commands: "docs/commands.md",
    compatibility: "docs/compatibility.md",
    components: "docs/components.md",
    configuration: "docs/configuration.md",
    durable: "docs/durable.md",
    guests: "docs/guests.md",
    http: "docs/http.md",
    performance: "docs/performance.md",
    profiling: "docs/profiling.md",
    observability: "docs/observability.md",
    scripts: "docs/scripts.md",
    security: "docs/security.md",
    services: "docs/services.md",
    steps: "docs/steps.md",
    workers: "docs/workers.md",
}
