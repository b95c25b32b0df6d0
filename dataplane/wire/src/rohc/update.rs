//! Extension 3 (sections 5.7.5 and 5.11.4), which can change any dynamic field.

use super::changes::{Change, Changes};
use super::encoding::{Bits, Reader, write_bits, write_variable};
use super::formats::{Field, Fields};
use super::header::{Control, Header, IdMode, Profile, RTP_EXTENSION, RTP_MARKER, RTP_PADDING, Shape};
use super::list::{self, CSRCS, List};
use super::{Compressed, MALFORMED, Result, UNIDIRECTIONAL, UNSUPPORTED, check_mode, flag};

#[derive(Debug, Clone, Copy, Default)]
pub struct Update<'a> {
    /// They follow those of the base header.
    pub sn: Bits,
    pub ts: Bits,
    pub id: Option<u32>,
    pub outer_id: Option<u32>,
    pub is_unscaled: bool,
    /// As [`Shape::ips`].
    pub ips: [Option<IpUpdate>; 2],
    pub rtp: Option<RtpUpdate>,
    pub lists: [Option<List<'a>>; 3],
}

#[derive(Debug, Clone, Copy)]
pub struct IpUpdate {
    pub tos: Option<u8>,
    pub ttl: Option<u8>,
    pub dont_fragment: bool,
    pub id_mode: IdMode,
    /// Of AH and of GRE.
    pub sequences: [Bits; 2],
}

#[derive(Debug, Clone, Copy)]
pub struct RtpUpdate {
    /// With the padding bit above it.
    pub payload_type: Option<u8>,
    pub has_marker: bool,
    pub has_extension: bool,
    pub ts_stride: Option<u32>,
    pub time_stride: Option<u32>,
}

impl<'a> Update<'a> {
    /// `first` has been taken from `bytes` already.
    pub fn read(first: u8, bytes: &mut &'a [u8], shape: &Shape) -> Result<Self> {
        let (is_rtp, is_set) = (shape.profile == Profile::Rtp, |place: u8| first >> place & 1 != 0);
        let inner = bytes.byte_if(is_set(1))?;
        let outer =
            bytes.byte_if(if is_rtp { inner.is_some_and(|flags| flags & 1 != 0) } else { is_set(0) })?;
        if outer.is_some() && shape.inner() == 0 {
            return Err(MALFORMED);
        }
        check_mode(if is_rtp { UNIDIRECTIONAL } else { first >> 3 })?;
        let mut update = Self { is_unscaled: is_rtp && !is_set(3), ..Self::default() };
        if let Some(sn) = bytes.byte_if(is_set(5))? {
            update.sn.append(sn.into(), 8);
        }
        if is_rtp && is_set(4) {
            update.ts = bytes.variable()?;
        }
        inner.map_or(Ok(()), |flags| update.read_ip(flags, shape.inner(), bytes))?;
        update.id = is_set(2).then(|| bytes.number(2)).transpose()?;
        if let Some(flags) = outer {
            update.read_ip(flags, 0, bytes)?;
            update.outer_id = (flags & 1 != 0).then(|| bytes.number(2)).transpose()?;
        }
        if let Some(flags) = bytes.byte_if(is_rtp && is_set(0))? {
            check_mode(flags >> 6)?;
            let payload_type = bytes.byte_if(flags & 0x20 != 0)?;
            update.lists[CSRCS] = (flags & 4 != 0).then(|| List::read(bytes, CSRCS)).transpose()?;
            update.rtp = Some(RtpUpdate {
                payload_type,
                has_marker: flags & 0x10 != 0,
                has_extension: flags & 8 != 0,
                ts_stride: bytes.variable_if(flags & 2 != 0)?,
                time_stride: bytes.variable_if(flags & 1 != 0)?,
            });
        }
        Ok(update)
    }

    fn read_ip(&mut self, flags: u8, index: usize, bytes: &mut &'a [u8]) -> Result<()> {
        let (tos, ttl) = (bytes.byte_if(flags & 0x80 != 0)?, bytes.byte_if(flags & 0x40 != 0)?);
        // The protocol follows from the list.
        bytes.byte_if(flags & 0x10 != 0)?;
        let of_list = bytes.byte_if(flags & 8 != 0)?.unwrap_or(0);
        if of_list & 0x20 != 0 {
            return Err(UNSUPPORTED);
        }
        let mut sequences = [Bits::default(); 2];
        for (sequence, place) in sequences.iter_mut().zip([6, 4]) {
            let Some(first) = bytes.byte_if(of_list >> place & 1 != 0)? else { continue };
            sequence.append(first.into(), 7);
            if first & 0x80 != 0 {
                sequence.append(bytes.number(3)?, 24);
            }
        }
        self.lists[index] = (of_list & 0x80 != 0).then(|| List::read(bytes, index)).transpose()?;
        let id_mode = IdMode::of(flags & 2 != 0, flags & 4 != 0);
        self.ips[index] = Some(IpUpdate { tos, ttl, dont_fragment: flags & 0x20 != 0, id_mode, sequences });
        Ok(())
    }

    /// `control` with its new flags, which decide what the base header is.
    pub fn id_modes(&self, mut control: Control) -> Control {
        for (mode, update) in control.ids.iter_mut().zip(self.ips) {
            // It has no flag for a constant ID.
            let new = update
                .map(|update| update.id_mode)
                .filter(|&new| *mode != IdMode::Constant || new == IdMode::Random);
            *mode = new.unwrap_or(*mode);
        }
        control
    }

    /// Adds its bits to those of the base header.
    pub fn extend(&self, fields: &mut Fields) -> Result<()> {
        fields[Field::Sn].append(self.sn.value, self.sn.count);
        fields[Field::Ts].append(self.ts.value, self.ts.count);
        self.id.into_iter().for_each(|id| fields[Field::Id].append(id, 16));
        self.outer_id.into_iter().for_each(|id| fields[Field::OuterId].append(id, 16));
        let marker = &mut fields[Field::Marker];
        match self.rtp.map(|rtp| u32::from(rtp.has_marker)) {
            Some(value) if marker.count == 0 => marker.append(value, 1),
            Some(value) if marker.value != value => return Err(MALFORMED),
            _ => {}
        }
        if self.is_unscaled && fields[Field::Ts].count == 0 { Err(MALFORMED) } else { Ok(()) }
    }
}

/// What a compressor says in one.
pub struct Announcement<'a> {
    pub header: &'a Header<&'a [u8]>,
    pub control: &'a Control,
    pub changes: Changes,
    pub generations: [u8; 3],
    pub is_unscaled: bool,
}

impl Announcement<'_> {
    /// `fields` holds the bits that the base header had no room for.
    pub fn write(&self, fields: &mut Fields, out: &mut Compressed) {
        let (shape, has) = (&self.header.shape, |field: Field| fields[field].count > 0);
        let is_rtp = shape.profile == Profile::Rtp;
        let has_outer = shape.inner() > 0 && (self.changes.of_ip(0) || has(Field::OuterId));
        let has_inner = self.changes.of_ip(shape.inner()) || (is_rtp && has_outer);
        let has_rtp = self.changes.of_rtp();
        let by_profile = match is_rtp {
            true => flag(has(Field::Ts), 4) | flag(!self.is_unscaled, 3) | flag(has_rtp, 0),
            false => UNIDIRECTIONAL << 3 | flag(has_outer, 0),
        };
        out.push(0xC0 | flag(has(Field::Sn), 5) | flag(has(Field::Id), 2) | flag(has_inner, 1) | by_profile);
        out.extend(has_inner.then(|| self.ip_flags(shape.inner()) | flag(is_rtp && has_outer, 0)));
        out.extend(has_outer.then(|| self.ip_flags(0) | flag(has(Field::OuterId), 0)));
        out.extend(has(Field::Sn).then_some(fields[Field::Sn].value as u8));
        if has(Field::Ts) {
            write_bits(out, fields[Field::Ts].value, fields[Field::Ts].count);
        }
        for (index, is_present, id) in [(shape.inner(), has_inner, Field::Id), (0, has_outer, Field::OuterId)]
        {
            if is_present {
                self.write_ip(index, out);
            }
            out.extend(has(id).then(|| (fields[id].value as u16).to_be_bytes()).into_iter().flatten());
        }
        if has_rtp {
            self.write_rtp(out);
        }
    }

    fn ip_flags(&self, index: usize) -> u8 {
        let (ip, mode) = (self.header.shape.ips()[index], self.control.ids[index]);
        flag(self.changes.has(Change::Tos(index)), 7)
            | flag(self.changes.has(Change::Ttl(index)), 6)
            | flag(self.header.dont_fragment(ip), 5)
            | flag(self.changes.has(Change::List(index)), 3)
            | flag(ip.is_v4 && mode != IdMode::Swapped, 2)
            | flag(ip.is_v4 && mode == IdMode::Random, 1)
    }

    fn write_ip(&self, index: usize, out: &mut Compressed) {
        let ip = self.header.shape.ips()[index];
        out.extend(self.changes.has(Change::Tos(index)).then(|| self.header.tos(ip)));
        out.extend(self.changes.has(Change::Ttl(index)).then(|| self.header.byte(ip.ttl_at())));
        if self.changes.has(Change::List(index)) {
            out.push(0x80);
            list::write(self.header, index, Some(self.generations[index]), out);
        }
    }

    fn write_rtp(&self, out: &mut Compressed) {
        let [first, second] = self.header.word(self.header.shape.rtp(0)).to_be_bytes();
        let (has_list, has_stride) =
            (self.changes.has(Change::List(CSRCS)), self.changes.has(Change::Stride));
        // Without the payload type, the padding bit would be taken for zero.
        let has_type = self.changes.has(Change::PayloadType) || first & RTP_PADDING != 0;
        let values = flag(second & RTP_MARKER != 0, 4) | flag(first & RTP_EXTENSION != 0, 3);
        out.push(UNIDIRECTIONAL << 6 | flag(has_type, 5) | values | flag(has_list, 2) | flag(has_stride, 1));
        out.extend(has_type.then_some(flag(first & RTP_PADDING != 0, 7) | second & !RTP_MARKER));
        if has_list {
            list::write(self.header, CSRCS, Some(self.generations[CSRCS]), out);
        }
        if has_stride {
            write_variable(out, self.control.ts_stride);
        }
    }
}
