//! A transport stream in RTP (RFC 3550, RFC 2250).

pub const HEADER_LEN: usize = 12;
const VERSION_2: u8 = 0x80;
const MP2T: u8 = 33;

/// What follows the header, its CSRCs and its extension, without padding.
pub fn payload(datagram: &[u8]) -> Option<&[u8]> {
    let flags = *datagram.first().filter(|&&flags| flags & 0xC0 == VERSION_2)?;
    let mut payload = datagram.get(HEADER_LEN + 4 * usize::from(flags & 0x0F)..)?;
    if flags & 0x10 != 0 {
        let (&[_, _, high, low], rest) = payload.split_first_chunk()?;
        payload = rest.get(4 * usize::from(u16::from_be_bytes([high, low]))..)?;
    }
    let padding = if flags & 0x20 != 0 { *payload.last()? } else { 0 };
    payload.get(..payload.len().checked_sub(padding.into())?)
}

/// Numbers and stamps the datagrams of one stream.
#[derive(Debug, Clone, Copy)]
pub struct Stamper {
    source: u32,
    sequence: u16,
}

impl Stamper {
    pub const fn new(source: u32) -> Self {
        Self { source, sequence: 0 }
    }

    /// For a datagram whose first byte is due at `nanoseconds`.
    pub fn next_header(&mut self, nanoseconds: u64) -> [u8; HEADER_LEN] {
        let first = u32::from_be_bytes([VERSION_2, MP2T, 0, 0]) | u32::from(self.sequence);
        let ticks = (u128::from(nanoseconds) * 9 / 100_000) as u32;
        self.sequence = self.sequence.wrapping_add(1);
        let mut header = [0; HEADER_LEN];
        header.copy_from_slice([first, ticks, self.source].map(u32::to_be_bytes).as_flattened());
        header
    }
}
