use causalmesh_client::{Client, Error};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::from_env().await?;
    let session = client.session();

    session
        .transact(async |transaction| {
            let title = transaction.get("movie:7").await?.unwrap_or("Untitled".into());
            transaction.set("review:1:movie", title)?;

            // Another service does its part, and sends the context back.
            let reply = rate(&client, &transaction.export().await?).await?;
            transaction.join(&session.resume_transaction(&reply)?)
        })
        .await?;

    println!("{:?}", session.get_many(["review:1:movie", "review:1:stars"]).await?);
    Ok(())
}

async fn rate(client: &Client, context: &str) -> Result<String, Error> {
    let branch = client.session().resume_transaction(context)?;
    branch.set("review:1:stars", "5")?;
    branch.export().await
}
