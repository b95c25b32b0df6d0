//! Viterbi and Reed-Solomon beside Debian's libfec, and System A on one core.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint, c_void};
use std::hint::black_box;

use gsehub_benches::{noise, race};
use gsehub_phy::code::{Rate, bits_of, soft};
use gsehub_phy::kernels::{Kernels, Step};
use gsehub_phy::reed_solomon::ReedSolomon;
use gsehub_phy::samples::Format;
use gsehub_phy::viterbi::Viterbi;
use gsehub_phy::{Channel, Demodulator, Expectation, Impairments, Mode, Modulator, Sample, System};
use gsehub_wire::Simd;

#[link(name = "fec")]
unsafe extern "C" {
    fn set_viterbi27_polynomial(polynomials: *const c_int);
    fn create_viterbi27(bits: c_int) -> *mut c_void;
    fn init_viterbi27(decoder: *mut c_void, state: c_int) -> c_int;
    fn update_viterbi27_blk(decoder: *mut c_void, symbols: *const u8, bits: c_int) -> c_int;
    fn chainback_viterbi27(decoder: *mut c_void, data: *mut u8, bits: c_uint, state: c_uint) -> c_int;
    fn init_rs_char(
        size: c_int,
        polynomial: c_int,
        first_root: c_int,
        step: c_int,
        roots: c_int,
        padding: c_int,
    ) -> *mut c_void;
    fn decode_rs_char(code: *mut c_void, word: *mut u8, erasures: *mut c_int, count: c_int) -> c_int;
}

const REAL_TIME: f64 = 27.5e6;

fn main() {
    println!("SIMD path {}", Simd::detect());
    viterbi();
    [0, 2, 8, 9].into_iter().for_each(reed_solomon);
    System::A.rates().into_iter().for_each(system_a);
}

fn bytes(seed: u64, len: usize) -> Vec<u8> {
    noise(seed).map(|number| number as u8).take(len).collect()
}

fn noisy(mut symbols: Vec<Sample>, esn0_db: f64, seed: u64) -> Vec<Sample> {
    let impairments = Impairments { esn0_db: Some(esn0_db), seed, ..Impairments::default() };
    Channel::new(System::A.pulse(false), 1, impairments, Kernels::detect()).pass(&mut symbols, true);
    symbols
}

/// The bits of a block, whose last byte is 0.
const BITS: usize = 1 << 20;

/// What was sent, and what was received: for us, and the same values as libfec takes them.
fn block(seed: u64) -> (Vec<u8>, Vec<Step>, Vec<u8>) {
    let (mut data, mut coded) = (bytes(seed, BITS / 8), Vec::new());
    data[BITS / 8 - 1] = 0;
    System::A.codes()[0].encode(&mut 0, bits_of(&data), |bit| coded.push(1.0 - 2.0 * f32::from(bit)));
    let symbols = coded.chunks(2).map(|pair| Sample::new(pair[0], pair[1]) / 2f32.sqrt()).collect();
    let symbols = noisy(symbols, 2.5, seed);
    let steps = Vec::from_iter(symbols.iter().map(|symbol| [soft(symbol.re), soft(symbol.im), 0, 0]));
    let levels =
        steps.iter().flat_map(|step| [0, 1].map(|axis| (128 - i16::from(step[axis])) as u8)).collect();
    (data, steps, levels)
}

/// libfec has the advantage of knowing the states at both ends. Errors come in bursts, so they are counted in many blocks.
fn viterbi() {
    const BLOCKS: u64 = 64;
    // SAFETY: it reads two polynomials, and takes any length.
    let decoder = unsafe {
        set_viterbi27_polynomial([0x4F, 0x6D].as_ptr());
        create_viterbi27(BITS as c_int)
    };
    assert!(!decoder.is_null());
    let theirs = |levels: &[u8]| {
        let mut out = vec![0; BITS / 8];
        assert_eq!(levels.len(), 2 * BITS);
        // SAFETY: the decoder was made for so many steps, and each has two values and one bit of output.
        unsafe {
            init_viterbi27(decoder, 0);
            update_viterbi27_blk(decoder, levels.as_ptr(), BITS as c_int - 2);
            chainback_viterbi27(decoder, out.as_mut_ptr(), BITS as c_uint - 8, 0);
        }
        out
    };
    let ours = |steps: &[Step]| {
        let (mut viterbi, mut out) = (Viterbi::new(System::A.codes()[0], Kernels::detect()), Vec::new());
        for piece in steps.chunks(1 << 13) {
            viterbi.steps.extend_from_slice(piece);
            viterbi.decode(false, &mut out);
        }
        viterbi.decode(true, &mut out);
        out
    };
    let (_, steps, levels) = block(0);
    let [libfec, gsehub] =
        race(BITS, [&mut || _ = black_box(theirs(&levels)), &mut || _ = black_box(ours(&steps))]);
    let [own, other] = (0..BLOCKS).map(block).fold([0; 2], |[own, other], (data, steps, levels)| {
        let errors =
            |decoded: Vec<u8>| decoded.iter().zip(&data).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>();
        [own + errors(ours(&steps)), other + errors(theirs(&levels))]
    });
    println!(
        "Viterbi at 2.5 dB: {:.0} Mbit/s, libfec {:.1}; {} times as fast; {own} errors in {BLOCKS} Mibit, libfec {other}",
        1e3 / gsehub.median(),
        1e3 / libfec.median(),
        libfec.over(&gsehub)
    );
}

fn reed_solomon(errors: usize) {
    let (code, mut sent) = (ReedSolomon::new(204, 0, Kernels::detect()), bytes(2, 204 * 500));
    sent.chunks_mut(204).for_each(|word| code.encode(word));
    let (mut damaged, mut dice) = (sent.clone(), noise(3).map(|number| number as usize));
    for (word, part) in (0..500).flat_map(|word| (0..errors).map(move |part| (word, part))) {
        let roll = dice.next().unwrap_or(0);
        damaged[204 * word + 22 * part + roll % 22] ^= 1 + (roll / 22 % 255) as u8;
    }
    // SAFETY: it takes only numbers.
    let theirs = unsafe { init_rs_char(8, 0x11D, 0, 1, 16, 255 - 204) };
    assert!(!theirs.is_null());
    let [mut own, mut other] = [damaged.clone(), damaged.clone()];
    let [libfec, gsehub] = race(
        500,
        [
            &mut || {
                other.copy_from_slice(&damaged);
                for word in other.chunks_exact_mut(204) {
                    // SAFETY: the code was made for words of 204 bytes, and there are no erasures to read.
                    unsafe { decode_rs_char(theirs, word.as_mut_ptr(), std::ptr::null_mut(), 0) };
                }
            },
            &mut || {
                own.copy_from_slice(&damaged);
                own.chunks_mut(204).for_each(|word| _ = black_box(code.decode(word)));
            },
        ],
    );
    let [own, other] =
        [own, other].map(|words| words.chunks(204).zip(sent.chunks(204)).filter(|(a, b)| a != b).count());
    println!(
        "Reed-Solomon with {errors} errors: {:.0} ns a word, libfec {:.0}; {} times as fast; {own} of 500 not mended, libfec {other}",
        gsehub.median(),
        libfec.median(),
        libfec.over(&gsehub)
    );
}

/// To and from the bytes of cf32. The demodulator is told nothing, and its search counts.
fn system_a(rate: Rate) {
    let (mode, kernels, mut packets) =
        (Mode::new(System::A, rate).expect("it has the rate"), Kernels::detect(), bytes(4, 188 * 2000));
    packets.iter_mut().step_by(188).for_each(|sync| *sync = 0x47);
    let modulate = |each: &mut dyn FnMut(&[Sample])| {
        let (mut modulator, mut left, mut symbols) =
            (Modulator::new(&mode, kernels), packets.chunks(188), Vec::new());
        while modulator
            .next(|_, place| left.next().map(|packet| place.copy_from_slice(packet)).is_some(), &mut symbols)
        {
            each(&symbols);
            symbols.clear();
        }
    };
    let (mut symbols, mut signal, mut written) = (Vec::new(), Vec::new(), Vec::new());
    modulate(&mut |more| symbols.extend_from_slice(more));
    let count = symbols.len();
    Format::Cf32.write(
        &noisy(symbols, 4.5 + 10.0 * mode.bits_per_symbol().log10() + 3.8 * (rate.value() - 0.5), 0),
        1.0,
        &mut signal,
    );
    let timings = race(
        count,
        [
            &mut || {
                modulate(&mut |symbols| {
                    written.clear();
                    Format::Cf32.write(symbols, 1.0, black_box(&mut written));
                })
            },
            &mut || {
                let (mut demodulator, mut samples) =
                    (Demodulator::new(Expectation::any(1), kernels), Vec::new());
                for piece in signal.chunks(1 << 16) {
                    samples.clear();
                    Format::Cf32.read(piece, &mut samples);
                    demodulator.push(&samples, |_| ());
                }
                assert!(demodulator.finish(|_| ()).packets >= 2000);
            },
        ],
    );
    let [out, back] = timings.map(|timing| 1e9 / timing.median() / REAL_TIME);
    println!(
        "System A at {rate}, 27.5 Msymbol/s: modulates {out:.1} times as fast as real time, and demodulates {back:.2} times"
    );
}
