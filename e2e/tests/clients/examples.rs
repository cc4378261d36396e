//! The programs in `examples/`, as their READMEs run them.

use std::net::SocketAddr;

use causalmesh_e2e::{Cluster, http_get};
use causalmesh_test_servers::{Port, wait_until};
use tokio::process::{Child, Command};

use crate::tools::{go, output, python, slow_ring, store};

#[tokio::test]
async fn movie_reviews_are_all_read_back_with_and_without_transactions() {
    let (_folder, url) = store();
    let cluster = slow_ring(&url).await;
    for flags in [&[][..], &["-transactions"]] {
        let mut program = go("movie-review").await;
        program.args(flags).env("CAUSALMESH_ADDRESS", cluster.nodes[0].grpc().to_string());
        let summary = output(&mut program).await;
        assert_eq!(summary, "24 reviews written, 24 read back, by functions on 3 nodes\n");
    }
    for node in &cluster.nodes {
        assert!(node.metric("requests_total{operation=\"write\"}").await > 0.0);
    }
}

#[tokio::test]
async fn whoever_reads_the_post_sees_the_block_before_it() {
    let (_folder, url) = store();
    let cluster = slow_ring(&url).await;
    let ports = [Port::reserve(), Port::reserve()];
    let [access, posts] = ports.each_ref().map(Port::address);
    let mut service = python("examples/access-list/access.py").await;
    let _access = serve(service.arg(access.port().to_string()), access, &cluster).await;
    let mut service = go("posts").await;
    service.args([format!("-listen={posts}"), format!("-access=http://{access}")]);
    let _posts = serve(&mut service, posts, &cluster).await;

    // Every node learns that Bob is not blocked, and may answer so from memory.
    let bob = format!("http://{posts}/post?reader=bob");
    for _ in &cluster.nodes {
        assert_eq!(curl("", &[&bob]).await.status, 200);
    }
    let blocked = curl("", &["-XPUT", &format!("http://{access}/blocked/bob")]).await;
    let posted =
        curl(&blocked.session, &["-XPUT", "-dparty", &format!("http://{posts}/post")]).await;
    assert_eq!((blocked.status, posted.status), (204, 200));

    // With Alice's session, both services see her writes at once on every node.
    let carol = format!("http://{posts}/post?reader=carol");
    for _ in &cluster.nodes {
        assert_eq!(curl(&posted.session, &[&bob]).await.status, 403);
    }
    assert_eq!(curl(&posted.session, &[&carol]).await.body, "party");
    wait_until("the post to spread", async || {
        assert_ne!(curl("", &[&bob]).await.body, "party");
        curl("", &[&carol]).await.body == "party"
    })
    .await;
    assert_eq!(curl("", &[&bob]).await.status, 403);
}

async fn serve(service: &mut Command, address: SocketAddr, cluster: &Cluster) -> Child {
    let seed = cluster.nodes[0].grpc().to_string();
    let service = service.env("CAUSALMESH_ADDRESS", seed).spawn().unwrap();
    wait_until("a service to listen", async || http_get(address, "/").await.is_ok()).await;
    service
}

struct Reply {
    body: String,
    status: u16,
    session: String,
}

async fn curl(session: &str, arguments: &[&str]) -> Reply {
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "-w", "\t%{http_code}\t%header{CausalMesh-Session}"]);
    let printed =
        output(curl.arg(format!("-HCausalMesh-Session: {session}")).args(arguments)).await;
    let [body, status, session] = printed.split('\t').collect::<Vec<_>>().try_into().unwrap();
    Reply { body: body.into(), status: status.parse().unwrap(), session: session.into() }
}
