use gsehub_engine::reassemble::IpReassembler;
use gsehub_engine::{Nanos, SECOND};
use gsehub_wire::net::{fragment, ip, udp};
use gsehub_wire::{DropReason, Drops};
use proptest::prelude::*;

fn datagram(v4: bool, id: u16, len: usize) -> Vec<u8> {
    let [source, destination] =
        if v4 { ["192.0.2.1:1", "192.0.2.2:2"] } else { ["[2001:db8::1]:1", "[2001:db8::2]:2"] }
            .map(|end| end.parse().unwrap());
    let mut bytes: Vec<u8> = (0..len).map(|i| (i / 3) as u8).collect();
    udp::Flow { source, destination }.write(&mut bytes, id, udp::Checksum::Computed);
    bytes
}

fn pieces(packet: &[u8], id: u32, mtu: usize) -> Vec<Vec<u8>> {
    fragment::split(ip::Packet::parse(packet).unwrap(), mtu, id)
        .unwrap()
        .map(|piece| piece.to_vec())
        .collect()
}

#[derive(Default)]
struct Bench {
    reassembler: IpReassembler,
    drops: Drops,
}

impl Bench {
    fn feed(&mut self, now: Nanos, piece: &[u8]) -> Option<Vec<u8>> {
        let whole =
            self.reassembler.handle_fragment(now, 0, ip::Packet::parse(piece).unwrap(), &mut self.drops)?;
        Some(whole.packet.bytes().to_vec())
    }
}

#[test]
fn a_repeat_is_ignored_and_an_overlap_spoils_the_datagram() {
    let (packet, mut bench) = (datagram(true, 1, 3000), Bench::default());
    let (even, odd) = (pieces(&packet, 1, 1020), pieces(&packet, 1, 1500));
    assert_eq!([0, 0, 1, 2].map(|i| bench.feed(0, &even[i])), [None, None, None, Some(packet)]);
    assert_eq!(
        [&even[0], &odd[0], &even[1], &even[2]].map(|piece| bench.feed(0, piece)),
        [None, None, None, None]
    );
    assert_eq!((bench.drops[DropReason::IpFragmentInvalid], bench.reassembler.held()), (3, 2));
}

#[test]
fn a_flood_of_first_fragments_is_bounded_and_times_out() {
    let mut bench = Bench::default();
    for id in 0..1000 {
        bench.feed(id.into(), &pieces(&datagram(true, id, 2000), 0, 1500)[0]);
    }
    assert_eq!(bench.reassembler.held(), 64);
    let packet = datagram(true, 5000, 2000);
    assert_eq!(pieces(&packet, 0, 1500).iter().find_map(|piece| bench.feed(SECOND, piece)), Some(packet));
    bench.reassembler.handle_timeout(3 * SECOND, &mut bench.drops);
    assert_eq!((bench.reassembler.held(), bench.drops[DropReason::IpFragmentLost]), (0, 1000));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(60))]

    #[test]
    fn interleaved_fragments_in_any_order_give_each_datagram(
        (packets, shuffled) in prop::collection::vec((any::<bool>(), prop_oneof![1501..9000usize, Just(65_535)], 500..1500usize), 1..5).prop_flat_map(|sizes| {
            let packets: Vec<Vec<u8>> = (0..).zip(&sizes).map(|(id, &(v4, len, _))| datagram(v4, id, len)).collect();
            let all: Vec<Vec<u8>> = (0..).zip(packets.iter().zip(&sizes)).flat_map(|(id, (packet, size))| pieces(packet, id, size.2)).collect();
            (Just(packets), Just(all).prop_shuffle())
        }),
    ) {
        let mut bench = Bench::default();
        let whole: Vec<Vec<u8>> = shuffled.iter().filter_map(|piece| bench.feed(0, piece)).collect();
        prop_assert!(whole.len() == packets.len() && packets.iter().all(|packet| whole.contains(packet)));
        prop_assert_eq!(bench.drops.total() + bench.reassembler.held(), 0);
    }
}
