//! The deframer, GSE, extension headers and reassembly.
#![no_main]

use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{BbHeader, Deframer, Frame, StreamFormat};

libfuzzer_sys::fuzz_target!(|pieces: Vec<(u8, &[u8])>| {
    let mut deframer = Deframer::new(None);
    let mut receiver =
        Receiver::new(ReceiverConfig { buffers: 3, lenient: true, ..Default::default() }, Simd::detect());
    let mut receive =
        |frame: Frame<'_>| receiver.handle_frame(&frame, |pdu| assert!(pdu.payload.data.len() <= 65_533));
    let mut total = 0;
    for (how, bytes) in pieces {
        // A good header, so that the fuzzer spends its time behind the CRC-8.
        let plain =
            BbHeader { data_field_len: bytes.len().min(7264) as u16, isi: Some(how >> 7), ..BbHeader::GSE };
        let header = match how & 3 {
            0 => None,
            1 => Some(BbHeader { sync: how >> 3 & 1, ..plain }),
            2 => Some(BbHeader { format: StreamFormat::GseHem, syncd: u16::from(how & 0x78), ..plain }),
            _ => Some(BbHeader { format: StreamFormat::GseHem, syncd: BbHeader::NO_PACKET_START, ..plain }),
        };
        let piece: Vec<u8> =
            header.iter().flat_map(BbHeader::to_bytes).chain(bytes.iter().copied()).collect();
        total += piece.len() as u64;
        if how & 4 == 0 {
            deframer.push_datagram(&piece, &mut receive)
        } else {
            deframer.push_bytes(&piece, &mut receive)
        }
    }
    deframer.finish(&mut receive);
    assert!(receiver.open() <= 3 && receiver.counters().bytes + deframer.counters().skipped_bytes <= total);
});
