use causalmesh_client::{Client, Error};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::from_env().await?;

    let session = client.session();
    session.set("greeting", "hello").await?;
    let token = session.export().await?;

    // In any other process, on any node:
    let resumed = client.resume(&token)?;
    println!("{:?}", resumed.get("greeting").await?);
    Ok(())
}
