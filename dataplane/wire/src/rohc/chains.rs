//! IR and IR-DYN packets, with their static and dynamic chains (sections 5.7.7, 5.10.1, 5.11.1 and 5.12.1).

use super::crc::crc8;
use super::encoding::{Reader, write_variable};
use super::framework::{Cid, IR, IR_DYN, Packet};
use super::header::{
    Control, DONT_FRAGMENT, Header, IPV4, IPV6, IdMode, Profile, RTP_EXTENSION, RTP_PADDING, Template,
};
use super::list::{self, CSRCS, List};
use super::{Compressed, MALFORMED, Result, UNIDIRECTIONAL, UNSUPPORTED, check_mode, flag};
use crate::DropReason;

/// What such a packet says, once it has passed its CRC.
pub struct Chains<'a> {
    /// Its lists are not yet those below.
    pub header: Template,
    pub dynamic: Option<Dynamic<'a>>,
    pub payload: &'a [u8],
}

pub struct Dynamic<'a> {
    pub sn: u32,
    pub ids: [IdMode; 2],
    pub ts_stride: Option<u32>,
    pub time_stride: Option<u32>,
    pub lists: [Option<List<'a>>; 3],
}

pub fn read_ir<'a>(packet: &Packet<'a>) -> Result<Chains<'a>> {
    let mut rest = packet.body;
    let (profile, crc) = (Profile::parse(rest.byte()?)?, rest.byte()?);
    if profile == Profile::Uncompressed {
        let is_sound = crc8(&[&packet.whole[..packet.whole.len() - rest.len() - 1]]) == crc;
        let chains = Chains { header: Template::EMPTY, dynamic: None, payload: rest };
        return is_sound.then_some(chains).ok_or(DropReason::CompressionCrc);
    }
    let header = read_static(&mut rest, profile)?;
    read_rest(packet, header, packet.kind != IR, rest)
}

/// It may take a context from RTP down to UDP.
pub fn read_ir_dyn<'a>(packet: &Packet<'a>, mut header: Template) -> Result<Chains<'a>> {
    let mut rest = packet.body;
    let (profile, _crc) = (Profile::parse(rest.byte()?)?, rest.byte()?);
    if profile != header.shape.profile {
        header.reshape(profile).ok().filter(|()| profile == Profile::Udp).ok_or(MALFORMED)?;
    }
    read_rest(packet, header, true, rest)
}

fn read_rest<'a>(
    packet: &Packet<'a>,
    mut header: Template,
    has_dynamic: bool,
    mut rest: &'a [u8],
) -> Result<Chains<'a>> {
    let dynamic = has_dynamic.then(|| read_dynamic(&mut rest, &mut header)).transpose()?;
    let (covered, crc_at) =
        (&packet.whole[..packet.whole.len() - rest.len()], packet.whole.len() - packet.body.len() + 1);
    let is_sound = crc8(&[&covered[..crc_at], &[0], &covered[crc_at + 1..]]) == covered[crc_at];
    is_sound.then_some(Chains { header, dynamic, payload: rest }).ok_or(DropReason::CompressionCrc)
}

fn read_static(bytes: &mut &[u8], profile: Profile) -> Result<Template> {
    let (mut header, mut at) = (Template::EMPTY, 0);
    for depth in 1.. {
        let protocol;
        (protocol, at) = match bytes.byte()? {
            0x40..0x50 => {
                let fields = bytes.bytes(9)?;
                (header.bytes[at], header.bytes[at + 9]) = (0x45, fields[0]);
                header.set(at + 12, &fields[1..]);
                (fields[0], at + 20)
            }
            first @ 0x60..0x70 => {
                let fields = bytes.bytes(35)?;
                header.set(at, &[0x60, first & 15, fields[0], fields[1], 0, 0, fields[2]]);
                header.set(at + 8, &fields[3..]);
                (fields[2], at + 40)
            }
            _ => return Err(MALFORMED),
        };
        match protocol {
            IPV4 | IPV6 if depth == 2 => return Err(UNSUPPORTED),
            IPV4 | IPV6 => {}
            _ => break,
        }
    }
    header.set(at, bytes.bytes(4)?);
    if profile == Profile::Rtp {
        header.bytes[at + 8] = 0x80;
        header.set(at + 16, bytes.bytes(4)?);
    }
    header.reshape(profile)?;
    if header.shape.has_lists { Err(MALFORMED) } else { Ok(header) }
}

fn read_dynamic<'a>(bytes: &mut &'a [u8], header: &mut Template) -> Result<Dynamic<'a>> {
    let shape = header.shape;
    let mut dynamic =
        Dynamic { sn: 0, ids: Default::default(), ts_stride: None, time_stride: None, lists: [None; 3] };
    for (index, &ip) in shape.ips().iter().enumerate() {
        header.set_tos(ip, bytes.byte()?);
        header.bytes[ip.ttl_at()] = bytes.byte()?;
        if ip.is_v4 {
            header.set(ip.at(4), bytes.bytes(2)?);
            let flags = bytes.byte()?;
            header.set_flag(ip.at(6), DONT_FRAGMENT, flags & 0x80 != 0);
            let mode = IdMode::of(flags & 0x40 != 0, flags & 0x20 != 0);
            dynamic.ids[index] = if flags & 0x50 == 0x10 { IdMode::Constant } else { mode };
        }
        dynamic.lists[index] = Some(List::read(bytes, index)?);
    }
    if shape.profile == Profile::Esp {
        header.set(shape.transport(4), bytes.bytes(4)?);
    } else {
        header.set(shape.transport(6), bytes.bytes(2)?);
    }
    if shape.profile == Profile::Rtp {
        let first = bytes.byte()?;
        header.set(shape.rtp(1), bytes.bytes(7)?);
        dynamic.lists[CSRCS] = Some(List::read(bytes, CSRCS)?);
        let flags = bytes.byte_if(first & 0x10 != 0)?.unwrap_or(0);
        check_mode(flags >> 2)?;
        header.set_flag(shape.rtp(0), RTP_PADDING, first & RTP_PADDING != 0);
        header.set_flag(shape.rtp(0), RTP_EXTENSION, flags & RTP_EXTENSION != 0);
        (dynamic.ts_stride, dynamic.time_stride) =
            (bytes.variable_if(flags & 1 != 0)?, bytes.variable_if(flags & 2 != 0)?);
    }
    dynamic.sn = header.sequence().map_or_else(|| bytes.number(2), Ok)?;
    Ok(dynamic)
}

/// What a compressor says in them besides the header.
pub struct Refresh<'a> {
    pub cid: Cid,
    pub has_static: bool,
    pub sn: u32,
    pub control: &'a Control,
    pub generations: [u8; 3],
}

impl Refresh<'_> {
    pub fn write(&self, header: &Header<&[u8]>, out: &mut Compressed) {
        self.cid.write(if self.has_static { IR | 1 } else { IR_DYN }, out);
        out.extend([header.shape.profile as u8, 0]);
        let crc_at = out.len() - 1;
        if self.has_static {
            write_static(header, out);
        }
        self.write_dynamic(header, out);
        out[crc_at] = crc8(&[out]);
    }

    fn write_dynamic(&self, header: &Header<&[u8]>, out: &mut Compressed) {
        let shape = &header.shape;
        for (index, &ip) in shape.ips().iter().enumerate() {
            out.extend([header.tos(ip), header.byte(ip.ttl_at())]);
            if ip.is_v4 {
                let flags = [0x20, 0x00, 0x60, 0x30][self.control.ids[index] as usize];
                out.extend(header.id(ip).to_be_bytes());
                out.push(flag(header.dont_fragment(ip), 7) | flags);
            }
            list::write(header, index, (!ip.list().is_empty()).then_some(self.generations[index]), out);
        }
        if shape.profile == Profile::Esp {
            return out.extend(self.sn.to_be_bytes());
        }
        out.extend(header.udp_checksum().to_be_bytes());
        if shape.profile == Profile::Udp {
            return out.extend((self.sn as u16).to_be_bytes());
        }
        // The stride is always sent, as a CID's last flow may have left its own.
        let first = header.byte(shape.rtp(0));
        out.push(first | 0x10);
        out.extend(header.get(shape.rtp(1)..shape.rtp(8)).iter().copied());
        list::write(header, CSRCS, (first & 15 > 0).then_some(self.generations[CSRCS]), out);
        out.push(first & RTP_EXTENSION | UNIDIRECTIONAL << 2 | 1);
        write_variable(out, self.control.ts_stride);
    }
}

pub fn write_static(header: &Header<impl AsRef<[u8]>>, out: &mut Compressed) {
    let shape = &header.shape;
    for (index, &ip) in shape.ips().iter().enumerate() {
        if ip.is_v4 {
            out.push(0x40);
        } else {
            out.extend([0x60 | header.byte(ip.at(1)) & 15, header.byte(ip.at(2)), header.byte(ip.at(3))]);
        }
        out.push(shape.protocol_after(index));
        out.extend(header.get(ip.addresses()).iter().copied());
    }
    out.extend(header.long(shape.transport(0)).to_be_bytes());
    if shape.profile == Profile::Rtp {
        out.extend(header.long(shape.rtp(8)).to_be_bytes());
    }
}
