//! The `Peer` service: links from other nodes, and health streams for the operator.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use causalmesh_proto::{
    peer::{
        Frame, Handshake, HealthReport, HealthRequest, LinkState, Pulse, SettleRequest,
        SettleResponse,
        peer_server::{Peer, PeerServer},
    },
    v1::MAX_MESSAGE_BYTES,
};
use causalmesh_protocol::{Message, StoreId, limits::MAX_SLOTS};
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::{
    net::TcpListener,
    runtime::Handle,
    time::{sleep, timeout},
};
use tonic::{Request, Response, Status, Streaming};

use super::neighbours::Side;
use crate::{engine::DEFAULT_TIMEOUT, grpc::http2_server, listener::accept, server::Node};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const REPORT_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
) -> Result<(), tonic::transport::Error> {
    let tls = node.credentials.peer_tls.clone();
    let connections = accept(listener, &[Handle::current()], move || {
        tls.as_ref().map(|tls| tls.borrow().server.clone())
    })
    .remove(0);
    let service =
        PeerService { node, links_opened: Arc::new(std::array::from_fn(|_| AtomicU64::new(0))) };
    let service = PeerServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES);
    http2_server().add_service(service).serve_with_incoming(connections).await
}

struct PeerService {
    node: Arc<Node>,
    /// By the slot that opened them.
    links_opened: Arc<[AtomicU64; MAX_SLOTS]>,
}

#[tonic::async_trait]
impl Peer for PeerService {
    type LinkStream = BoxStream<'static, Result<Pulse, Status>>;

    async fn link(
        &self,
        request: Request<Streaming<Frame>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let mut frames = request.into_inner();
        let first = timeout(HANDSHAKE_TIMEOUT, frames.message()).await.unwrap_or(Ok(None))?;
        let from = self.check(first.and_then(|frame| frame.handshake))?;
        let number = self.links_opened[usize::from(from)].fetch_add(1, Relaxed) + 1;
        self.node.neighbours.note(Side::Predecessor, from, LinkState::Up);
        let link = Inbound {
            node: self.node.clone(),
            links_opened: self.links_opened.clone(),
            from,
            number,
            frames,
        };
        let pulses = stream::try_unfold(link, async |mut link| {
            Ok(link.next_pulse().await?.map(|pulse| (pulse, link)))
        });
        Ok(Response::new(stream::iter([Ok(Pulse {})]).chain(pulses).boxed()))
    }

    async fn settle(
        &self,
        request: Request<SettleRequest>,
    ) -> Result<Response<SettleResponse>, Status> {
        let settled = async {
            let replica = self.node.engine.replica()?;
            replica.settle(replica.open(&[request.into_inner().token])?, DEFAULT_TIMEOUT).await
        };
        settled.await.map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(Response::new(SettleResponse {}))
    }

    type HealthStream = BoxStream<'static, Result<HealthReport, Status>>;

    async fn health(
        &self,
        _: Request<HealthRequest>,
    ) -> Result<Response<Self::HealthStream>, Status> {
        let node = self.node.clone();
        let mut status = node.engine.status();
        status.mark_changed();
        let changes = (status, node.neighbours.changes(), node);
        let reports = stream::unfold(changes, async |(mut status, mut neighbours, node)| {
            tokio::select! {
                _ = status.changed() => {}
                _ = neighbours.changed() => {}
                () = sleep(REPORT_INTERVAL) => {}
            }
            Some((Ok(report(&node)), (status, neighbours, node)))
        });
        Ok(Response::new(reports.boxed()))
    }
}

impl PeerService {
    /// Returns the sender's slot. It need not be in this node's ring, which may be older or newer.
    fn check(&self, handshake: Option<Handshake>) -> Result<u8, Status> {
        let Handshake { cluster_id, from_slot, to_slot } = handshake
            .ok_or_else(|| Status::invalid_argument("a link must start with a handshake"))?;
        let (ours, slot) = (self.node.ring.borrow().cluster_id.clone(), self.node.engine.seat.slot);
        let problem = if cluster_id != ours {
            format!("this address belongs to the cluster {ours:?}: correct the ring")
        } else if to_slot != u32::from(slot) {
            format!("this address belongs to slot {slot}, not to slot {to_slot}: correct the ring")
        } else if from_slot as usize >= MAX_SLOTS {
            format!("there is no slot {from_slot}")
        } else {
            return Ok(from_slot as u8);
        };
        Err(Status::failed_precondition(problem))
    }
}

struct Inbound {
    node: Arc<Node>,
    links_opened: Arc<[AtomicU64; MAX_SLOTS]>,
    from: u8,
    /// Which of the sender's links this is.
    number: u64,
    frames: Streaming<Frame>,
}

impl Inbound {
    /// Takes frames until one wants a pulse.
    async fn next_pulse(&mut self) -> Result<Option<Pulse>, Status> {
        while let Some(frame) = self.frames.message().await? {
            // Dots under another identity of the store name other writes. The next poll shows which
            // of the two nodes is behind, and the log has whatever is dropped here.
            if let Ok(replica) = self.node.engine.replica()
                && replica.store_id == StoreId(frame.store_id)
            {
                let messages = Message::decode_all(frame.messages);
                replica.receive_frame(
                    messages.map_err(|cause| Status::invalid_argument(cause.to_string()))?,
                );
            }
            if frame.wants_pulse {
                self.node.neighbours.note(Side::Predecessor, self.from, LinkState::Up);
                return Ok(Some(Pulse {}));
            }
        }
        Ok(None)
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        // The end of a link that has been replaced says nothing about the peer.
        if self.links_opened[usize::from(self.from)].load(Relaxed) == self.number {
            self.node.neighbours.note(Side::Predecessor, self.from, LinkState::Down);
        }
    }
}

fn report(node: &Node) -> HealthReport {
    let (status, ring) = (node.engine.status().borrow().clone(), node.ring.borrow().clone());
    let [predecessor, successor] = node.neighbours.reports();
    let passwords = node.credentials.passwords.as_ref().map(|passwords| passwords.borrow().clone());
    let tls = node.credentials.peer_tls.as_ref().map(|tls| tls.borrow().clone());
    HealthReport {
        cluster_id: ring.cluster_id.clone(),
        slot: node.engine.seat.slot.into(),
        pod_uid: node.engine.seat.pod_uid.clone().unwrap_or_default(),
        epoch: ring.epoch,
        serving: status.is_serving,
        draining: status.is_draining,
        store_up: status.is_store_up(),
        store_error: status.store_error.unwrap_or_default(),
        store_renewed_at: status.store_renewed_at.unwrap_or(0),
        predecessor,
        successor,
        password_file_digest: passwords.map(|it| it.file_digest.clone()).unwrap_or_default().into(),
        peer_ca_digest: tls
            .as_ref()
            .map(|it| it.authorities_digest.clone())
            .unwrap_or_default()
            .into(),
        peer_certificate_digest: tls
            .map(|it| it.certificate_digest.clone())
            .unwrap_or_default()
            .into(),
    }
}
