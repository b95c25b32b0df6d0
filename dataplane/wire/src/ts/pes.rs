//! The start of a PES packet (H.222.0 clause 2.4.3.6).

pub const CLOCK_HZ: u64 = 90_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub stream_id: u8,
    /// In ticks of [`CLOCK_HZ`], as is the next.
    pub pts: Option<u64>,
    pub dts: Option<u64>,
}

impl Header {
    /// `payload` is that of a packet which starts a unit. No section or SNDU can start as a PES packet does.
    #[inline]
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let [0, 0, 1, stream_id, ref rest @ ..] = *payload else { return None };
        let (flags, fields) = match *rest {
            // Maps, padding, private stream 2, conditional access and the like have no optional header.
            _ if matches!(stream_id, 0xBC | 0xBE | 0xBF | 0xF0..=0xF2 | 0xF8 | 0xFF) => (0, rest),
            [_, _, 0x80..=0xBF, flags, _, ref fields @ ..] => (flags >> 6, fields),
            _ => (0, rest),
        };
        let stamp = |index: usize| {
            let [a, b, c, d, e] = fields.as_chunks::<5>().0.get(index)?.map(u64::from);
            Some((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1)
        };
        Some(Self { stream_id, pts: stamp(0).filter(|_| flags >= 2), dts: stamp(1).filter(|_| flags == 3) })
    }
}
