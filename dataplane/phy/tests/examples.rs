//! Values that were computed apart from this code, and the SIMD kernels beside their twins.

use gsehub_phy::code::{Code, Encoder, Rate, bits_of};
use gsehub_phy::dss::{self, Census, Group, Packet};
use gsehub_phy::interleaver::Interleaver;
use gsehub_phy::kernels::Kernels;
use gsehub_phy::prbs::{PRBS_15, Prbs};
use gsehub_phy::pulse::{DELAYS, Pulse};
use gsehub_phy::reed_solomon::ReedSolomon;
use gsehub_phy::systems::d::{self, Assignment, Modulation, Tmcc};
use gsehub_phy::systems::{a, b, c};
use gsehub_phy::viterbi::Viterbi;
use gsehub_phy::{Mode, Sample, System, unconfirmed};
use gsehub_wire::Simd;
use proptest::collection::vec;
use proptest::prelude::*;

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

fn all_kernels() -> impl Iterator<Item = Kernels> {
    Simd::available().into_iter().map(Kernels::new)
}

fn coded(code: Code, bits: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let mut out = Vec::new();
    code.encode(&mut 0, bits, |bit| out.push(bit));
    out
}

fn packed(bits: &[u8]) -> Vec<u8> {
    bits.chunks(8).map(|bits| (0..8).fold(0, |byte, at| byte << 1 | bits.get(at).unwrap_or(&0))).collect()
}

#[test]
fn reed_solomon_has_its_generators_and_its_parity() {
    assert_eq!(ReedSolomon::generator(0)[..], hex("01 3B 0D 68 BD 44 D1 1E 08 A3 41 29 E5 62 32 24 3B"));
    assert_eq!(ReedSolomon::generator(1)[..], hex("01 76 34 67 1F 68 7E BB E8 11 38 B7 31 64 51 2C 4F"));
    for (len, first_root, parity) in [
        (188, 0, "311D78D6C860F878B7189F1A54961D5F"),
        (130, 0, "7CA64A70BEB705693DDA32A867E22F53"),
        (188, 1, "77A78B579C615B4C8964F514C1F7CCA3"),
        (48, 0, "22D026C583B9A246CD73E073367C5AF2"),
    ] {
        for kernels in all_kernels() {
            let mut word = Vec::from_iter(0..len as u8 + 16);
            ReedSolomon::new(len + 16, first_root, kernels).encode(&mut word);
            assert_eq!(word[len..], hex(parity));
        }
    }
}

#[test]
fn the_sequences_begin_as_they_should() {
    let other_seed = Prbs::new(&[1, 3, 12, 16], "1000000000000000");
    for (sequence, start) in [
        (PRBS_15, "03F6083430B8A393"),
        (unconfirmed::C_RANDOMISER, "E9D9873B1A90CC14"),
        (other_seed, "D3B30E7635219829"),
        (unconfirmed::D_BURSTS, "439848AE"),
    ] {
        assert!(sequence.bytes().take(start.len() / 2).eq(hex(start)), "{start}");
    }
    assert_eq!(a::outer().before[1502..], [0x9A, 0xCB]);
}

#[test]
fn each_interleaver_delays_by_its_rule_and_is_undone() {
    for (outer, end_to_end, depth) in
        [(a::outer(), 2244, 11), (b::outer(), 1740, 12), (c::outer(0), 2508, 13)]
    {
        let ([branches, delay], len) = (outer.interleaver, outer.packet_len + 16);
        let [mut there, mut back] = [(); 2].map(|()| Interleaver::new(len, branches, delay));
        let plain = Vec::from_iter((0..40 * len).map(|at| (at * 7 + at / 251) as u8));
        let mut bytes = plain.clone();
        bytes.chunks_mut(len).for_each(|word| there.interleave(word));
        assert!((0..20 * len).all(|at| bytes[at + delay * (at % branches)] == plain[at]));
        bytes.chunks_mut(len).for_each(|word| back.deinterleave(word));
        assert_eq!(
            ((branches - 1) * delay, back.depth(), &bytes[depth * len..]),
            (end_to_end, depth, &plain[..(40 - depth) * len])
        );
    }
    // Place m of System B holds byte 45m mod 146 of some word, after the sync byte.
    let block = b::outer().encode(&Vec::from_iter((0..13).flat_map(|_| 0..130))).split_off(12 * 147);
    assert!(
        block[0] == 0x1D
            && (0..146)
                .all(|place| 45 * place % 146 >= 130 || usize::from(block[1 + place]) == 45 * place % 146)
    );
}

#[test]
fn system_a_gives_the_worked_example_at_every_rate() {
    let packets = (0..16u8)
        .flat_map(|index| [0x47, 1, 0, 0x10 + index].into_iter().chain((0..184).map(move |at| index + at)));
    let bytes = a::outer().encode(&Vec::from_iter(packets));
    assert_eq!(
        ([bytes[0], bytes[12], bytes[24]], crc32fast::hash(&bytes)),
        ([0xB8, 0x7B, 0xB5], 0xED47_BBF2)
    );
    let expected = [
        (52_224, 0x0763_17BF),
        (39_168, 0x2933_8C73),
        (34_816, 0xE3DA_56AD),
        (31_335, 0x6ACF_2C76),
        (29_843, 0xDF4B_71EC),
    ];
    assert_eq!(
        a::CODES
            .map(|code| coded(code, bits_of(&bytes)))
            .map(|bits| (bits.len(), crc32fast::hash(&packed(&bits)))),
        expected
    );
}

/// The least weight of a path that leaves the zero state and comes back.
fn free_distance(code: Code) -> usize {
    let (order, [steps, _]) = (code.order(), code.period());
    let weight = |step: usize, register: usize| {
        order.iter().filter(|sent| sent.0 == step % steps && code.output(sent.1, register) == 1).count()
    };
    let from = |start: usize| {
        let mut weights = [usize::MAX / 2; 64];
        weights[1] = weight(start, 1);
        for step in start + 1..start + 200 {
            weights = std::array::from_fn(|state| {
                [state, state + 64]
                    .map(|register| weights[register / 2] + weight(step, register))
                    .into_iter()
                    .min()
                    .unwrap()
            });
        }
        weights[0]
    };
    (0..steps).map(from).min().unwrap()
}

#[test]
fn every_code_has_its_order_and_its_free_distance() {
    assert_eq!(a::CODES.map(free_distance), [10, 6, 5, 4, 3]);
    assert_eq!(b::CODES.map(free_distance), [10, 6, 3, 3]);
    assert_eq!(c::codes().map(free_distance), [9, 9, 6, 6, 5, 4, 3, 4]);
    let axis = |code: Code, first: usize| {
        let names = code
            .order()
            .into_iter()
            .skip(first)
            .step_by(2)
            .map(|(step, generator)| format!("{}{}", code.generators[generator].0, step + 1));
        Vec::from_iter(names).join(" ")
    };
    assert_eq!(
        [0, 1].map(|first| axis(b::CODES[2], first)),
        ["X1 Y2 X4 X6 X7 Y9 Y11", "Y1 Y3 Y5 Y7 Y8 X10 X12"]
    );
    assert_eq!([0, 1].map(|first| axis(a::CODES[4], first)), ["X1 Y2 Y4 Y6", "Y1 Y3 X5 X7"]);
    let bits = |text: &str| Vec::from_iter(text.bytes().map(|digit| digit & 1));
    assert_eq!(
        coded(c::codes()[0], bits("01011010001101101101")),
        bits("00110110000001010001111010110101000010100001")
    );
}

#[test]
fn system_c_brings_its_sync_bytes_together_in_clear() {
    for (stream, word) in [(0, [0x5A, 0x36]), (1, [0x7E, 0xA4])] {
        let bytes = c::outer(stream).encode(&[0x47; 188].repeat(80));
        assert!((2..6).all(|twelve| bytes[2448 * twelve - 1..][..2] == word));
        assert_eq!(c::outer(stream).after[1..9], hex("E9D9873B1A90CC14"));
    }
}

#[test]
fn system_d_has_its_sync_words_and_its_header() {
    for (word, fixed) in [(d::W1, 0xECD28), (d::W2, 0x0B677), ([0x5C, 0xBF], 0xF4988)] {
        assert_eq!(d::fixed_bits(word).into_iter().fold(0, |all, bit| all << 1 | u32::from(bit)), fixed);
    }
    let assignments =
        Vec::from_iter((0..3).map(|stream| Assignment { modulation: Modulation::TC8PSK, slots: 16, stream }));
    let mut tmcc = Tmcc::new(assignments).unwrap();
    (tmcc.counter, tmcc.uplink) = (11, 2);
    tmcc.stream_ids[..3].copy_from_slice(&[0x4010, 0x4011, 0x4012]);
    let mut word = [&tmcc.to_bytes()[..], &[0; 16]].concat();
    ReedSolomon::new(64, 0, Kernels::detect()).encode(&mut word);
    assert_eq!(
        word,
        hex(
            "5BE1E0781E0000000000000124924924924A492492492492 0082008A0097FFFFFFFFFFFFFFFFFFF89FFFFFFFFFFFFFFF AE7A993AB5AD6E59840143522C79316E"
        )
    );
    assert_eq!((d::headers(&tmcc)[0].to_vec(), d::FRAME_LEN), (hex("1B955817E84C2EB8A393A340"), 39_936));
}

#[test]
fn every_mode_has_its_net_rate() {
    let columns: [(System, f64, f64, &[f64]); 5] = [
        (System::A, 25.776, 0.001, &[23.754, 31.672, 35.631, 39.590, 41.570]),
        (System::B, 20.0, 0.005, &[17.69, 23.58, 30.32]),
        (System::C, 19.5, 0.1, &[16.4, 18.0, 21.6, 24.0, 27.0, 28.8, 30.0, 31.5]),
        (System::C, 29.3, 0.1, &[24.5, 27.0, 32.4, 36.0, 40.5, 43.2, 45.0, 47.2]),
        (System::D, 28.86, 0.005, &[13.04, 26.09, 34.78, 39.13, 43.48, 45.65, 52.17]),
    ];
    for (system, symbols, tolerance, rates) in columns {
        let own = Vec::from_iter(Mode::all(system).iter().map(|mode| mode.bits_per_symbol() * symbols));
        assert!(
            own.len() == rates.len()
                && own.iter().zip(rates).all(|(own, rate)| (own - rate).abs() <= tolerance),
            "{own:?}"
        );
    }
    assert!(Mode::new(System::B, Rate(3, 4)).unwrap_err().to_string().contains("1/2, 2/3, 6/7"));
}

#[test]
fn the_spectra_keep_within_their_masks() {
    for pulse in Pulse::ALL {
        let last = *pulse.mask().upper.last().unwrap();
        assert!(
            pulse.mask_margin() > 0.0,
            "{pulse:?}: {:?}",
            pulse.measure(pulse.mask().upper.iter().map(|point| point[0]))
        );
        assert!(
            pulse
                .measure((0..200).map(|step| last[0] + f64::from(step) / 70.0))
                .iter()
                .all(|own| own[1] < last[1])
        );
    }
    for (pulse, delays) in [Pulse::Butterworth, Pulse::Truncated].into_iter().zip(DELAYS) {
        let own = pulse.measure(delays.iter().map(|point| point[0]));
        assert!(own.iter().zip(delays).all(|(own, point)| (own[2] - point[1]).abs() < 0.03), "{own:?}");
    }
    assert!(
        Pulse::RootCosine35
            .measure((0..50).map(|step| f64::from(step) / 100.0))
            .iter()
            .all(|own| own[2].abs() < 0.01)
    );
    assert!((Pulse::RootCosine20.measure([11.25 / 20.0].into_iter())[0][1] + 10.7).abs() < 0.1);
    // The mask at the output of a modulator of System C.
    let output = Pulse::Butterworth.measure([0.4, 0.45, 0.5, 0.6, 0.7, 0.8, 0.9].into_iter());
    let limits = [-1.0..0.25, -4.0..-0.5, -4.0..-2.0, -12.0..-9.0, -50.0..-16.0, -50.0..-24.0, -200.0..-35.0];
    assert!(output.iter().zip(limits).all(|(own, limits)| limits.contains(&own[1])), "{output:?}");
}

#[test]
fn system_b_has_null_and_auxiliary_packets_and_a_buffer_of_four() {
    let sum: u32 = dss::NULL_BLOCK.map(u32::from).iter().sum();
    assert_eq!((sum, crc32fast::hash(&dss::NULL_BLOCK)), (16_318, 0x0BCB_723F));
    assert_eq!(
        [false, true].map(|framing| dss::null_packet(framing)[..3].to_vec()),
        [[0x20, 0, 4], [0xA0, 0, 4]]
    );
    let mut auxiliary = dss::time_stamp_packet(true, 0x123, 0x0102_0304);
    assert_eq!(auxiliary[..11], hex("A123 00 4005 0001020304 00"));
    auxiliary[3..5].copy_from_slice(&[0xC3, 125]);
    assert!(
        Packet(&auxiliary)
            .groups()
            .eq([Group { time_stamp: Some(0x0102_0304), control_word: Some(&[0; 120]) }])
    );

    // A packet's payload drains in ten packets' time.
    for (burst, pause, overflows) in [(4, 36, 0), (5, 45, 3), (1, 9, 0), (4, 20, 2)] {
        let mut census = Census::new([(0x123, 12.7)].into_iter(), 130.0);
        for is_own in [vec![true; burst], vec![false; pause]].concat().repeat(3) {
            census.push(Packet(&if is_own { auxiliary } else { dss::null_packet(false) }));
        }
        assert_eq!(
            census.services[&0x123].overflows.map(|count| count.min(overflows.max(1))),
            Some(overflows),
            "{burst} {pause}"
        );
    }
}

proptest! {
    #[test]
    fn reed_solomon_mends_eight_errors_and_refuses_more(
        (mut word, first_root) in (prop_oneof![vec(any::<u8>(), 204), vec(any::<u8>(), 146), vec(any::<u8>(), 64)], 0usize..2),
        errors in prop::collection::btree_map(0usize..64, 1u8.., 0..14),
        spread in 1usize..4,
    ) {
        for kernels in all_kernels() {
            let code = ReedSolomon::new(word.len(), first_root, kernels);
            code.encode(&mut word);
            let (mut damaged, spread) = (word.clone(), spread.min(word.len() / 64));
            errors.iter().for_each(|(place, error)| damaged[word.len() - 1 - place * spread] ^= error);
            let (before, bits) = (damaged.clone(), errors.values().map(|error| error.count_ones()).sum());
            prop_assert_eq!((code.decode(&mut damaged), &damaged), if errors.len() <= 8 { (Some(bits), &word) } else { (None, &before) });
        }
    }

    #[test]
    fn every_path_of_every_kernel_gives_the_same(
        code in prop::sample::select([System::B.codes(), System::A.codes(), System::C.codes()].concat()),
        steps in vec(prop_oneof![[-127i8..=127, -127i8..=127, -127i8..=127, 0i8..=0], Just([127, 127, 127, 0])], 300),
        values in vec(-1e3f32..1e3, 128),
    ) {
        let outcomes = Vec::from_iter(all_kernels().map(|kernels| {
            let (mut viterbi, mut bytes) = (Viterbi::new(code, kernels), Vec::new());
            viterbi.steps.clone_from(&steps);
            let samples = Vec::from_iter(values[64..].chunks(2).map(|pair| Sample::new(pair[0], pair[1])));
            (viterbi.advance(), viterbi.decode(true, &mut bytes), bytes, kernels.filter(values[..64].as_chunks().0, &samples))
        }));
        prop_assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]));
        let (bytes, mut quick) = (&outcomes[0].2, Vec::new());
        Encoder::new(code).encode(bytes, &mut quick);
        prop_assert!(quick.len() > 32 && packed(&coded(code, bits_of(bytes))).starts_with(&quick));
    }

    #[test]
    fn any_tmcc_and_any_packet_of_system_b_is_read(mut bytes in vec(prop_oneof![any::<u8>(), Just(0), Just(0x40)], 130), modulation in 0usize..7, is_likely in any::<bool>()) {
        if is_likely {
            bytes[..5].copy_from_slice(&Tmcc::uniform(Modulation::ALL[modulation]).to_bytes()[..5]);
        }
        if let Ok(tmcc) = Tmcc::parse(bytes.first_chunk().unwrap()) {
            prop_assert_eq!(Tmcc::parse(&tmcc.to_bytes()), Ok(tmcc));
        }
        bytes[..3].copy_from_slice(&[0x2F, 0x47, u8::from(is_likely)]);
        let packet = Packet(bytes.first_chunk().unwrap());
        prop_assert!(packet.groups().count() < 64 && dss::Unwrapper::default().push(packet).is_none());
    }
}
