//! A call as a gRPC call of its own.

use std::{sync::Arc, time::Duration};

use causalmesh_proto::v1::{
    MAX_MESSAGE_BYTES, answer::Response, cache_client::CacheClient, call::Request,
};
use tonic::{ConnectError, Status, TimeoutExpired};

use super::{Failure, Link, Outcome};
use crate::{Error, dial::unreachable_at, error::root_cause};

/// Keeps the link's stream open, and so a draining node alive.
struct Running(Arc<Link>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.queue.lock().end_unary();
    }
}

impl Running {
    fn request<T>(&self, message: T, time: Duration) -> tonic::Request<T> {
        let mut request = self.0.credential.request(message);
        request.set_timeout(time);
        request
    }
}

pub(super) async fn call(link: Arc<Link>, request: Option<Request>, time: Duration) -> Outcome {
    link.queue.lock().begin_unary()?;
    let mut node =
        CacheClient::new(link.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let running = Running(link);
    let response = async {
        Ok(match request.expect("every call has a request") {
            Request::Get(get) => {
                Response::Get(node.get(running.request(get, time)).await?.into_inner())
            }
            Request::GetMany(get) => {
                Response::GetMany(node.get_many(running.request(get, time)).await?.into_inner())
            }
            Request::Set(set) => {
                Response::Write(node.set(running.request(set, time)).await?.into_inner())
            }
            Request::SetMany(set) => {
                Response::Write(node.set_many(running.request(set, time)).await?.into_inner())
            }
            Request::Delete(keys) => {
                Response::Write(node.delete(running.request(keys, time)).await?.into_inner())
            }
            Request::Update(update) => {
                Response::Update(node.update(running.request(update, time)).await?.into_inner())
            }
        })
    };
    response.await.map_err(|status| failure(&running.0, &status))
}

fn failure(link: &Link, status: &Status) -> Failure {
    if let Some(error) = Error::from_status(status) {
        return Failure::Known(error);
    }
    let causes =
        || std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    if causes().any(|cause| cause.is::<ConnectError>()) {
        return Failure::Known(unreachable_at(&link.address, status));
    }
    let silence = format!("no answer from {}: {}", link.address, root_cause(status));
    if causes().any(|cause| cause.is::<TimeoutExpired>()) {
        Failure::Late(silence)
    } else {
        Failure::Lost(silence)
    }
}
