//! What the operating system knows of this machine and its processes.

use std::{fs, time::Duration};

use anyhow::{Context, Result};

pub use crate::local::cores;

pub fn cpu_model() -> Option<String> {
    field(&fs::read_to_string("/proc/cpuinfo").ok()?, "model name").map(str::to_owned)
}

/// User and system time of all of a process's threads, ended ones too.
#[cfg(target_os = "linux")]
pub fn cpu_time(process: u32) -> Result<Duration> {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(process as i32));
    let time = clock.and_then(nix::time::clock_gettime);
    Ok(time.with_context(|| format!("cannot read the CPU time of process {process}"))?.into())
}

#[cfg(not(target_os = "linux"))]
pub fn cpu_time(_process: u32) -> Result<Duration> {
    anyhow::bail!("measuring CPU time needs Linux")
}

pub fn resident_bytes(process: u32) -> Result<u64> {
    let path = format!("/proc/{process}/status");
    let status = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    field(&status, "VmRSS")
        .and_then(|size| size.strip_suffix(" kB")?.parse::<u64>().ok())
        .map(|kibibytes| kibibytes << 10)
        .with_context(|| format!("{path} gives no resident size"))
}

/// From lines of the form `name: value`.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|field| field.0.trim() == name).map(|field| field.1.trim())
}
