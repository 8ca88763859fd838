//! Requests to JetStream, made again until one is answered.
//!
//! While its servers elect a leader, JetStream drops some requests and turns others away. So each
//! request must be safe to make twice.

use std::time::Duration;

use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{HeaderMap, Request, RequestErrorKind};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use isolatch::unstable::err;
use isolatch::{Bytes, Result};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep_until, timeout};

use super::link::{Link, Refusal, failed};
use crate::backoff;

/// How long a request has before another is made beside it. The first to be answered counts.
const REPEAT_AFTER: Duration = Duration::from_secs(1);
/// The errors that end with an election, or with a server's return.
const PASSING: [ErrorCode; 4] = [
    ErrorCode::CLUSTER_NOT_AVAILABLE,
    ErrorCode::CLUSTER_NOT_LEADER,
    ErrorCode::STREAM_OFFLINE,
    ErrorCode::STREAM_DUPLICATE_MESSAGE_CONFLICT,
];

/// JetStream's answer, which may be a refusal of its own.
pub type Answer<T> = Result<T, jetstream::Error>;

impl Link {
    /// `to` says what the request is for, in an error.
    pub async fn request<T: DeserializeOwned>(
        &self,
        to: &str,
        subject: String,
        (headers, body): (HeaderMap, Bytes),
    ) -> Result<Answer<T>> {
        let request =
            || Request::new().headers(headers.clone()).payload(body.clone()).timeout(None);
        let mut cause = "the broker does not answer".to_owned();
        let attempts = async {
            let (mut open, mut next, mut failures) = (FuturesUnordered::new(), Instant::now(), 0);
            loop {
                // Requests must not pile up in a client that has no connection.
                if next <= Instant::now() {
                    next = Instant::now() + REPEAT_AFTER;
                    if self.is_connected() {
                        open.push(self.client.send_request(subject.clone(), request()));
                    }
                }
                let reply = tokio::select! {
                    Some(reply) = open.next() => reply,
                    () = sleep_until(next) => continue,
                };
                cause = match reply.map(|reply| serde_json::from_slice(&reply.payload)) {
                    Ok(Ok(Response::Ok(answer))) => return Ok(Ok(answer)),
                    Ok(Ok(Response::Err { error })) if PASSING.contains(&error.error_code()) => {
                        error.to_string()
                    }
                    Ok(Ok(Response::Err { error })) => return Ok(Err(error)),
                    Ok(Err(why)) => return Err(failed(to)(why)),
                    Err(why) if why.kind() == RequestErrorKind::MaxPayloadExceeded => {
                        let most = self.client.max_payload();
                        return Err(err!(
                            Limit,
                            "cannot {to}: the broker takes at most {most} bytes in a message"
                        ));
                    }
                    Err(why) if why.kind() == RequestErrorKind::NoResponders => {
                        let cause = "nothing answers on the broker (is JetStream on?)";
                        if !self.has_elections() {
                            return Err(failed(to)(cause));
                        }
                        cause.to_owned()
                    }
                    Err(why) => why.to_string(),
                };
                failures += 1;
                next = Instant::now() + backoff::pause(failures, REPEAT_AFTER / 2);
            }
        };
        // Answers come through a subscription.
        let needs = |it: &Refusal| it.subject == subject || it.subject.starts_with("_INBOX.");
        let outcome = timeout(self.patience(), self.unless_refused(needs, attempts)).await;
        outcome.unwrap_or_else(|_| Err(failed(to)(cause)))
    }
}
