use std::convert::Infallible;

use axum::http::{Request, Response, StatusCode};
use causalmesh_client::{
    Session,
    middleware::{ERROR_HEADER, PropagateLayer, SESSION_HEADER, SessionLayer},
};
use tower::{Layer, ServiceExt, service_fn};

use crate::setup::{client, some, start_with_ring_held};

/// Writes the keys that it sees, among those in the body, to the key "seen".
async fn handler(request: Request<String>) -> Result<Response<String>, Infallible> {
    let session = request.extensions().get::<Session>().unwrap();
    let values = session.get_many(request.body().split(' ')).await.unwrap();
    session.set("seen", values.into_iter().flatten().flatten().collect::<Vec<_>>()).await.unwrap();
    Ok(Response::default())
}

#[tokio::test]
async fn a_session_goes_to_another_service_and_comes_back() {
    let (_redis, cluster) = start_with_ring_held(2).await;
    let client = client(&cluster).await;
    // A miss would find the writes in the store.
    for slot in 0..2 {
        client.pinned(slot).session().get_many(["a", "b", "c", "seen"]).await.unwrap();
    }
    let server = SessionLayer::new(client.pinned(1)).layer(service_fn(handler));

    let session = client.pinned(0).session();
    session.set("a", "1").await.unwrap();
    let request = Request::builder().extension(session.clone()).body("a".to_owned()).unwrap();
    PropagateLayer.layer(server.clone()).oneshot(request).await.unwrap();
    assert_eq!(session.get("seen").await, Ok(some("1")));

    let mut tokens = Vec::new();
    for (key, value) in [("a", "x"), ("b", "y"), ("c", "z")] {
        let branch = client.pinned(0).session();
        branch.set(key, value).await.unwrap();
        tokens.push(branch.export().await.unwrap());
    }
    let request = Request::builder()
        .header("CausalMesh-Session", tokens[..2].join(", "))
        .header(SESSION_HEADER, &tokens[2]);
    let response = server.clone().oneshot(request.body("a b c".to_owned()).unwrap()).await.unwrap();
    let resumed =
        client.pinned(0).resume(response.headers()[SESSION_HEADER].to_str().unwrap()).unwrap();
    assert_eq!(resumed.get("seen").await, Ok(some("xyz")));

    let request = Request::builder()
        .header(SESSION_HEADER, &b"not \xff a token"[..])
        .body(String::new())
        .unwrap();
    let response = server.oneshot(request).await.unwrap();
    assert_eq!(response.status(), StatusCode::BAD_REQUEST);
    assert!(response.headers()[ERROR_HEADER].to_str().unwrap().contains("damaged"));
}
