//! The frame builder and its clock, in virtual time.

use std::collections::{HashMap, VecDeque};

use gsehub_engine::classify::Class;
use gsehub_engine::queue::{Packet, QueueLimits};
use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_engine::schedule::{BuiltFrame, Carrier, CarrierConfig, StreamConfig, SymbolClock};
use gsehub_engine::schedule::{TerminalConfig, TerminalId, TerminalTable};
use gsehub_engine::{MILLISECOND, Nanos, SECOND};
use gsehub_wire::bbframe::{Frame, MAX_FRAMED_LEN, RollOff};
use gsehub_wire::gse::{Label, SenderOptions};
use gsehub_wire::modcod::{Modcod, ModcodName};
use gsehub_wire::{DropReason, Simd};
use proptest::prelude::*;

fn modcod(name: &str) -> Modcod {
    name.parse::<ModcodName>().unwrap().longest()
}

fn terminal(id: u32, stream: u8, modcod: Modcod) -> TerminalConfig {
    TerminalConfig { stream, label: Label::three([0, 0, id as u8]), modcod }
}

struct Link {
    carrier: Carrier<Vec<u8>>,
    receiver: Receiver,
}

impl Link {
    fn new(options: SenderOptions, queue: QueueLimits, modcods: &[Modcod]) -> Self {
        let streams = (0..2).map(|isi| StreamConfig { isi: Some(isi), options }).collect();
        let config = CarrierConfig {
            symbols_per_second: 45_000_000.try_into().unwrap(),
            pilots: false,
            roll_off: RollOff::default(),
            streams,
            queue,
        };
        let mut carrier = Carrier::new(&config, TerminalTable::with_places(modcods.len()), Simd::detect());
        (0..)
            .zip(modcods)
            .for_each(|(id, &modcod)| carrier.set_terminal(TerminalId(id), terminal(id, 0, modcod)));
        Self { carrier, receiver: Receiver::new(ReceiverConfig::default(), Simd::detect()) }
    }

    fn of(names: &[&str]) -> Self {
        Self::new(
            SenderOptions::default(),
            QueueLimits::default(),
            &names.iter().map(|name| modcod(name)).collect::<Vec<_>>(),
        )
    }

    fn offer(&mut self, id: u32, class: u8, buffer: Vec<u8>) -> Result<(), DropReason> {
        let packet = Packet { buffer, protocol: 0x0800, group_label: None };
        self.carrier
            .handle_packet(TerminalId(id), Class::new(class), packet)
            .map_err(|refused| refused.reason)
    }

    fn fill(&mut self, id: u32, count: usize, len: usize) {
        (0..count).for_each(|_| self.offer(id, 0, vec![id as u8; len]).unwrap());
    }

    /// The frame due at `now`, and the PDUs that it completes.
    fn poll(&mut self, now: Nanos) -> Option<(BuiltFrame, Vec<Vec<u8>>)> {
        let mut bytes = [0; MAX_FRAMED_LEN];
        let built = self.carrier.poll_frame(now, &mut bytes, |_, unsent| assert_eq!(unsent, None))?;
        assert!(built.len <= 10 + built.modcod.data_field_len());
        let mut pdus = Vec::new();
        self.receiver.handle_frame(&Frame::parse(&bytes[..built.len]).unwrap(), |pdu| {
            pdus.push(pdu.payload.data.to_vec())
        });
        Some((built, pdus))
    }

    fn next(&mut self) -> Option<(BuiltFrame, Vec<Vec<u8>>)> {
        self.poll(self.carrier.next_frame_at()?)
    }
}

#[test]
fn frames_are_full_and_terminals_take_turns_to_lead() {
    let mut link = Link::of(&["QPSK 1/2", "32APSK 9/10"]);
    (0..2).for_each(|id| link.fill(id, 200, 1400));
    for name in ["QPSK 1/2", "32APSK 9/10"].repeat(10) {
        let (frame, _) = link.next().unwrap();
        assert_eq!(frame.modcod, modcod(name));
        assert!(10 + frame.modcod.data_field_len() - frame.len <= 10, "room was left for a fragment");
    }
}

#[test]
fn a_frame_is_topped_up_by_threshold_and_not_by_number() {
    // 16APSK 2/3 has the higher number, but 8PSK 9/10 needs the better link.
    let mut link = Link::of(&["16APSK 2/3", "8PSK 9/10", "8PSK 3/4"]);
    (0..3).for_each(|id| link.fill(id, 1, 100));
    assert_eq!(link.next().unwrap().1, [[0; 100], [1; 100]]);
    assert_eq!(link.next().unwrap().1, [[2; 100]]);
    assert_eq!(link.carrier.next_frame_at(), None);
}

#[test]
fn classes_take_turns() {
    let mut link = Link::of(&["QPSK 1/2"]);
    [(0, 1), (0, 2), (0, 3), (7, 4), (5, 5)]
        .into_iter()
        .for_each(|(class, byte)| link.offer(0, class, vec![byte]).unwrap());
    assert_eq!(link.next().unwrap().1.concat(), [1, 5, 4, 2, 3]);
}

#[test]
fn the_clock_loses_nothing_over_an_hour() {
    let mut clock = SymbolClock::new(33_333_333.try_into().unwrap());
    let frames = 3_700_000;
    for _ in 0..frames {
        clock.spend(clock.free_at(), 32_490);
    }
    assert_eq!(u128::from(clock.free_at()), frames * 32_490 * u128::from(SECOND) / 33_333_333);
}

#[test]
fn frames_wait_for_the_clock_and_catch_up_by_a_bounded_burst() {
    let mut link = Link::of(&["QPSK 1/2"]);
    link.fill(0, 500, 1400);
    let frame_time = 32_490 * SECOND / 45_000_000;
    assert_eq!(link.poll(SECOND).unwrap().0.on_air_at, SECOND, "an idle carrier saves up nothing");
    assert!(link.poll(SECOND + frame_time - 1).is_none());
    assert!(link.poll(SECOND + frame_time).is_some());
    let burst = std::iter::from_fn(|| link.poll(5 * SECOND)).count() as u64;
    assert_eq!(burst, 10 * MILLISECOND / frame_time + 1);
}

#[test]
fn queues_are_bounded_in_bytes_packets_and_buffers() {
    let limits = QueueLimits { bytes: 1000, packets: 8, buffers: 20 };
    let mut link = Link::new(SenderOptions::default(), limits, &[modcod("QPSK 1/2"); 4]);
    let mut taken = |id, class, len| {
        (0..).find_map(|count| Some((count, link.offer(id, class, vec![0; len]).err()?))).unwrap()
    };
    assert_eq!(taken(0, 0, 1500), (1, DropReason::QueueFull));
    assert_eq!(taken(0, 1, 400), (2, DropReason::QueueFull));
    assert_eq!(taken(1, 0, 1), (8, DropReason::QueueFull));
    assert_eq!(taken(2, 0, 1), (5, DropReason::CarrierFull));
    assert_eq!(taken(3, 0, 1), (2, DropReason::CarrierFull), "a latecomer still finds room");
    assert_eq!(taken(3, 1, 65_531), (0, DropReason::TooBig));
    assert_eq!(taken(9, 0, 1), (0, DropReason::TerminalRemoved));
}

#[test]
fn a_terminal_can_move_or_go_with_a_pdu_half_sent() {
    let mut link = Link::of(&["QPSK 1/4", "QPSK 1/4"]);
    link.fill(0, 2, 3000);
    link.fill(1, 1, 3000);
    assert!(link.next().unwrap().1.is_empty());
    link.carrier.grow(TerminalTable::with_places(100));
    let mut released = 0;
    link.carrier.remove_terminal(TerminalId(0), |_| released += 1);
    assert!(link.next().unwrap().1.is_empty());
    link.carrier.set_terminal(TerminalId(1), terminal(1, 1, modcod("QPSK 1/2")));
    assert_eq!((released, link.next().unwrap().1, link.carrier.queued()), (2, vec![vec![1; 3000]], 0));
}

#[derive(Debug, Clone)]
enum Step {
    Offer { id: u32, class: u8, len: usize, count: usize },
    Change { id: u32, modcod: Modcod },
    Frames(usize),
}

fn any_modcod() -> impl Strategy<Value = Modcod> {
    let smallest = Modcod::all().min_by_key(|modcod| modcod.data_field_len()).unwrap();
    prop_oneof![Just(smallest), prop::sample::select(Modcod::all().collect::<Vec<_>>())]
}

fn any_step() -> impl Strategy<Value = Step> {
    let len = prop_oneof![4 => 8..100usize, 4 => 100..1801usize, 1 => 1801..65_531usize];
    prop_oneof![
        4 => (0..12u32, 0..3u8, len, 1..6usize).prop_map(|(id, class, len, count)| Step::Offer { id, class, len, count }),
        1 => (0..12u32, any_modcod()).prop_map(|(id, modcod)| Step::Change { id, modcod }),
        2 => (1..30usize).prop_map(Step::Frames),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(150))]

    /// Each terminal hears only the frames that it can decode, and must still get all that is its own.
    #[test]
    fn every_packet_arrives_decodable_in_order_and_in_time(
        mut modcods in prop::collection::vec(any_modcod(), 12),
        steps in prop::collection::vec(any_step(), 1..80),
        hem: bool,
        lite: bool,
    ) {
        let mut link = Link::new(SenderOptions { hem, lite, reuse_labels: true }, QueueLimits::default(), &modcods);
        let stream = |id: u32| u8::from(id >= 9);
        (9..12).for_each(|id| link.carrier.set_terminal(TerminalId(id), terminal(id, 1, modcods[id as usize])));
        let mut receivers: Vec<Receiver> = (0..12).map(|_| Receiver::new(ReceiverConfig { buffers: 16, ..Default::default() }, Simd::detect())).collect();
        let mut expected: HashMap<(u8, u8), VecDeque<Vec<u8>>> = HashMap::new();
        let mut serial = 0u32;
        for step in steps.into_iter().chain([Step::Frames(usize::MAX)]) {
            match step {
                Step::Offer { id, class, len, count } => for _ in 0..count {
                    serial += 1;
                    let mut data = [&[id as u8, class][..], &serial.to_be_bytes()].concat();
                    data.resize(len, serial as u8);
                    match link.offer(id, class, data.clone()) {
                        Ok(()) => expected.entry((id as u8, class)).or_default().push_back(data),
                        Err(reason) => prop_assert!(reason == DropReason::QueueFull || (lite && len > 1800)),
                    }
                },
                Step::Change { id, modcod } => {
                    modcods[id as usize] = modcod;
                    link.carrier.set_terminal(TerminalId(id), terminal(id, stream(id), modcod));
                }
                Step::Frames(count) => for _ in 0..count {
                    let (Some(now), mut bytes) = (link.carrier.next_frame_at(), [0; MAX_FRAMED_LEN]) else { break };
                    let built = link.carrier.poll_frame(now, &mut bytes, |_, _| ()).unwrap();
                    let frame = Frame::parse(&bytes[..built.len]).unwrap();
                    link.receiver.handle_frame(&frame, |_| ());
                    for id in (0..12).filter(|&id| built.modcod.threshold() <= modcods[id].threshold()) {
                        receivers[id].handle_frame(&frame, |pdu| {
                            let data = pdu.payload.data;
                            if pdu.label == Label::three([0, 0, id as u8]) {
                                assert!(expected.get_mut(&(data[0], data[1])).unwrap().pop_front().unwrap() == data);
                            }
                        });
                    }
                },
            }
        }
        prop_assert!(expected.values().all(VecDeque::is_empty));
        prop_assert_eq!((link.receiver.counters().drops.total(), link.receiver.open(), link.carrier.queued()), (0, 0, 0));
        prop_assert_eq!(link.carrier.counters().packets, link.receiver.counters().pdus);
    }
}
