//! Asking a local node's HTTP port.

use std::net::SocketAddr;

use anyhow::{Result, bail};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// The body of an answer with status 200.
pub async fn http_get(http: SocketAddr, path: &str) -> Result<String> {
    let mut connection = TcpStream::connect(http).await?;
    let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    connection.write_all(request.as_bytes()).await?;
    let mut answer = String::new();
    connection.read_to_string(&mut answer).await?;
    match answer.split_once("\r\n\r\n") {
        Some((head, body)) if head.starts_with("HTTP/1.1 200") => Ok(body.into()),
        _ => bail!("http://{http}{path} answers {:?}", answer.lines().next().unwrap_or_default()),
    }
}
