//! From a compressed header and a context to the original header (section 5.3.2.2.2).

use super::Result;
use super::encoding::{Bits, Interval, Reader};
use super::formats::{Field, Fields, Format, UO_0};
use super::framework::Packet;
use super::header::{
    AH, Control, DONT_FRAGMENT, GRE, IdMode, Profile, RTP_EXTENSION, RTP_MARKER, RTP_PADDING, Shape, Template,
};
use super::list::Tables;
use super::update::Update;

/// What a packet that passes its check leaves in the context.
#[derive(Debug, Clone, Copy)]
#[repr(C)]
pub struct State {
    pub sn: u32,
    pub control: Control,
    pub header: Template,
}

/// A packet of type 0, 1 or 2.
#[derive(Clone, Copy)]
pub struct Parsed<'a> {
    pub fields: Fields,
    pub update: Option<Update<'a>>,
    /// The fields that are sent as they are, and the payload.
    pub tail: &'a [u8],
}

impl<'a> Parsed<'a> {
    #[inline(always)]
    pub fn shortest(packet: &Packet<'a>) -> Result<Self> {
        let (mut fields, mut tail) = (Fields::default(), packet.body);
        UO_0.read(packet.kind, &mut tail, &mut fields)?;
        Ok(Self { fields, update: None, tail })
    }

    pub fn any(packet: &Packet<'a>, shape: &Shape, control: &Control) -> Result<Self> {
        let read_base = |control: &Control| {
            let base = Format::of(packet, shape.profile, control.id_holder(shape).is_some());
            let (mut fields, mut tail) = (Fields::default(), packet.body);
            base.read(packet.kind, &mut tail, &mut fields).map(|()| (base, fields, tail))
        };
        let (base, mut fields, mut tail) = read_base(control)?;
        let Some(first) = tail.byte_if(fields[Field::More].value != 0)? else {
            return Ok(Self { fields, update: None, tail });
        };
        if let Some(extension) = base.extensions().get(usize::from(first >> 6)) {
            extension.read(first, &mut tail, &mut fields)?;
            return Ok(Self { fields, update: None, tail });
        }
        let update = Update::read(first, &mut tail, shape)?;
        if base.count(Field::Crc) == 7 {
            // RFC 4815, 8.3.
            (_, fields, _) = read_base(&update.id_modes(*control))?;
        }
        update.extend(&mut fields)?;
        Ok(Self { fields, update: Some(update), tail })
    }

    /// The update without what holds for this packet alone, if there is any such.
    pub fn lasting(&self) -> Option<Update<'a>> {
        let mut update = self.update?;
        if self.fields[Field::Crc].count == 3 {
            // RFC 4815, 6.2.
            return Some(Update { is_unscaled: update.is_unscaled, ..Update::default() });
        }
        let passing = update.lists.iter_mut().filter_map(|list| list.take_if(|list| !list.is_lasting()));
        (passing.count() > 0).then_some(update)
    }
}

impl State {
    /// Moves on to the packet with this sequence number, `elapsed` nanoseconds after the last.
    /// Says which AH and GRE headers came whole.
    #[inline(always)]
    pub fn advance(
        &mut self,
        sn: u32,
        elapsed: u64,
        fields: &Fields,
        update: Option<&Update<'_>>,
        tables: &Tables,
    ) -> Result<[[bool; 2]; 2]> {
        let (old_sn, distance) = (self.sn, self.header.shape.profile.distance(self.sn, sn));
        let ts = self.timestamp(
            fields[Field::Ts],
            distance,
            elapsed,
            update.is_some_and(|update| update.is_unscaled),
        );
        if self.header.shape.has_lists {
            self.header.advance_lists(distance);
        }
        let came_whole = update.map_or(Ok([[false; 2]; 2]), |update| self.apply(update, tables))?;

        let (shape, header) = (self.header.shape, &mut self.header);
        let holder = self.control.id_holder(&shape);
        for (index, &ip) in shape.ips().iter().enumerate().filter(|(_, ip)| ip.is_v4) {
            let mode @ (IdMode::Sequential | IdMode::Swapped) = self.control.ids[index] else { continue };
            let is_outer =
                holder != Some(index) || (index < shape.inner() && fields[Field::OuterId].count > 0);
            let bits = fields[if is_outer { Field::OuterId } else { Field::Id }];
            let offset =
                Interval::Offset.decode(bits, u32::from(mode.ordered(header.id(ip))).wrapping_sub(old_sn));
            header.set(ip.at(4), &mode.ordered(offset.wrapping_add(sn) as u16).to_be_bytes());
        }
        match shape.profile {
            Profile::Rtp => {
                header.set_flag(shape.rtp(1), RTP_MARKER, fields[Field::Marker].value != 0);
                header.set(shape.rtp(2), &(sn as u16).to_be_bytes());
                header.set(shape.rtp(4), &ts.to_be_bytes());
            }
            Profile::Esp => header.set(shape.transport(4), &sn.to_be_bytes()),
            _ => {}
        }
        self.sn = sn;
        Ok(came_whole)
    }

    /// Sections 4.5.3 and 4.5.4.
    #[inline(always)]
    fn timestamp(&self, bits: Bits, distance: i32, elapsed: u64, is_unscaled: bool) -> u32 {
        let (last, Control { ts_stride, time_stride, .. }) = (self.header.timestamp(), self.control);
        if bits.count == 0 {
            return last.wrapping_add(ts_stride.wrapping_mul(distance as u32));
        }
        let unit = if is_unscaled { 1 } else { ts_stride.max(1) };
        let scaled = match elapsed.checked_div(u64::from(time_stride) * 1_000_000) {
            Some(steps) if !is_unscaled => {
                Interval::Timed.decode(bits, (last / unit).wrapping_add(steps as u32))
            }
            _ => Interval::Timestamp.decode(bits, last / unit),
        };
        scaled.wrapping_mul(unit).wrapping_add(last % unit)
    }

    #[inline(never)]
    fn apply(&mut self, update: &Update<'_>, tables: &Tables) -> Result<[[bool; 2]; 2]> {
        let (header, mut came_whole) = (&mut self.header, [[false; 2]; 3]);
        self.control = update.id_modes(self.control);
        for (index, list) in update.lists.iter().enumerate() {
            came_whole[index] = list.map_or(Ok([false; 2]), |list| list.apply(index, header, tables))?;
        }
        let shape = header.shape;
        for (&ip, new) in shape.ips().iter().zip(update.ips).filter_map(|(ip, new)| Some((ip, new?))) {
            new.tos.into_iter().for_each(|tos| header.set_tos(ip, tos));
            new.ttl.into_iter().for_each(|ttl| header.bytes[ip.ttl_at()] = ttl);
            if ip.is_v4 {
                header.set_flag(ip.at(6), DONT_FRAGMENT, new.dont_fragment);
            }
            for item in header.items(ip) {
                let (Some(at), bits) = (item.sequence_at, new.sequences[usize::from(item.protocol == GRE)])
                else {
                    continue;
                };
                // They take the place of the lowest bits, with no interval (RFC 4815, 8.9).
                header.set(at, &bits.from(header.long(at) >> bits.count << bits.count).to_be_bytes());
            }
        }
        if let Some(new) = update.rtp {
            header.set_flag(shape.rtp(0), RTP_PADDING, new.payload_type.is_some_and(|byte| byte & 0x80 != 0));
            header.set_flag(shape.rtp(0), RTP_EXTENSION, new.has_extension);
            new.payload_type.into_iter().for_each(|byte| header.bytes[shape.rtp(1)] = byte);
            // RFC 4815, 4.6.
            self.control.ts_stride =
                new.ts_stride.filter(|_| update.is_unscaled).unwrap_or(self.control.ts_stride);
            self.control.time_stride = new.time_stride.unwrap_or(self.control.time_stride);
        }
        Ok([came_whole[0], came_whole[1]])
    }

    /// Takes the fields that are sent as they are, and returns the payload.
    #[inline(always)]
    pub fn complete<'a>(&mut self, mut tail: &'a [u8], came_whole: [[bool; 2]; 2]) -> Result<&'a [u8]> {
        let (shape, header) = (self.header.shape, &mut self.header);
        for (index, &ip) in shape.ips().iter().enumerate() {
            if ip.is_v4 && self.control.ids[index] == IdMode::Random {
                header.set(ip.at(4), &tail.bytes(2)?[..2]);
            }
            if shape.has_lists {
                let items = header.items(ip).into_iter();
                for item in items.filter(|item| !came_whole[index][usize::from(item.protocol != AH)]) {
                    header.set(item.irregular.start, tail.bytes(item.irregular.len())?);
                }
            }
        }
        if self.control.has_checksum {
            header.set(shape.transport(6), &tail.bytes(2)?[..2]);
        }
        header.seal(tail.len())?;
        Ok(tail)
    }

    #[inline(always)]
    pub fn copy_from(&mut self, other: &Self) {
        (self.sn, self.control) = (other.sn, other.control);
        self.header.copy_from(&other.header);
    }
}
