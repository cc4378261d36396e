//! gRPC without the client library, which would check sizes, retry and fail over.

use std::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use causalmesh_proto::{
    peer::{Frame, Handshake, HealthReport, HealthRequest, peer_client::PeerClient},
    v1::{answer::Response, cache_client::CacheClient, call::Request, *},
};
use causalmesh_test_servers::PATIENCE;
use futures::{StreamExt, channel::mpsc, stream};
use tonic::{
    Status, Streaming,
    transport::{Channel, Endpoint},
};

pub type Outcome = Result<Response, Error>;

pub fn channel(address: SocketAddr) -> Channel {
    Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy()
}

#[derive(Clone)]
pub struct Raw {
    client: CacheClient<Channel>,
    password: Option<String>,
}

impl Raw {
    pub fn new(address: SocketAddr) -> Self {
        let client =
            CacheClient::new(channel(address)).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Self { client, password: None }
    }

    pub fn with_password(self, password: &str) -> Self {
        Self { password: Some(password.into()), ..self }
    }

    fn wrap<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.set_timeout(PATIENCE);
        if let Some(password) = &self.password {
            request
                .metadata_mut()
                .insert("authorization", format!("Bearer {password}").parse().unwrap());
        }
        request
    }

    pub async fn status(&self) -> StatusResponse {
        self.client.clone().status(self.wrap(StatusRequest {})).await.unwrap().into_inner()
    }

    pub async fn unary(&self, request: Request) -> Outcome {
        let mut client = self.client.clone();
        let response = match request {
            Request::Get(get) => client.get(self.wrap(get)).await.map(|r| r.map(Response::Get)),
            Request::GetMany(get) => {
                client.get_many(self.wrap(get)).await.map(|r| r.map(Response::GetMany))
            }
            Request::Set(set) => client.set(self.wrap(set)).await.map(|r| r.map(Response::Write)),
            Request::SetMany(set) => {
                client.set_many(self.wrap(set)).await.map(|r| r.map(Response::Write))
            }
            Request::Delete(delete) => {
                client.delete(self.wrap(delete)).await.map(|r| r.map(Response::Write))
            }
            Request::Update(update) => {
                client.update(self.wrap(update)).await.map(|r| r.map(Response::Update))
            }
        };
        response.map(tonic::Response::into_inner).map_err(named)
    }

    pub async fn batch(&self) -> Result<Batch, Error> {
        let (calls, outgoing) = mpsc::unbounded();
        let responses =
            self.client.clone().batch(self.wrap(outgoing)).await.map_err(named)?.into_inner();
        let mut batch = Batch { calls, responses, timeout: Duration::from_secs(60) };
        assert!(batch.next().await.members.is_some(), "the node speaks first, with its members");
        Ok(batch)
    }
}

/// The error that a status names. One that names none is unspecified.
fn named(status: Status) -> Error {
    let name = status.metadata().get(ERROR_CODE_KEY).and_then(|name| name.to_str().ok());
    let code = name.and_then(ErrorCode::from_str_name).unwrap_or_default();
    Error { code: code.into(), message: status.message().into() }
}

pub fn code(outcome: &Outcome) -> Option<ErrorCode> {
    outcome.as_ref().err().map(Error::code)
}

/// An open stream of calls.
pub struct Batch {
    calls: mpsc::UnboundedSender<BatchRequest>,
    responses: Streaming<BatchResponse>,
    pub timeout: Duration,
}

impl Batch {
    pub async fn next(&mut self) -> BatchResponse {
        let message = tokio::time::timeout(PATIENCE, self.responses.message()).await;
        message.expect("an answer in time").unwrap().expect("an open stream")
    }

    pub async fn call(&mut self, request: Request) -> Outcome {
        self.call_all([Some(request)]).await.remove(0)
    }

    /// Sends all calls, a message each, before it reads any answer.
    pub async fn call_all(
        &mut self,
        requests: impl IntoIterator<Item = Option<Request>>,
    ) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        for (id, request) in (0..).zip(requests) {
            let call = Call { id, timeout_ms: self.timeout.as_millis() as u32, request };
            self.calls.unbounded_send(BatchRequest { calls: vec![call] }).unwrap();
            outcomes.push(None);
        }
        while outcomes.iter().any(Option::is_none) {
            for Answer { id, response } in self.next().await.answers {
                let outcome = match response.unwrap() {
                    Response::Error(error) => Err(error),
                    response => Ok(response),
                };
                assert!(
                    outcomes[id as usize].replace(outcome).is_none(),
                    "call {id} was answered twice"
                );
            }
        }
        outcomes.into_iter().flatten().collect()
    }
}

pub fn get(key: impl Into<Bytes>) -> Request {
    Request::Get(GetRequest { key: key.into(), tokens: Vec::new() })
}

pub fn set(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Request {
    Request::Set(SetRequest { key: key.into(), value: value.into(), ..SetRequest::default() })
}

pub fn value(outcome: Outcome) -> Option<Bytes> {
    match outcome.unwrap() {
        Response::Get(response) => response.item.unwrap_or_default().value,
        other => panic!("{other:?} does not answer a read"),
    }
}

/// The stream that the operator holds, after its first report.
pub async fn health(peer: Channel) -> Result<(HealthReport, Streaming<HealthReport>), Status> {
    let mut reports = PeerClient::new(peer).health(HealthRequest {}).await?.into_inner();
    Ok((reports.message().await?.expect("a first report"), reports))
}

/// Opens a ring link as another node would, and waits for the answer to the handshake.
pub async fn shake_hands(
    peer: Channel,
    cluster_id: &str,
    from_slot: u32,
    to_slot: u32,
) -> Result<(), Status> {
    let handshake = Some(Handshake { cluster_id: cluster_id.into(), from_slot, to_slot });
    let frames = stream::iter([Frame { handshake, ..Frame::default() }]).chain(stream::pending());
    PeerClient::new(peer).link(frames).await?.into_inner().message().await?.expect("a pulse");
    Ok(())
}
