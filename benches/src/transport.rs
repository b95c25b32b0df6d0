//! ULE, MPE and ATSC in memory, beside a plain copy of the same packets, and beside the `ule` crate.

use std::hint::black_box;

use anyhow::ensure;
use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_wire::Simd;
use gsehub_wire::gse::Pdu;
use gsehub_wire::psi::Service;
use gsehub_wire::ts::{Encapsulation, Format, NULL_PACKET, PAYLOAD_LEN, Packet, PacketBytes, Packetiser};
use ule::{Sndu, TypeField, UleReceiver};

use crate::codec::{Input, copy_into, copy_out_of};
use crate::{Row, Size, race};

const PEER: &str = "the ule crate";
/// The continuity counter comes round after so many, and so the same packets can follow themselves.
const ROUND: usize = 16;

/// One encapsulation, both ways.
struct Codec {
    format: Format,
    packetiser: Packetiser,
    packets: Vec<PacketBytes>,
    receiver: Receiver,
    output: Vec<u8>,
}

/// The rows beside a copy, and those beside the crate.
pub fn measure(size: Size) -> anyhow::Result<[Vec<Row>; 2]> {
    let (input, simd) = (Input::new(size), Simd::detect());
    let (pdus, len) = (input.pdus(), input.bytes.len());
    let [mut ule, mut mpe, mut atsc] = Encapsulation::ALL.map(|encapsulation| Codec {
        format: encapsulation.into(),
        packetiser: Packetiser::new(Service::FIRST_DATA_PID, encapsulation.units()),
        packets: Vec::new(),
        receiver: Receiver::new(ReceiverConfig::default(), simd),
        output: vec![0; len],
    });
    let (mut plain, mut copied, mut sndus) = (vec![0; len], vec![0; len], vec![0; 2 * len]);
    let [copy_in, peer_in, encap @ ..] = race(
        pdus.len(),
        [
            &mut || copy_into(black_box(&pdus), black_box(&mut plain)),
            &mut || peer_encapsulate(black_box(&pdus), black_box(&mut sndus)),
            &mut || ule.encapsulate(simd, black_box(&pdus)),
            &mut || mpe.encapsulate(simd, black_box(&pdus)),
            &mut || atsc.encapsulate(simd, black_box(&pdus)),
        ],
    );

    let (stream, mut peer, mut theirs) = (ule.packets.clone(), UleReceiver::new(), Vec::new());
    let [copy_out, peer_out, decap @ ..] = race(
        pdus.len(),
        [
            &mut || copy_out_of(black_box(&plain), black_box(&input.lengths), black_box(&mut copied)),
            &mut || peer_decapsulate(&mut peer, black_box(&stream), |data| _ = black_box(data)),
            &mut || ule.decapsulate(simd),
            &mut || mpe.decapsulate(simd),
            &mut || atsc.decapsulate(simd),
        ],
    );
    peer_decapsulate(&mut peer, &stream, |data| theirs.extend_from_slice(data));
    let outputs = [&copied, &theirs, &ule.output, &mpe.output, &atsc.output];
    ensure!(
        outputs.iter().all(|&output| *output == input.bytes),
        "a codec gave other bytes than it was given"
    );
    ensure!(
        [&ule, &mpe, &atsc].iter().all(|codec| codec.receiver.counters().drops.total() == 0),
        "a codec dropped packets"
    );

    let (mut rows, working_set) = ([Vec::new(), Vec::new()], len + stream.as_flattened().len());
    for (way, own, copy, peer) in [("encap", encap, copy_in, peer_in), ("decap", decap, copy_out, peer_out)] {
        let row = |index: usize, baseline| {
            let name = format!("{}-{way}", Encapsulation::ALL[index]).to_lowercase();
            Row::new(&name, size, &own[index], baseline, working_set)
        };
        rows[0].extend((0..own.len()).map(|index| row(index, ("a plain copy", &copy))));
        rows[1].push(row(0, (PEER, &peer)));
    }
    Ok(rows)
}

impl Codec {
    #[inline(never)]
    fn encapsulate(&mut self, simd: Simd, pdus: &[Pdu<'_>]) {
        let (mut pdus, mut count) = (pdus.iter(), 0);
        loop {
            while self.packetiser.wants_more()
                && let Some(&pdu) = pdus.next()
            {
                self.format.put(simd, pdu, &mut self.packetiser).expect("it fits");
            }
            if self.packetiser.is_empty() && count % ROUND == 0 {
                return;
            }
            if count == self.packets.len() {
                self.packets.push(NULL_PACKET);
            }
            self.packetiser.write_packet(&mut self.packets[count]);
            count += 1;
        }
    }

    #[inline(never)]
    fn decapsulate(&mut self, simd: Simd) {
        let mut output = black_box(&mut self.output[..]);
        for packet in black_box(&self.packets) {
            self.receiver.handle_packet(packet, |received| {
                let data = received.payload.data;
                simd.copy(output.split_off_mut(..data.len()).expect("room"), data);
            });
        }
    }
}

/// It has no packetiser, and so is spared the transport packets.
#[inline(never)]
fn peer_encapsulate(pdus: &[Pdu<'_>], mut target: &mut [u8]) {
    for pdu in pdus {
        let sndu = Sndu::new(TypeField::EtherType(pdu.protocol), Some(pdu.label.to_mac().0), pdu.data);
        sndu.serialize_into(target.split_off_mut(..sndu.serialized_len()).expect("room")).expect("it fits");
    }
}

/// It is spared the PID, the continuity counter and the copy out.
#[inline(never)]
fn peer_decapsulate(peer: &mut UleReceiver, packets: &[PacketBytes], mut deliver: impl FnMut(&[u8])) {
    for packet in packets {
        for sndu in peer.push(&packet[packet.len() - PAYLOAD_LEN..], Packet(packet).starts_unit()) {
            deliver(Sndu::parse(&sndu).expect("a good CRC").pdu());
        }
    }
}
