//! The limits of queues, who loses at them, and CoDel.

use etherparse::{Ipv4Header, Ipv6Header, PacketBuilder};
use gsehub_engine::classify::Class;
use gsehub_engine::queue::{Backlog, QueueLimits};
use gsehub_engine::schedule::*;
use gsehub_engine::{MILLISECOND, Nanos};
use gsehub_wire::DropReason::*;

use crate::beam::*;

fn limited(class: [u32; 2], terminal: [u32; 2], carrier: [u32; 2]) -> Beam {
    let [class, terminal, carrier] =
        [class, terminal, carrier].map(|[packets, bytes]| Backlog { packets, bytes });
    let mut beam =
        Beam::new(&CarrierConfig { queue: QueueLimits { class, terminal, carrier }, ..config(45e6) });
    (0..40).for_each(|_| _ = beam.add("QPSK 1/2", 0, Service::default()));
    beam
}

fn queued(beam: &Beam, count: usize) -> Vec<u64> {
    beam.carrier.terminal_counters().take(count).map(|counters| counters.queued).collect()
}

const WIDE: [u32; 2] = [1000, 1 << 20];

#[test]
fn a_class_is_bounded_in_bytes_and_in_packets() {
    let mut beam = limited([8, 1000], WIDE, WIDE);
    beam.occupy();
    [1500, 400, 1, 65_531].into_iter().zip(0..).for_each(|(len, id)| beam.fill(id, 10, len));
    beam.fill(99, 1, 1);
    assert_eq!(queued(&beam, 4), [1, 2, 8, 0]);
    beam.dropped.dedup();
    assert_eq!(
        Vec::from_iter(beam.dropped.iter().map(|drop| drop.2)),
        [QueueFull, QueueFull, QueueFull, TooBig, TerminalRemoved]
    );
}

#[test]
fn at_a_terminals_limit_its_longest_class_loses() {
    for terminal in [[10, 1 << 20], [1000, 1000]] {
        let mut beam = limited(WIDE, terminal, WIDE);
        beam.occupy();
        beam.fill(0, 12, 100);
        (0..3).for_each(|_| beam.offer(0, Class::Voice, vec![0; 100]));
        assert_eq!((queued(&beam, 1), beam.dropped), (vec![10], vec![(0, Class::BestEffort, QueueFull); 5]));
    }
}

#[test]
fn when_memory_is_short_the_longest_queue_loses() {
    for carrier in [[100, 1 << 20], [1000, 100_000]] {
        let mut beam = limited(WIDE, WIDE, carrier);
        [(0, 20), (1, 200), (2, 10)].into_iter().for_each(|(id, count)| beam.fill(id, count, 1000));
        assert_eq!(queued(&beam, 3), [20, 70, 10]);
        beam.fill(3, 200, 1000);
        let lengths = queued(&beam, 4);
        assert!(lengths[0] == 20 && lengths[2] == 10 && lengths[1].abs_diff(lengths[3]) <= 8, "{lengths:?}");
        assert!(beam.dropped.iter().all(|&(id, _, reason)| id % 2 == 1 && reason == CarrierFull));
    }
}

#[test]
fn priority_finds_room_even_where_no_queue_is_long() {
    let mut beam = limited(WIDE, WIDE, [33, 1 << 20]);
    beam.occupy();
    (0..32).for_each(|id| beam.fill(id, 1, 100));
    beam.offer(39, Class::Voice, vec![0; 100]);
    assert_eq!(beam.dropped, [(0, Class::BestEffort, CarrierFull)]);
}

#[test]
fn few_buffers_are_not_all_held_for_a_frame_to_fill() {
    let mut beam = limited(WIDE, WIDE, [16, 1 << 20]);
    beam.flow(0, Class::BestEffort, &[46], 2e6);
    beam.run_until(1.0);
    assert_eq!(beam.dropped, []);
}

/// Keeps a queue of 100 ms before a peak rate for six seconds. Gives the times of CoDel's drops, and what came out.
fn standing_queue(packet: &[u8]) -> (Vec<Nanos>, Vec<Vec<u8>>) {
    let (mut beam, mut drops, mut pdus) = (Beam::of(&[]), Vec::new(), Vec::new());
    beam.add("8PSK 3/4", 0, service(None, bits(8e6), 1));
    while beam.now < nanos(6.0) {
        (beam.carrier.queued()..100).for_each(|_| beam.offer(0, Class::BestEffort, packet.to_vec()));
        pdus.extend(beam.next().unwrap().1);
        drops.extend(beam.dropped.drain(..).inspect(|drop| assert_eq!(drop.2, QueueDelay)).map(|_| beam.now));
    }
    (drops, pdus)
}

fn udp(is_v4: bool, ecn: u8) -> Vec<u8> {
    let builder =
        if is_v4 { PacketBuilder::ipv4([1; 4], [2; 4], 9) } else { PacketBuilder::ipv6([1; 16], [2; 16], 9) };
    let mut packet = Vec::new();
    builder.udp(1, 2).write(&mut packet, &[0; 960]).unwrap();
    if is_v4 {
        let mut header = Ipv4Header::from_slice(&packet).unwrap().0;
        header.ecn = ecn.try_into().unwrap();
        header.header_checksum = header.calc_header_checksum();
        packet[..20].copy_from_slice(&header.to_bytes());
    } else {
        packet[1] |= ecn << 4;
    }
    packet
}

#[test]
fn codel_drops_ever_sooner_while_a_queue_stands() {
    let (drops, _) = standing_queue(&udp(true, 0));
    assert!((630..700).contains(&(drops[0] / MILLISECOND)) && drops.len() > 20, "{drops:?}");
    for (count, pair) in (1..).zip(drops.windows(2)) {
        let expected = 600.0 / f64::from(count).sqrt();
        assert!(((pair[1] - pair[0]) as f64 / 1e6 - expected).abs() < 12.0, "{drops:?}");
    }
}

#[test]
fn codel_marks_what_can_be_marked_as_often() {
    let as_drops = standing_queue(&udp(true, 0)).0.len();
    for (is_v4, ecn) in [(true, 1), (true, 2), (false, 2)] {
        let (drops, pdus) = standing_queue(&udp(is_v4, ecn));
        let marked: Vec<&Vec<u8>> = pdus.iter().filter(|pdu| **pdu != udp(is_v4, ecn)).collect();
        assert!(drops.is_empty() && marked.len().abs_diff(as_drops) <= 1, "{} {as_drops}", marked.len());
        assert!(marked.iter().all(|pdu| **pdu == udp(is_v4, 3)));
        assert!(is_v4 || Ipv6Header::from_slice(marked[0]).unwrap().0.traffic_class == 3);
    }
}

#[test]
fn codel_leaves_a_burst_alone() {
    let mut beam = Beam::new(&config(5e6));
    beam.add("QPSK 1/2", 0, Service::default());
    for second in 0..5 {
        beam.fill(0, 200, 1400);
        beam.run_until(f64::from(second + 1));
    }
    assert_eq!((beam.dropped.len(), beam.sent.len()), (0, 1000));
}
