//! Schedules packets for two terminals in virtual time, and receives the frames.

use std::sync::Arc;

use gsehub_engine::acm::{Ladder, Reach};
use gsehub_engine::classify::Class;
use gsehub_engine::queue::Packet;
use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_engine::schedule::{Carrier, CarrierConfig, TerminalConfig, TerminalId};
use gsehub_engine::{SECOND, seconds};
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{Frame, MAX_FRAMED_LEN};
use gsehub_wire::modcod::{Modcod, ModcodName, Standard};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let modcods = Modcod::all().filter(|modcod| modcod.standard() == Standard::S2);
    let ladder = Ladder::new(false, modcods, []).ok_or("there is no MODCOD")?;
    let mut carrier =
        Carrier::new(&CarrierConfig::new(45_000_000.try_into()?, Arc::new(ladder)), 2, Simd::detect());

    for (id, label, modcod) in [(0, "00:00:01", "QPSK 1/2"), (1, "00:00:02", "16APSK 3/4")] {
        let reach = Reach { modcod: modcod.parse::<ModcodName>()?.longest(), both_lengths: true };
        carrier.set_terminal(TerminalId(id), &TerminalConfig::new(label.parse()?), reach);
        for _ in 0..4 {
            let packet = Packet { buffer: vec![0; 1500], protocol: 0x0800, group_label: None };
            carrier.handle_packet(0, TerminalId(id), Class::BestEffort, packet, |_, reason| {
                println!("dropped: {reason}")
            });
        }
    }

    let (mut receiver, mut bytes) =
        (Receiver::new(ReceiverConfig::default(), Simd::detect()), [0; MAX_FRAMED_LEN]);
    while let Some(frame) = carrier.poll_frame_before(SECOND, &mut bytes, |_, _| ()) {
        println!("{:6.3} ms: {}", 1e3 * seconds(frame.on_air_at), frame.modcod);
        receiver.handle_frame(&Frame::parse(&bytes[..frame.len])?, |pdu| {
            println!("           {} bytes for {}", pdu.payload.data.len(), pdu.label)
        });
    }
    assert_eq!(receiver.counters().pdus, 8);
    Ok(())
}
