//! Carries a session between services in the `CausalMesh-Session` HTTP header.
//!
//! [`SessionLayer`] goes around a server and [`PropagateLayer`] around an HTTP client. With a client
//! that is no Tower service, call [`write_header`] and [`join_header`].
//!
//! ```no_run
#![doc = include_str!("../examples/middleware.rs")]
//! ```

use std::task::{Context, Poll};

use futures::{FutureExt, future::BoxFuture};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use tower::{BoxError, Layer, Service};

use crate::{Client, Result, Session};

/// The header that holds a session's tokens. It may be repeated, and each may list several.
pub const SESSION_HEADER: HeaderName = HeaderName::from_static("causalmesh-session");

/// The header in which [`SessionLayer`] says why it refused a request.
pub const ERROR_HEADER: HeaderName = HeaderName::from_static("causalmesh-error");

/// Joins every token in the headers into the session.
pub fn join_header(session: &Session, headers: &HeaderMap) -> Result<()> {
    let lists: Vec<_> = headers.get_all(SESSION_HEADER).iter().map(HeaderValue::as_bytes).collect();
    session.join_token(&String::from_utf8_lossy(&lists.join(&b',')))
}

/// Joins the tokens that the headers hold already, and puts the session in their place.
///
/// If the session has several tokens and no node can join them, it lists them all.
pub async fn write_header(session: &Session, headers: &mut HeaderMap) -> Result<()> {
    join_header(session, headers)?;
    let tokens = session.export().await.unwrap_or_else(|_| session.token_list());
    if !tokens.is_empty() {
        let value = HeaderValue::try_from(tokens);
        headers.insert(
            SESSION_HEADER,
            value.map_err(|_| crate::Error::Protocol("a node's token is not URL-safe".into()))?,
        );
    }
    Ok(())
}

/// Resumes each request's session, or starts one, and puts the [`Session`] in the request's
/// extensions. The response's header has the session as it was when the handler returned.
///
/// A header that cannot hold tokens gets status 400, with the cause in [`ERROR_HEADER`]. A token that
/// only a node can find damaged or foreign fails the handler's first call.
#[derive(Clone, Debug)]
pub struct SessionLayer {
    client: Client,
}

impl SessionLayer {
    /// Makes sessions of this client.
    pub fn new(client: Client) -> Self {
        Self { client }
    }
}

impl<S> Layer<S> for SessionLayer {
    type Service = SessionService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        SessionService { client: self.client.clone(), inner }
    }
}

/// The service that [`SessionLayer`] makes.
#[derive(Clone, Debug)]
pub struct SessionService<S> {
    client: Client,
    inner: S,
}

impl<S, In, Out> Service<Request<In>> for SessionService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send + 'static, Error: Send>,
    Out: Default + Send,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Out>, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let session = self.client.session();
        if let Err(error) = join_header(&session, request.headers()) {
            return async move { Ok(refusal(StatusCode::BAD_REQUEST, &error)) }.boxed();
        }
        request.extensions_mut().insert(session.clone());
        let response = self.inner.call(request);
        async move {
            let mut response = response.await?;
            Ok(match write_header(&session, response.headers_mut()).await {
                Ok(()) => response,
                Err(error) => refusal(StatusCode::INTERNAL_SERVER_ERROR, &error),
            })
        }
        .boxed()
    }
}

fn refusal<Out: Default>(status: StatusCode, error: &crate::Error) -> Response<Out> {
    let mut response = Response::new(Out::default());
    *response.status_mut() = status;
    if let Ok(cause) = HeaderValue::try_from(error.to_string()) {
        response.headers_mut().insert(ERROR_HEADER, cause);
    }
    response
}

/// Sends the [`Session`] in an outgoing request's extensions as its header, and joins the response's
/// header into that session. A request without one passes unchanged. Use it only for your own
/// services: a foreign token in a response fails every later call of the session.
#[derive(Clone, Copy, Debug, Default)]
pub struct PropagateLayer;

impl<S> Layer<S> for PropagateLayer {
    type Service = PropagateService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        PropagateService { inner }
    }
}

/// The service that [`PropagateLayer`] makes.
#[derive(Clone, Debug)]
pub struct PropagateService<S> {
    inner: S,
}

impl<S, In, Out> Service<Request<In>> for PropagateService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send, Error: Into<BoxError>>
        + Clone
        + Send
        + 'static,
    In: Send + 'static,
{
    type Response = Response<Out>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Out>, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        // The service that was polled is the one that is ready, so the clone stays behind.
        let clone = self.inner.clone();
        let mut ready = std::mem::replace(&mut self.inner, clone);
        async move {
            let session = request.extensions().get::<Session>().cloned();
            if let Some(session) = &session {
                write_header(session, request.headers_mut()).await?;
            }
            let response = ready.call(request).await.map_err(Into::into)?;
            if let Some(session) = &session {
                join_header(session, response.headers())?;
            }
            Ok(response)
        }
        .boxed()
    }
}
