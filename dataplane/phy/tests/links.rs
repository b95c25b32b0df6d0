//! From packets to samples and back, through what a link does to them.

use gsehub_phy::code::Rate;
use gsehub_phy::curves::{self, LINK};
use gsehub_phy::kernels::Kernels;
use gsehub_phy::samples::Format;
use gsehub_phy::systems::d::{self, Assignment, Modulation, Tmcc};
use gsehub_phy::{Channel, Demodulator, Expectation, Impairments, Mode, Modulator, Report, Sample, System};
use proptest::prelude::*;
use rayon::prelude::*;

type Streams = Vec<Vec<Vec<u8>>>;

fn packet(system: System, stream: usize, number: usize) -> Vec<u8> {
    let mut state = (number * 8 + stream + 1) as u64;
    let noise = std::iter::repeat_with(|| {
        state = state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(0x1405_7B7E);
        (state >> 56) as u8
    });
    [0x47, 1, stream as u8, (number >> 8) as u8, number as u8]
        .into_iter()
        .chain(noise)
        .take(system.packet_len())
        .collect()
}

fn sent(mode: &Mode, count: usize) -> Streams {
    (0..mode.streams())
        .map(|stream| (0..count).map(|number| packet(mode.system(), stream, number)).collect())
        .collect()
}

fn symbols(mode: &Mode, streams: &Streams) -> Vec<Sample> {
    let (mut modulator, mut symbols) = (Modulator::new(mode, Kernels::detect()), Vec::new());
    let mut streams = Vec::from_iter(streams.iter().map(|packets| packets.iter()));
    while modulator.next(
        |stream, place| streams[stream].next().map(|packet| place.copy_from_slice(packet)).is_some(),
        &mut symbols,
    ) {}
    symbols
}

fn through(
    mut signal: Vec<Sample>,
    pulse: gsehub_phy::pulse::Pulse,
    samples_per_symbol: usize,
    impairments: Impairments,
) -> Vec<Sample> {
    Channel::new(pulse, samples_per_symbol, impairments, Kernels::detect()).pass(&mut signal, true);
    signal
}

/// Without null packets.
fn receive(signal: &[Sample], expected: Expectation) -> (Streams, Report) {
    let (mut demodulator, mut streams) = (Demodulator::new(expected, Kernels::detect()), Streams::new());
    let mut sink = |decoded: gsehub_phy::Decoded<'_>| {
        if decoded.is_good && !matches!(*decoded.packet, [0x47, 0x1F, 0xFF, ..] | [0x20 | 0xA0, 0, ..]) {
            streams.resize(streams.len().max(decoded.stream + 1), Vec::new());
            streams[decoded.stream].push(decoded.packet.into());
        }
    };
    signal.chunks(9973).for_each(|piece| demodulator.push(piece, &mut sink));
    let report = demodulator.finish(&mut sink);
    (streams, report)
}

#[test]
fn every_mode_comes_back_whole_through_noise_offsets_and_clock_error_with_nothing_told() {
    let mut cases = Vec::from_iter(
        System::ALL.into_iter().flat_map(curves::references).map(|(mode, esn0_db)| (mode, esn0_db, false)),
    );
    for (rate, (mode, esn0_db)) in System::C.rates().into_iter().zip(curves::references(System::C)) {
        cases.extend([(Mode::split(rate).unwrap(), esn0_db, false), (mode, esn0_db + 0.2, true)]);
    }
    cases.push((
        Mode::Continuous { system: System::B, code: System::B.codes()[3], is_split: false },
        7.6,
        false,
    ));
    cases.par_iter().enumerate().for_each(|(index, (mode, reference, is_truncated))| {
        let (sign, samples_per_symbol, esn0_db) = ([1.0, -1.0][index % 2], 2 + index % 3, reference + 1.0);
        let impairments = Impairments {
            esn0_db: Some(esn0_db),
            phase_degrees: 53.0 * index as f64,
            frequency_offset: sign * 0.01,
            clock_ppm: [100.0, -100.0][index / 2 % 2],
            inverts_spectrum: index % 5 < 2,
            seed: index as u64,
        };
        let sent = sent(mode, 100);
        let signal = through(
            symbols(mode, &sent),
            mode.system().pulse(*is_truncated),
            samples_per_symbol,
            impairments,
        );
        let (back, report) = receive(
            &signal,
            Expectation { is_truncated: *is_truncated, ..Expectation::any(samples_per_symbol) },
        );
        let name =
            format!("{} {mode}: {:?} {report:?}", mode.system(), Vec::from_iter(back.iter().map(Vec::len)));
        assert!(back == sent && report.failed_packets == 0 && report.lock_count == 1, "{name}");
        let (lock, tells_inversion) = (&report.locks[0], !name.contains("BPSK") && !name.contains("split"));
        assert!(
            lock.system == mode.system()
                && mode.to_string().starts_with(lock.modes[0].trim_end_matches(" on I")),
            "{name}"
        );
        assert!(lock.spectrum_inverted == (impairments.inverts_spectrum && tells_inversion), "{name}");
        assert!(
            (lock.frequency_offset - sign * 0.01).abs() < 1e-4
                && (report.esn0_db.unwrap() - esn0_db).abs() < 0.4,
            "{name}"
        );
    });
}

#[test]
fn system_a_meets_its_limits_with_half_a_decibel_to_spare() {
    Vec::from_iter(curves::references(System::A)).par_iter().for_each(|(mode, limit)| {
        let report = curves::trial(mode, Impairments { esn0_db: Some(limit - 0.5), ..LINK }, 2000);
        let [before, after] = report.bit_error_rates();
        assert!(
            report.packets >= 2000
                && (2e-6..curves::TARGET).contains(&after)
                && (3e-3..0.1).contains(&before),
            "{mode}: {after} {report:?}"
        );
    });
}

fn mixed() -> Tmcc {
    let parts = [
        ("7/8", 8),
        ("7/8", 8),
        ("bpsk", 4),
        ("tc8psk", 3),
        ("8PSK 2/3", 7),
        ("qpsk 2/3", 6),
        ("BPSK 1/2", 8),
        ("tc8psk", 4),
    ];
    let assignment = |(stream, (name, slots)): (usize, (&str, usize))| Assignment {
        modulation: name.parse().unwrap(),
        slots,
        stream,
    };
    Tmcc::new(parts.into_iter().enumerate().map(assignment).collect()).unwrap()
}

#[test]
fn eight_streams_share_four_modes_and_a_fade_spares_the_robust_ones() {
    let mode = Mode::Framed(mixed());
    let (sent, pulse) = (sent(&mode, 16), System::D.pulse(false));
    let [clear, faded] = [10.0, 1.5].map(|esn0_db| {
        receive(
            &through(symbols(&mode, &sent), pulse, 2, Impairments { esn0_db: Some(esn0_db), ..LINK }),
            Expectation::any(2),
        )
    });
    assert!(clear.0 == sent && clear.1.tmcc == Some(mixed()), "{:?}", clear.1);
    assert_eq!(Vec::from_iter(faded.0.iter().map(Vec::len)), [0, 0, 16, 0, 0, 0, 16]);
}

#[test]
fn a_new_tmcc_holds_two_superframes_later() {
    let (mut transmitter, mut signal, mut sent) = (
        d::Transmitter::new(Tmcc::uniform(Modulation::BPSK), Kernels::detect()),
        Vec::new(),
        vec![Vec::new(); 8],
    );
    let counts = [0, 1, 2, 3].map(|superframe| {
        if superframe == 1 {
            transmitter.announce(mixed());
        }
        let source = |stream: usize, place: &mut [u8]| {
            place.copy_from_slice(&packet(System::D, stream, sent[stream].len()));
            sent[stream].push(place.to_vec());
        };
        transmitter.superframe(source, &mut signal);
        sent[7].len()
    });
    assert!(counts == [0, 0, 0, 32] && receive(&signal, Expectation::any(1)).0 == sent);
}

#[test]
fn reception_starts_anywhere_and_locks_again_after_a_gap() {
    // With the most packets that the cut at the start and the gap may cost beyond those that they touch.
    let cases = [
        (System::A, Rate(1, 2), 300, 26),
        (System::A, Rate(7, 8), 400, 26),
        (System::B, Rate(6, 7), 600, 28),
        (System::C, Rate(3, 4), 400, 30),
        (System::D, Rate(1, 2), 1500, 580),
    ];
    cases.par_iter().flat_map(|case| [(case, 0), (case, 777), (case, 300_001)]).for_each(
        |(&(system, rate, count, allowed), gap)| {
            let mode = Mode::new(system, rate).unwrap();
            let (sent, link) = (sent(&mode, count), Impairments { esn0_db: Some(10.0), ..LINK });
            let [one, other] = [0.0, -0.004].map(|frequency_offset| {
                through(
                    symbols(&mode, &sent),
                    system.pulse(false),
                    2,
                    Impairments { frequency_offset, ..link },
                )
            });
            let noise = through(vec![Sample::ZERO; gap], system.pulse(false), 1, link);
            let signal =
                [&noise[..], &one[12_345..one.len() / 2], &noise, &other[one.len() / 2 + 1001..]].concat();
            let (back, report) = receive(&signal, Expectation::any(2));
            let numbers = Vec::from_iter(
                back[0].iter().map(|packet| sent[0].iter().position(|own| own == packet).unwrap()),
            );
            let cut = (13_346.0 / 2.0 * mode.bits_per_symbol() / (8 * system.packet_len()) as f64) as usize;
            assert!(
                numbers.is_sorted_by(|a, b| a < b) && numbers.len() + cut + allowed >= count,
                "{system} {rate} {gap}: {} {report:?}",
                numbers.len()
            );
            assert!(
                report.lock_count == 2
                    && report.failed_packets <= 12
                    && (report.esn0_db.unwrap() - 10.0).abs() < 1.0,
                "{system} {rate} {gap}: {report:?}"
            );
        },
    );
}

#[test]
fn what_cannot_be_mended_is_counted_and_never_passed_as_good() {
    for system in System::ALL {
        let mode = Mode::new(system, Rate(1, 2)).unwrap();
        let sent = sent(&mode, 500);
        let (back, report) = receive(
            &through(
                symbols(&mode, &sent),
                system.pulse(false),
                1,
                Impairments { esn0_db: Some(1.6), ..Default::default() },
            ),
            Expectation::any(1),
        );
        assert!(
            report.failed_packets > 5
                && back[0].len() > 20
                && back[0].iter().all(|packet| sent[0].contains(packet)),
            "{system} {report:?}"
        );
        // Silence decodes to zeros, which Reed-Solomon would take.
        let silence = [symbols(&mode, &sent), vec![Sample::ZERO; 700_000]].concat();
        assert!(receive(&silence, Expectation::any(1)).0 == sent);
    }
}

#[test]
fn a_lone_packet_comes_back_in_every_format() {
    for (system, format) in
        System::ALL.into_iter().flat_map(|system| Format::ALL.map(|format| (system, format)))
    {
        let (mode, samples_per_symbol) =
            (Mode::all(system).pop().unwrap(), if format == Format::Bits { 1 } else { 5 });
        if (system, format) != (System::D, Format::Bits) {
            let (mut bytes, mut signal, sent) = (Vec::new(), Vec::new(), sent(&mode, 1));
            format.write(
                &through(
                    symbols(&mode, &sent),
                    system.pulse(false),
                    samples_per_symbol,
                    Impairments::default(),
                ),
                1.0,
                &mut bytes,
            );
            format.read(&bytes, &mut signal);
            let (back, report) = receive(&signal, Expectation::any(samples_per_symbol));
            assert!(back == sent, "{system} {format:?} {report:?}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]
    #[test]
    fn any_bytes_give_no_packet_and_no_panic(
        bytes in prop::collection::vec(prop_oneof![any::<u8>(), Just(0x7F), Just(0)], 0..3000),
        (repeats, format, samples_per_symbol) in (prop::sample::select(vec![1, 9, 300]), prop::sample::select(&Format::ALL), 1usize..4),
    ) {
        let mut signal = Vec::new();
        format.read(&bytes.repeat(repeats), &mut signal);
        signal.truncate(200_000);
        prop_assert_eq!(receive(&signal, Expectation::any(samples_per_symbol)).1.packets, 0);
    }
}

#[test]
fn only_qpsk_is_said_to_resemble_it() {
    let saw_qpsk = |symbols: Vec<Sample>, seed: u64| {
        let impairments = Impairments { esn0_db: Some(5.0), seed, ..Impairments::default() };
        let signal = through(symbols, System::A.pulse(false), 1, impairments);
        let (_, report) = receive(&signal, Expectation { system: Some(System::A), ..Expectation::any(1) });
        assert_eq!(report.lock_count, 0);
        report.saw_qpsk
    };
    // With these seeds, noise has a line that is worth a search.
    assert!(![83, 1655, 7827].into_iter().any(|seed| saw_qpsk(vec![Sample::ZERO; 16_384], seed)));
    let uncoded = (0..100).flat_map(|number| packet(System::A, 0, number));
    let symbol = |byte: u8| Sample::I.powu((byte >> 6).into());
    assert!(saw_qpsk(uncoded.map(symbol).collect(), 0));
}
