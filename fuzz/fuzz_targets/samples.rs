//! The demodulator on any samples, alone or laid over a signal; and any TMCC and any packet of System B.
#![no_main]

use gsehub_phy::kernels::Kernels;
use gsehub_phy::samples::Format;
use gsehub_phy::systems::d::Tmcc;
use gsehub_phy::{Demodulator, Expectation, Mode, Modulator, System, dss};

libfuzzer_sys::fuzz_target!(|input: ([u8; 4], &[u8])| {
    let ([format, system, mode, place], bytes) = (input.0.map(usize::from), input.1);
    if let Some(Ok(tmcc)) = bytes.first_chunk().map(Tmcc::parse) {
        assert_eq!(Tmcc::parse(&tmcc.to_bytes()), Ok(tmcc));
    }
    let (mut census, mut unwrapper) =
        (dss::Census::new([(1, 1e6)].into_iter(), 2e7), dss::Unwrapper::default());
    for packet in bytes.as_chunks().0.iter().map(dss::Packet) {
        census.push(packet);
        unwrapper.push(packet);
    }

    let (kernels, system, mut given, mut signal) =
        (Kernels::detect(), System::ALL.get(system), Vec::new(), Vec::new());
    Format::ALL[format % 4].read(bytes, &mut given);
    if let Some(mode) = system.and_then(|&system| Mode::all(system).into_iter().nth(mode)) {
        let mut modulator = Modulator::new(&mode, kernels);
        while modulator.next(|_, _| false, &mut signal) {}
    }
    let (samples_per_symbol, at) =
        (if signal.is_empty() { 1 + place % 4 } else { 1 }, signal.len() * place / 256);
    signal.splice(at..(at + given.len()).min(signal.len()), given);
    let mut demodulator = Demodulator::new(Expectation::any(samples_per_symbol), kernels);
    demodulator.push(&signal, |_| ());
    assert_eq!(demodulator.finish(|_| ()).samples, signal.len() as u64);
});
