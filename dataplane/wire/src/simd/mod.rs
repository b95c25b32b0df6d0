//! The vector kernels, and the choice among them at run time.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod headers;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use crate::crc::crc32_by_table;
use crate::net::checksum;

/// Proof that this processor can run one set of kernels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Simd(Path);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Path {
    Portable,
    #[cfg(target_arch = "x86_64")]
    X86(x86::Width),
}

impl Simd {
    pub const PORTABLE: Self = Self(Path::Portable);

    /// The fastest path of this processor, unless `GSEHUB_SIMD` names another that it has.
    pub fn detect() -> Self {
        static CHOSEN: LazyLock<Simd> = LazyLock::new(|| {
            let available = Simd::available();
            let wanted = std::env::var("GSEHUB_SIMD").unwrap_or_default();
            let named = available.iter().find(|simd| simd.name().eq_ignore_ascii_case(&wanted));
            named.or(available.last()).copied().unwrap_or(Simd::PORTABLE)
        });
        *CHOSEN
    }

    /// Every path that this processor can run, slowest first.
    pub fn available() -> Vec<Self> {
        let paths = std::iter::once(Path::Portable);
        #[cfg(target_arch = "x86_64")]
        let paths = paths.chain(x86::Width::detect().map(Path::X86));
        paths.map(Self).collect()
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Path::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Path::X86(width) => width.name(),
        }
    }

    /// Copies a payload. `target` has the length of `source`.
    #[inline(always)]
    pub fn copy(self, target: &mut [u8], source: &[u8]) {
        assert_eq!(target.len(), source.len());
        match (source.len(), self.0) {
            // A call would cost as much as these copies do.
            (32..=64, _) => copy_ends::<32>(target, source),
            (16..32, _) => copy_ends::<16>(target, source),
            #[cfg(target_arch = "x86_64")]
            (65.., Path::X86(width)) => width.copy(target, source),
            _ => target.copy_from_slice(source),
        }
    }

    /// Of up to 32 Ethernet frames, sets a bit for each that is untagged and holds an IPv4 header
    /// without options whose checksum is right.
    #[inline]
    pub fn verify_ipv4_headers(self, frames: &[impl AsRef<[u8]>]) -> u32 {
        assert!(frames.len() <= 32);
        let (verified, done) = match self.0 {
            Path::Portable => (0, 0),
            #[cfg(target_arch = "x86_64")]
            Path::X86(width) => width.verify_ipv4_headers(frames),
        };
        let is_right = |frame: &[u8]| checksum::of(ipv4_header(frame)) == 0;
        (done..frames.len())
            .fold(verified, |bits, index| bits | u32::from(is_right(frames[index].as_ref())) << index)
    }

    /// The Internet checksum's.
    #[inline]
    pub fn sum(self, sum: checksum::Sum, bytes: &[u8]) -> checksum::Sum {
        match self.0 {
            Path::Portable => sum.with(bytes),
            #[cfg(target_arch = "x86_64")]
            Path::X86(width) => width.sum(sum, bytes),
        }
    }

    #[inline]
    pub(crate) fn crc32(self, state: u32, bytes: &[u8]) -> u32 {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Path::X86(width) if bytes.len() >= x86::BLOCK => width.crc32(state, bytes),
            _ => crc32_by_table(state, bytes),
        }
    }

    #[inline]
    pub(crate) fn copy_crc32(self, state: u32, target: &mut [u8], source: &[u8]) -> u32 {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Path::X86(width) if source.len() >= x86::BLOCK => width.copy_crc32(state, target, source),
            _ => {
                target.copy_from_slice(source);
                crc32_by_table(state, source)
            }
        }
    }
}

/// Names the path and the instructions behind it, for `--version` and the log.
impl std::fmt::Display for Simd {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let instructions = match self.0 {
            Path::Portable => "CRC by table",
            #[cfg(target_arch = "x86_64")]
            Path::X86(width) => width.instructions(),
        };
        write!(formatter, "{} ({instructions})", self.name())
    }
}

/// For any other kind of frame it gives zeros, whose checksum is wrong.
#[inline(always)]
fn ipv4_header(frame: &[u8]) -> &[u8; 20] {
    match frame.first_chunk::<34>() {
        Some([_, _, _, _, _, _, _, _, _, _, _, _, 0x08, 0x00, header @ ..]) if header[0] == 0x45 => header,
        _ => &[0; 20],
    }
}

/// Copies `N` to `2 * N` bytes as two moves that may overlap.
#[inline(always)]
fn copy_ends<const N: usize>(target: &mut [u8], source: &[u8]) {
    let tail = source.len() - N;
    target[..N].copy_from_slice(&source[..N]);
    target[tail..][..N].copy_from_slice(&source[tail..][..N]);
}

/// Starts to bring the cache line of `value` near, and does not wait for it.
#[inline(always)]
pub fn prefetch<T: ?Sized>(_value: &T) {
    // SAFETY: every x86-64 processor has the instruction, and it changes nothing that a program can see.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
            std::ptr::from_ref(_value).cast(),
        );
    }
}
