//! Results go to standard output and everything else to standard error. Neither may panic when
//! its reader has left.

use std::{
    fmt::{self, Display},
    io::{self, Write},
};

use anyhow::{Context, Result};
use comfy_table::{Table, presets::NOTHING};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    Json,
}

/// Nobody reads standard output any more.
#[derive(Debug)]
pub struct Closed;

impl Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

pub fn bytes(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(anyhow::Error::msg(Closed)),
        written => written.context("cannot write to standard output"),
    }
}

pub fn line(text: impl Display) -> Result<()> {
    bytes(format!("{}\n", printable(text.to_string().as_bytes())).as_bytes())
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    bytes(format!("{}\n", serde_json::to_string_pretty(value)?).as_bytes())
}

pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text.to_string().as_bytes()));
}

/// Columns under a header, in the manner of `kubectl get`.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 3));
    }
    table.trim_fmt()
}

pub fn percent(ratio: Option<f64>, decimals: usize) -> String {
    ratio.map_or_else(|| "-".into(), |ratio| format!("{:.decimals$}%", ratio * 100.0))
}

/// `None` where there is nothing to divide.
pub fn ratio(part: u64, rest: u64) -> Option<f64> {
    (part > 0 || rest > 0).then(|| part as f64 / (part as f64 + rest as f64))
}

/// Escapes what a terminal would act on, and what is no text.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() && !"\n\t".contains(character) {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

#[test]
fn a_value_cannot_drive_the_terminal() {
    assert_eq!(printable(b"n\xc3\xa9\n\x1b[2J\xff"), "né\n\\u{1b}[2J\\xff");
}
