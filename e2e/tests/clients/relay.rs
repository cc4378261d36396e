//! Sessions and transactions pass between Rust, Go and Python, each on a node of its own.
//!
//! Every node holds the old values, and the ring is slow. A round counts only if a new session on
//! the last node still reads those afterwards, which shows that the token made the difference.

use causalmesh_e2e::Cluster;
use causalmesh_test_servers::wait_until;

use crate::{
    runner::{Flavor, Library},
    script::Script,
    tools::{slow_ring, store},
};

#[tokio::test]
async fn a_session_reads_its_own_writes_in_three_languages() {
    relay(async |[rust, go, python]| {
        rust.run("session s\n set s @rust new").await;
        go.define("token", rust.ask("export s").await);
        go.run("session s $token\n get s @rust -> new\n set s @go new").await;
        python.define("token", go.ask("export s").await);
        python.run("session s $token\n get_many s @rust @go -> new new\n slot s -> 2").await;
        python.run("session new").await;
        let is_stale = python.ask("get_many new @rust @go").await == "old old";

        python.run("set s @python new").await;
        rust.define("token", python.ask("export s").await);
        rust.run("session s $token\n get_many s @rust @go @python -> new new new").await;
        is_stale
    })
    .await;
}

#[tokio::test]
async fn a_transaction_keeps_its_snapshot_and_its_writes_in_three_languages() {
    relay(async |[rust, go, python]| {
        rust.run("session s\n set s @before new\n begin s t\n set t @rust new").await;
        go.define("context", rust.ask("export t").await);
        go.run(
            "session s
             resume_transaction s t $context
             session other
             set other @after new
             get_many t @before @after @rust -> new old new
             set t @go new
             delete t @rust",
        )
        .await;
        python.define("context", go.ask("export t").await);
        python
            .run(
                "session s
                 resume_transaction s t $context
                 get_many t @before @after @rust @go -> new old nil new
                 set t @python new
                 session new
                 get_many new @rust @go @python -> old old old",
            )
            .await;
        let is_stale = python.ask("get new @before").await == "old";

        python.run("until get new @after -> new\n get t @after -> old").await;
        rust.define("context", python.ask("export t").await);
        rust.run("resume_transaction s branch $context\n join t branch\n commit t").await;
        go.define("token", rust.ask("export s").await);
        go.run("session s $token\n get_many s @rust @go @python -> nil new new").await;
        is_stale
    })
    .await;
}

#[tokio::test]
async fn each_library_forks_and_joins_what_its_session_has_seen() {
    for reader in 0..3 {
        relay(async |scripts| {
            for (index, key) in [(1, "@rust"), (2, "@go")] {
                let writer = &mut scripts[(reader + index) % 3];
                writer.run(&format!("session s\n set s {key} new")).await;
                let token = writer.ask("export s").await;
                scripts[reader].define(["", "left", "right"][index], token);
            }
            let reader = &mut scripts[reader];
            reader
                .run(
                    "session left $left
                     fork left forked
                     get forked @rust -> new
                     session joined
                     join joined left
                     join_token joined $right
                     get_many joined @rust @go -> new new
                     session listed $left,%20$right,
                     get_many listed @rust @go -> new new
                     session new",
                )
                .await;
            reader.ask("get_many new @rust @go").await == "old old"
        })
        .await;
    }
}

#[tokio::test]
async fn the_session_that_resumes_a_transaction_sees_its_commit() {
    for committer in 0..3 {
        relay(async |scripts| {
            let [committer, caller] =
                scripts.get_disjoint_mut([committer, (committer + 1) % 3]).unwrap();
            caller.run("session s\n begin s t\n set t @rust new").await;
            committer.define("context", caller.ask("export t").await);
            committer.run("session s\n resume_transaction s t $context\n commit t").await;
            caller.define("token", committer.ask("export s").await);
            caller.run("join_token s $token\n get s @rust -> new\n session new").await;
            caller.ask("get new @rust").await == "old"
        })
        .await;
    }
}

/// Runs rounds, each on keys of its own, until one counts.
async fn relay(mut round: impl AsyncFnMut(&mut [Script; 3]) -> bool) {
    let (_folder, url) = store();
    let cluster = slow_ring(&url).await;
    let mut scripts = [
        on_node(&cluster, Library::Rust, 0).await,
        on_node(&cluster, Library::Go, 1).await,
        on_node(&cluster, Library::Python, 2).await,
    ];
    let mut rounds = 0;
    wait_until("a round that outruns the ring", async || {
        rounds += 1;
        scripts.iter_mut().for_each(|script| script.key_prefix = format!("{rounds}:"));
        let fill = "session s\n write s @rust old @go old @python old @before old @after old";
        scripts[0].run(fill).await;
        for script in &mut scripts {
            let read = "session s\n until get_many s @rust @go @python @before @after -> old#5";
            script.run(read).await;
        }
        round(&mut scripts).await
    })
    .await;
}

async fn on_node(cluster: &Cluster, library: Library, slot: usize) -> Script {
    let mut script = Flavor { library, unary: false }.start(cluster.nodes[slot].grpc()).await;
    script.run(&format!("connect discovery=false\n slots -> {slot}")).await;
    script
}
