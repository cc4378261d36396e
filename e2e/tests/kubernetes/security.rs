//! Who gets in, and by which way.

use causalmesh_client::{Client, Error};
use causalmesh_proto::peer::{Frame, Handshake, TLS_NAME, peer_client::PeerClient};
use causalmesh_test_servers::TestCa;
use futures::StreamExt;
use redis::AsyncTypedCommands;
use serde_json::{Value, json};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::support::{Cache, Namespace, connect, eventually, items, redis, stays, text};

/// Opens a ring link to slot 0 as slot 1 of `cluster_id`, with the certificate of `holder`.
async fn link(
    cache: &Cache<'_>,
    holder: Option<&str>,
    cluster_id: &Value,
) -> Result<(), Box<dyn std::error::Error>> {
    let file = async |cluster: &str, key| {
        cache.namespace.secret(&format!("{cluster}-credentials"), key).await
    };
    let mut tls = ClientTlsConfig::new()
        .domain_name(TLS_NAME)
        .ca_certificate(Certificate::from_pem(file(&cache.name, "ca.crt").await));
    if let Some(holder) = holder {
        tls = tls.identity(Identity::from_pem(
            file(holder, "tls.crt").await,
            file(holder, "tls.key").await,
        ));
    }
    let address = text(&cache.members().await[0]["peerAddress"]);
    let mut peer = PeerClient::new(
        Endpoint::from_shared(format!("https://{address}"))?.tls_config(tls)?.connect().await?,
    );
    let handshake = Handshake { cluster_id: text(cluster_id), from_slot: 1, to_slot: 0 };
    let frames = futures::stream::iter([Frame { handshake: Some(handshake), ..Frame::default() }])
        .chain(futures::stream::pending());
    peer.link(frames).await?.into_inner().message().await?.ok_or("the link was closed")?;
    Ok(())
}

#[tokio::test]
async fn the_defaults_admit_only_those_with_this_clusters_credentials() {
    let namespace = Namespace::new("defaults").await;
    let other = namespace.create("other", json!({"replicas": 0})).await;
    let cache = namespace.create("demo", json!({"replicas": 3})).await;
    cache.ready().await;
    connect(cache.builder().await.password(cache.password().await)).await;

    for builder in [cache.builder().await, cache.builder().await.password(other.password().await)] {
        assert!(matches!(builder.connect().await, Err(Error::Unauthenticated(_))));
    }
    let store = text(&namespace.get("services/demo-redis").await["spec"]["clusterIP"]);
    for url in [format!("redis://{}:7401", cache.service_ip().await), format!("redis://{store}")] {
        assert_eq!(redis(&url).await.unwrap().get("k").await.unwrap_err().code(), Some("NOAUTH"));
    }

    // A pod of another cluster that is given a dead member's address fails in both of these ways.
    let (own_id, other_id) =
        (&cache.ring().await["clusterId"], &other.resource().await["metadata"]["uid"]);
    assert!(link(&cache, Some("other"), own_id).await.is_err());
    assert!(link(&cache, Some("demo"), other_id).await.is_err());
    assert!(link(&cache, None, own_id).await.is_err());
    link(&cache, Some("demo"), own_id).await.unwrap();

    let may = async |action: &str| {
        let name = &namespace.name;
        crate::support::may(&format!("{name}:demo-cache"), &format!("{action} -n {name}")).await
    };
    assert!(may("watch cmc/demo").await);
    for action in [
        "get cmc/other",
        "list cmc",
        "patch cmc/demo --subresource status",
        "get secrets",
        "list pods",
    ] {
        assert!(!may(action).await, "{action}");
    }
}

#[tokio::test]
async fn a_users_own_store_password_and_certificates_work_and_change_without_a_restart() {
    let namespace = Namespace::new("own").await;
    let put_certificate = async |secret: &str, authority: &TestCa, name: &str| {
        let issued = authority.issue(&[name]);
        namespace
            .put_secret(
                secret,
                json!({"tls.crt": issued.certificate, "tls.key": issued.key, "ca.crt": issued.ca}),
            )
            .await;
    };
    let (first, second) = (TestCa::generate(), TestCa::generate());
    let host = format!("demo.{}.svc", namespace.name);
    put_certificate("clients", &first, &format!("{host}.cluster.local")).await;
    put_certificate("peers", &first, "not-a-peer").await;
    put_certificate("db-tls", &first, "db").await;
    namespace
        .put_secret("db", json!({"url": "rediss://db:6379\r\n", "password": "store secret\n"}))
        .await;
    namespace.put_secret("mine", json!({"password": "\u{feff}p@ss word\r\n"})).await;
    start_tls_redis(&namespace).await;

    let key = |name: &str, key: &str| json!({"name": name, "key": key});
    let spec = json!({
        "replicas": 2,
        "store": {"urlSecret": key("db", "url"), "passwordSecret": key("db", "password"), "caSecret": key("db-tls", "ca.crt")},
        "credentials": {"passwordSecret": key("mine", "password"), "peerSecretName": "peers", "gracePeriod": "0"},
        "tls": {"secretName": "clients"},
    });
    let cache = namespace.create("demo", spec).await;
    assert!(cache.condition("Ready", "False SecretInvalid").await.contains("name causalmesh-peer"));
    put_certificate("peers", &first, TLS_NAME).await;
    cache.describes(&format!("tls.crt does not name {host}")).await;
    put_certificate("clients", &first, &host).await;
    cache.ready().await;
    cache.exec(0, "set k sealed").await;
    assert_eq!(namespace.secret("demo-app", "ca.crt").await, first.pem());
    assert_eq!(namespace.secret("demo-app", "tls-server-name").await, host);
    assert!(
        namespace
            .secret("demo-app", "redis-url")
            .await
            .starts_with("rediss://default:p%40ss%20word@")
    );
    assert_eq!(items(&namespace.get("statefulsets").await["items"]).len(), 1);
    let reads = async |client: Client| {
        assert_eq!(client.session().get("k").await.unwrap().unwrap(), "sealed")
    };
    reads(
        connect(
            cache
                .builder()
                .await
                .password("p@ss word")
                .ca_file(first.file())
                .tls_server_name(&host),
        )
        .await,
    )
    .await;
    assert!(cache.builder().await.password("p@ss word").connect().await.is_err());

    let before = cache.processes().await;
    put_certificate("clients", &second, &host).await;
    put_certificate("peers", &second, TLS_NAME).await;
    namespace.put_secret("mine", json!({"password": "another"})).await;
    let authority = async || namespace.secret("demo-credentials", "ca.crt").await;
    eventually("the first authority to be dropped", authority, |ca| *ca == second.pem()).await;
    eventually(
        "the new password",
        async || cache.password().await,
        |password| password == "another",
    )
    .await;
    reads(
        connect(
            cache.builder().await.password("another").ca_file(second.file()).tls_server_name(&host),
        )
        .await,
    )
    .await;
    cache.ready().await;
    assert_eq!(cache.processes().await, before);

    // Another database of the same server is another store.
    let members = cache.members().await;
    namespace.put_secret("elsewhere", json!({"url": "rediss://db:6379/1"})).await;
    cache.patch(json!({"store": {"urlSecret": key("elsewhere", "url")}})).await;
    let message = cache.condition("Ready", "False StoreMismatch").await;
    assert!(message.starts_with("demo-1 reaches another store than demo-0"), "{message}");
    stays("the ring", 5, async || cache.members().await).await;
    assert_eq!(cache.members().await, members[..1]);
    cache.patch(json!({"store": {"urlSecret": key("db", "url")}})).await;
    cache.ready().await;

    // A replacement could not start without its Secret, so no pod is taken.
    let before = cache.processes().await;
    namespace.kubectl("delete secret mine").run().await;
    cache.condition("Ready", "False SecretMissing").await;
    namespace.kubectl("rollout restart statefulset demo").run().await;
    cache.condition("Progressing", "True RollingUpdate").await;
    stays("the pods", 5, async || cache.processes().await).await;
    assert_eq!(cache.processes().await, before);
}

async fn start_tls_redis(namespace: &Namespace) {
    let values: Value =
        serde_yaml::from_str(include_str!("../../../charts/causalmesh/values.yaml")).unwrap();
    let command = "redis-server,--port,0,--tls-port,6379,--tls-cert-file,/tls/tls.crt,--tls-key-file,/tls/tls.key,\
                   --tls-auth-clients,no,--requirepass,store secret,--save,";
    let spec = json!({
        "volumes": [{"name": "tls", "secret": {"secretName": "db-tls"}}],
        "containers": [{
            "name": "redis",
            "image": values["redis"]["image"],
            "command": command.split(',').collect::<Vec<_>>(),
            "volumeMounts": [{"name": "tls", "mountPath": "/tls"}],
        }],
    });
    namespace.run_pod("db", spec).await;
    namespace.kubectl("expose pod db --port 6379").run().await;
}
