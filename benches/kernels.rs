//! Each SIMD path's kernels, beside what would be used in their place.

use std::hint::black_box;

use crc_fast::CrcAlgorithm::Crc32Mpeg2;
use gsehub_benches::{noise, processor, race};
use gsehub_wire::Simd;
use gsehub_wire::crc::Crc32;

const PIECES: usize = 64;

fn main() {
    println!("{}\nns a call; ratios are medians of alternating rounds, with their quartiles\n", processor());
    println!("| path | bytes | copy | over memcpy | copy with CRC | over memcpy and crc-fast |");
    println!("|---|---|---|---|---|---|");
    for (simd, len) in Simd::available().into_iter().flat_map(|simd| [46, 576, 1500].map(|len| (simd, len))) {
        let source: Vec<u8> = noise(1).map(|number| number as u8).take(PIECES * len).collect();
        let [memcpy, copy, apart, fused] = race(
            PIECES,
            [
                &mut piecewise(&source, |target, source| target.copy_from_slice(source)),
                &mut piecewise(&source, |target, source| simd.copy(target, source)),
                &mut piecewise(&source, |target, source| {
                    target.copy_from_slice(source);
                    crc_fast::checksum(Crc32Mpeg2, source)
                }),
                &mut piecewise(&source, |target, source| Crc32::START.update_copying(simd, target, source)),
            ],
        );
        println!(
            "| {} | {len} | {:.1} | {} | {:.1} | {} |",
            simd.name(),
            copy.median(),
            copy.over(&memcpy),
            fused.median(),
            fused.over(&apart)
        );
    }
}

fn piecewise<T>(source: &[u8], kernel: impl Fn(&mut [u8], &[u8]) -> T) -> impl FnMut() {
    // Out of step with the source, as a packet is with its place in a frame.
    let mut target = vec![0; source.len() + 10];
    move || {
        let len = black_box(source.len() / PIECES);
        for (target, source) in
            black_box(&mut target[10..]).chunks_exact_mut(len).zip(source.chunks_exact(len))
        {
            black_box(kernel(target, source));
        }
    }
}
