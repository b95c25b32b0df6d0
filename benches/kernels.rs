//! Each SIMD path's kernels, beside what would be used in their place.

use std::hint::black_box;

use crc_fast::CrcAlgorithm::Crc32Mpeg2;
use gsehub_benches::{noise, processor, race};
use gsehub_wire::Simd;
use gsehub_wire::crc::Crc32;
use gsehub_wire::net::ip;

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
    headers();
}

/// A burst of frames, spaced as packet buffers are.
fn headers() {
    let mut buffers = vec![[0; 2368]; 32];
    for (id, buffer) in (0..).zip(&mut buffers) {
        buffer[12] = 0x08;
        let (source, destination) = ([192, 0, 2, 2].into(), [10, 0, 0, 1].into());
        ip::Header { source, destination, protocol: ip::UDP, ttl: 64, id }.write(&mut buffer[14..60]);
    }
    let frames: Vec<&[u8]> = buffers.iter().map(|buffer| &buffer[..60]).collect();
    let verify = |simd: Simd| {
        (0..PIECES).for_each(|_| assert_eq!(simd.verify_ipv4_headers(black_box(&frames)), u32::MAX))
    };
    let [singly, by_burst] =
        race(PIECES * frames.len(), [&mut || verify(Simd::PORTABLE), &mut || verify(Simd::detect())]);
    println!(
        "\nIPv4 header checksums: {:.2} ns each by the burst, {} of one by one",
        by_burst.median(),
        by_burst.over(&singly)
    );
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
