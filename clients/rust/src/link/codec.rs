//! The codec of the `Batch` stream, whose requests the queue has encoded already.

use bytes::{BufMut, Bytes};
use causalmesh_proto::v1::BatchResponse;
use tonic::{
    Status,
    codec::{BufferSettings, Codec, EncodeBuf, Encoder},
};
use tonic_prost::ProstDecoder;

pub(super) struct BatchCodec;

impl Codec for BatchCodec {
    type Encode = Bytes;
    type Decode = BatchResponse;
    type Encoder = Self;
    type Decoder = ProstDecoder<BatchResponse>;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::default())
    }
}

impl Encoder for BatchCodec {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&message);
        Ok(())
    }
}
