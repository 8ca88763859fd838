//! The log on stderr, and the trace that the command is part of.

use std::collections::HashMap;
use std::{env, io};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, registry};

/// What `serve` logs, and how.
#[derive(Args)]
#[command(next_help_heading = "Log")]
pub struct Logging {
    /// The least severe lines that are logged
    #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(LEVELS).try_map(|it| it.parse::<LevelFilter>()))]
    log_level: LevelFilter,

    /// With json, each line is one object
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logging {
    pub fn start(&self) {
        // The compiler would drown all else, and the cluster says once what its client repeats.
        let of_others =
            if self.log_level == LevelFilter::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
        let levels = Targets::new()
            .with_default(self.log_level.min(LevelFilter::INFO))
            .with_targets([("isolatch", self.log_level), ("async_nats", of_others)]);
        let lines = fmt::layer().with_writer(io::stderr);
        let lines = match self.log_format {
            Format::Text => lines.with_target(false).boxed(),
            Format::Json => lines.json().flatten_event(true).with_current_span(false).boxed(),
        };
        // It exports nothing, and passes a call's trace on to the remote calls that that makes.
        registry().with(lines).with(tracing_opentelemetry::layer()).with(levels).init();
    }

    pub fn is_json(&self) -> bool {
        self.log_format == Format::Json
    }
}

/// For every command but `serve`.
pub fn start_brief() {
    // A client hears of a lost node from the calls that it fails, and the rest is not its concern.
    let levels = Targets::new()
        .with_default(LevelFilter::INFO)
        .with_targets([("async_nats", LevelFilter::OFF), ("isolatch_cluster", LevelFilter::ERROR)]);
    let log = fmt().with_writer(io::stderr).without_time().with_target(false);
    log.finish().with(levels).init();
}

/// Makes this thread's remote calls part of the trace in `TRACEPARENT`, while the result lives.
pub fn join_trace() -> opentelemetry::ContextGuard {
    let headers = ["TRACEPARENT", "TRACESTATE"].into_iter();
    let headers = headers.filter_map(|name| Some((name.to_lowercase(), env::var(name).ok()?)));
    TraceContextPropagator::new().extract(&headers.collect::<HashMap<_, _>>()).attach()
}
