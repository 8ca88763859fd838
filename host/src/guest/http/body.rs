//! The body of a response, which keeps the call that writes it alive.

use std::fmt;
use std::pin::Pin;
use std::sync::Weak;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::FutureExt;
use http::header::CONTENT_LENGTH;
use http::{Method, Response, StatusCode};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use isolatch_core::{Call, Error, Result, err};
use wasmtime_wasi_http::p2::body::HyperOutgoingBody;

use super::log;
use crate::guest::Guest;
use crate::threads::spawn;

/// The body of a [`Service`](super::Service)'s response. Dropping it before its end cancels the call.
pub struct Body(Source);

enum Source {
    /// The host's own, until it is taken.
    Whole(Option<Bytes>),
    Guest(Box<Streamed>),
}

struct Streamed {
    frames: HyperOutgoingBody,
    /// The bytes that the client still expects, where that is known. It may not ask for the end.
    left: Option<u64>,
    has_ended: bool,
    /// `None` once it has ended.
    call: Option<Call<()>>,
    /// Lives as long as the call's instance.
    instance: Weak<()>,
    guest: Guest,
}

impl Body {
    pub(super) fn whole(text: String) -> Self {
        Self(Source::Whole(Some(text.into())))
    }

    pub(super) fn streamed(
        response: Response<HyperOutgoingBody>,
        method: &Method,
        call: Option<Call<()>>,
        instance: Weak<()>,
        guest: Guest,
    ) -> Response<Self> {
        let has_none =
            matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let length =
            response.headers().get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        let left = if has_none || method == Method::HEAD { Some(0) } else { length };
        response.map(|frames| {
            Self(Source::Guest(Box::new(Streamed {
                frames,
                left,
                has_ended: false,
                call,
                instance,
                guest,
            })))
        })
    }
}

impl Streamed {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        let last = match ready!(Pin::new(&mut self.frames).poll_frame(cx)) {
            Some(Ok(frame)) => {
                let sent = frame.data_ref().map_or(0, Bytes::len) as u64;
                self.left = self.left.map(|left| left.saturating_sub(sent));
                self.has_ended |= frame.is_trailers();
                return Poll::Ready(Some(Ok(frame)));
            }
            Some(Err(_)) => Err(err!(Trap, "the guest dropped its response's body unfinished")),
            None if self.has_ended || self.instance.strong_count() > 0 => Ok(()),
            // Only the call can say whether the guest had written all of it.
            None => {
                let ended =
                    ready!(self.call.as_mut().map_or(Poll::Ready(Ok(())), |it| it.poll_unpin(cx)));
                self.call = None;
                ended
            }
        };
        self.has_ended = true;
        Poll::Ready(last.inspect_err(log).err().map(Err))
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>>>> {
        match &mut self.0 {
            Source::Whole(bytes) => Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes)))),
            Source::Guest(streamed) => streamed.poll_frame(cx),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Whole(bytes) => {
                SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64)
            }
            Source::Guest(_) => SizeHint::default(),
        }
    }
}

/// A guest whose response is whole may still have work to do, so its call runs on to its end.
impl Drop for Body {
    fn drop(&mut self) {
        let Source::Guest(streamed) = std::mem::replace(&mut self.0, Source::Whole(None)) else {
            return;
        };
        let Streamed { mut frames, left, has_ended, call, guest, .. } = *streamed;
        let Some(call) = call.filter(|_| has_ended || left == Some(0)) else { return };
        let rest = async move {
            let discard = async { while frames.frame().await.is_some() {} };
            tokio::join!(call, discard).0.inspect_err(log)
        };
        spawn(guest.inner.host.runtime(), rest).detach();
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}
