//! The Lua scripts, one for each call.

use std::sync::LazyLock;

pub(super) struct Script {
    pub source: &'static str,
    pub hash: LazyLock<String>,
}

/// With a flags line, Redis decides before a script starts whether memory allows it, and never
/// half way. Only appends are refused then, so that trimming can make room again.
macro_rules! script {
    ($name:ident, $file:literal, $flags:literal) => {
        pub(super) static $name: Script = Script {
            source: concat!(
                "#!lua",
                $flags,
                "\n",
                include_str!("scripts/common.lua"),
                include_str!($file)
            ),
            hash: LazyLock::new(|| redis::Script::new($name.source).get_hash().into()),
        };
    };
}

script!(OPEN, "scripts/open.lua", " flags=allow-oom");
script!(CLAIM, "scripts/claim.lua", " flags=allow-oom");
script!(APPEND, "scripts/append.lua", "");
script!(READ, "scripts/read.lua", " flags=no-writes");
script!(READ_LOG, "scripts/read_log.lua", " flags=no-writes");
script!(POLL, "scripts/poll.lua", " flags=allow-oom");
script!(TRIM, "scripts/trim.lua", " flags=allow-oom");
script!(SCAN, "scripts/scan.lua", " flags=no-writes");

pub(super) static ALL: [&Script; 8] =
    [&OPEN, &CLAIM, &APPEND, &READ, &READ_LOG, &POLL, &TRIM, &SCAN];
