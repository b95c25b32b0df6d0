//! ROHC and HCfB: any packet comes back, and any PDU is read in the contexts that those packets leave.
#![no_main]

use gsehub_engine::compress::{
    Channel, Compressor, CompressorConfig, Decompressor, DecompressorConfig, Scheme,
};
use gsehub_wire::gse::Label;
use gsehub_wire::net::checksum;
use gsehub_wire::{hcfb, rohc};

/// With its first lengths and its checksum made right, so that the fuzzer spends its time behind them.
fn as_ip(how: u8, bytes: &[u8]) -> Vec<u8> {
    let (is_v6, protocol) = (how & 8 != 0, [17, 17, 50, 51, 60, 47, 4, 41][usize::from(how >> 5)]);
    let header = if is_v6 { 40 } else { 20 };
    let mut packet = [&vec![0; header][..], &bytes[..bytes.len().min(1000)], &[0; 8]].concat();
    let [total, inner] = [0, header].map(|less| ((packet.len() - less) as u16).to_be_bytes());
    if protocol == 17 {
        packet[header + 4..][..2].copy_from_slice(&inner);
    }
    if is_v6 {
        packet[..7].copy_from_slice(&[0x60, 0, 0, 0, inner[0], inner[1], protocol]);
    } else {
        let [id, ttl] = [packet[26], packet[27]];
        packet[..10].copy_from_slice(&[0x45, 0, total[0], total[1], 0, id, 0, 0, ttl & 1, protocol]);
        let sum = checksum::of(&packet[..20]);
        packet[10..12].copy_from_slice(&sum.to_be_bytes());
    }
    packet
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, &[u8])>)| {
    let mut compressor =
        Compressor::new(CompressorConfig { contexts: 4, large_cids: input.0, ..Default::default() });
    let [mut faithful, mut abused] =
        [(); 2].map(|()| Decompressor::new(DecompressorConfig { contexts: 64, ..Default::default() }));
    let (channel, mut now) = (Channel::new(0, Label::NONE), 0);
    for (how, bytes) in input.1 {
        now += if how & 16 == 0 { 20_000_000 } else { 3_000_000_000 };
        let scheme = match how & 7 {
            0..3 => Scheme::Rohc,
            3 => Scheme::Hcfb,
            other => {
                abused.decompress(
                    channel,
                    now,
                    (if other == 4 { hcfb::ETHERTYPE } else { rohc::ETHERTYPE }, bytes),
                    drop,
                );
                continue;
            }
        };
        let packet = as_ip(how, bytes);
        let Some(new) = compressor.compress(scheme, (channel, 0), now, &packet, [65_535, 0]) else {
            continue;
        };
        assert!(new.header.len() <= new.old_len + Compressor::MAX_GROWTH);
        let pdu = [new.header, &packet[new.old_len..]].concat();
        abused.decompress(channel, now, (new.protocol, &pdu), drop);
        let back = faithful
            .decompress(channel, now, (new.protocol, &pdu), |reason| panic!("{reason}"))
            .expect("a packet");
        assert!(
            back == packet
                || (scheme == Scheme::Hcfb && packet[26..28] == [0; 2] && back[28..] == packet[28..])
        );
    }
});
