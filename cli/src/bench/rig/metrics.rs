//! The nodes' `/metrics`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tokio::time::timeout;

use super::PATIENCE;
use crate::local::http_get;

pub struct Metrics(String);

impl Metrics {
    pub async fn scrape(nodes: impl IntoIterator<Item = SocketAddr>) -> Result<Self> {
        let mut text = String::new();
        for http in nodes {
            text += &timeout(PATIENCE, http_get(http, "/metrics")).await??;
        }
        Ok(Self(text))
    }

    /// Hits and misses.
    pub fn reads(&self) -> Result<(u64, u64)> {
        let count = |result: &str| self.sum("key_reads_total", &[result]).map(|sum| sum as u64);
        Ok((count(r#""hit""#)?, count(r#""miss""#)?))
    }

    /// Over all nodes, of the series that have all these labels.
    pub fn sum(&self, name: &str, labels: &[&str]) -> Result<f64> {
        let values = self.0.lines().filter_map(|line| {
            let (series, value) =
                line.strip_prefix("causalmesh_")?.strip_prefix(name)?.split_once(' ')?;
            let is_whole_name = series.is_empty() || series.starts_with('{');
            let matches = is_whole_name && labels.iter().all(|label| series.contains(label));
            value.parse::<f64>().ok().filter(|_| matches)
        });
        values.reduce(|sum, value| sum + value).with_context(|| format!("no node reports {name}"))
    }
}
