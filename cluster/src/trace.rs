//! The W3C trace context that goes with a remote call.

#[cfg(feature = "opentelemetry")]
use {
    opentelemetry::propagation::TextMapPropagator,
    opentelemetry_sdk::propagation::TraceContextPropagator, std::collections::HashMap,
    tracing_opentelemetry::OpenTelemetrySpanExt,
};

use serde::{Deserialize, Serialize};
use tracing::Span;

/// The two headers of that standard.
#[derive(Serialize, Deserialize)]
pub struct TraceContext {
    traceparent: String,
    tracestate: String,
}

impl TraceContext {
    /// That of the current span, if it is part of a trace.
    #[cfg(feature = "opentelemetry")]
    pub fn current() -> Option<Self> {
        let (span, mut headers) = (Span::current(), HashMap::new());
        let context =
            if span.is_none() { opentelemetry::Context::current() } else { span.context() };
        TraceContextPropagator::new().inject_context(&context, &mut headers);
        let traceparent = headers.remove("traceparent")?;
        Some(Self { traceparent, tracestate: headers.remove("tracestate").unwrap_or_default() })
    }

    #[cfg(not(feature = "opentelemetry"))]
    pub fn current() -> Option<Self> {
        None
    }

    /// The span in which the callee serves the call, as a child of the caller's.
    pub fn join(self, caller: &str) -> Span {
        let Self { traceparent, .. } = &self;
        let span =
            tracing::info_span!(target: "isolatch", parent: None, "remote", caller, traceparent);
        #[cfg(feature = "opentelemetry")]
        {
            let headers = [("traceparent", self.traceparent), ("tracestate", self.tracestate)];
            let headers = HashMap::from(headers.map(|(name, value)| (name.to_owned(), value)));
            let none = opentelemetry::Context::new();
            // It fails if the subscriber makes no traces, and then the field is all that there is.
            let _ = span
                .set_parent(TraceContextPropagator::new().extract_with_context(&none, &headers));
        }
        span
    }
}
