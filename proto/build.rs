use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const CLIENT_API: &str = "causalmesh/v1/cache.proto";
const PEER_API: &str = "causalmesh/peer/v1/peer.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=causalmesh");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("cache.bin"), protox::compile([CLIENT_API], ["."])?.encode_to_vec())?;
    tonic_prost_build::configure()
        .bytes(".")
        .codec_path("crate::codec::BoundedCodec")
        .compile_fds(protox::compile([CLIENT_API, PEER_API], ["."])?)?;
    Ok(())
}
