//! Our data service: its own tables, and its entries in those of a multiplex that it joins.
//!
//! A vector that has room for the longest section is written without allocating.

use ipnet::IpNet;

use super::{
    BROADCAST_INT, BROADCAST_MPE, LINKAGE_INT, MAX_LEN, MAX_PRIVATE_LEN, Section, ULE_FORMAT, ULE_STREAM,
    table, tag,
};
use crate::Simd;
use crate::modcod::Standard;
use crate::ts::{Encapsulation, Format, Pid};

const DATA_SERVICE: u8 = 0x0C;
const PRIVATE_SECTIONS: u8 = 0x05;
const DSM_CC_SECTIONS: u8 = 0x0D;
/// Six bytes of address, multicast mapped as on Ethernet, no alignment, and one section a datagram.
const SELECTOR: [u8; 2] = [0xD7, 0x01];
/// The action_type of an INT that locates streams.
const LOCATION: u8 = 1;
const LANGUAGE: &[u8] = b"eng";
const RESERVED: u16 = 0xF000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Table {
    Pat,
    Pmt,
    Sdt,
    Nit,
    Int,
}

impl Table {
    pub const ALL: [Self; 5] = [Self::Pat, Self::Pmt, Self::Sdt, Self::Nit, Self::Int];

    pub fn id(self) -> u8 {
        [table::PAT, table::PMT, table::SDT, table::NIT, table::INT][self as usize]
    }

    /// Of one section.
    pub fn longest(self) -> usize {
        if self == Self::Int { MAX_PRIVATE_LEN } else { MAX_LEN }
    }
}

/// A PID of IP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Component {
    pub pid: Pid,
    pub format: Format,
    /// Of the receiver's transport buffer, in bits a second.
    pub leak_rate: Option<u64>,
    /// The destinations that the INT leads here. With none, it leads all.
    pub targets: Vec<IpNet>,
}

/// A GSE stream of the same carrier.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GenericStream {
    pub standard: Standard,
    pub isi: u8,
    pub targets: Vec<IpNet>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Service {
    pub id: u16,
    /// Each of at most [`Self::MAX_NAME_LEN`] bytes.
    pub name: String,
    pub provider: String,
    pub transport_stream_id: u16,
    pub network_id: u16,
    pub original_network_id: u16,
    /// Of 24 bits.
    pub platform_id: u32,
    /// The PCR and the INT take the next two.
    pub pmt_pid: Pid,
    pub has_pcr: bool,
    pub components: Vec<Component>,
    pub generic_streams: Vec<GenericStream>,
}

impl Default for Service {
    /// With no components, and numbers from the ranges that DVB leaves to private use.
    fn default() -> Self {
        Self {
            id: 4000,
            name: "IP data".into(),
            provider: "gsehub".into(),
            transport_stream_id: 1,
            network_id: 0xFF01,
            original_network_id: 0xFF01,
            platform_id: 0xFF_F001,
            pmt_pid: Pid::new(4000),
            has_pcr: false,
            components: Vec::new(),
            generic_streams: Vec::new(),
        }
    }
}

impl Service {
    pub const MAX_NAME_LEN: usize = 64;
    /// With so many, the PMT and the SDT still fit one section each.
    pub const MAX_COMPONENTS: usize = 32;
    pub const FIRST_DATA_PID: Pid = Pid::new(1001);

    pub fn pid_of(&self, table: Table) -> Pid {
        match table {
            Table::Pat => Pid::PAT,
            Table::Pmt => self.pmt_pid,
            Table::Sdt => Pid::SDT,
            Table::Nit => Pid::NIT,
            Table::Int => Pid::new(self.pmt_pid.get() + 2),
        }
    }

    pub fn pcr_pid(&self) -> Pid {
        Pid::new(self.pmt_pid.get() + 1)
    }

    /// Those that no other service may use.
    pub fn pids(&self) -> impl Iterator<Item = Pid> + Clone {
        let own = [self.pmt_pid, self.pcr_pid(), self.pid_of(Table::Int)];
        own.into_iter().chain(self.components.iter().map(|component| component.pid))
    }

    /// Writes the only section of a table. It is for the caller to keep the INT within its limit.
    pub fn write(&self, simd: Simd, table: Table, version: u8, out: &mut Vec<u8>) {
        let [_, a, b, c] = self.platform_id.to_be_bytes();
        let id = match table {
            Table::Pat | Table::Sdt => self.transport_stream_id,
            Table::Pmt => self.id,
            Table::Nit => self.network_id,
            Table::Int => u16::from_be_bytes([LOCATION, a ^ b ^ c]),
        };
        let section = Section {
            table_id: table.id(),
            id,
            version,
            is_current: true,
            number: 0,
            last_number: 0,
            body: &[],
        };
        section.write(simd, out, |out| match table {
            Table::Pat => {
                words(out, [0, 0xE000 | Pid::NIT.get()]);
                self.programme(out);
            }
            Table::Pmt => self.pmt(out, version),
            Table::Sdt => self.sdt(out),
            Table::Nit => self.nit(out),
            Table::Int => self.int(out),
        });
    }

    /// Writes a section of another's PAT, SDT or NIT with our entry added. Given no body, it holds only that.
    pub fn write_amended(&self, simd: Simd, theirs: Section<'_>, out: &mut Vec<u8>) {
        let head = Section { body: &[], ..theirs };
        match (theirs.table_id, theirs.as_nit()) {
            (table::PAT, _) => theirs.write(simd, out, |out| self.programme(out)),
            (table::SDT, _) if theirs.body.is_empty() => theirs.write(simd, out, |out| self.sdt(out)),
            (table::SDT, _) => theirs.write(simd, out, |out| self.description(out)),
            (_, nit) => head.write(simd, out, |out| {
                let descriptors = nit.map(|(descriptors, _)| descriptors.0);
                looped(out, RESERVED, |out| {
                    out.extend_from_slice(descriptors.unwrap_or_default());
                    self.linkage(out);
                });
                out.extend_from_slice(
                    descriptors.map_or(&[0xF0, 0], |first| &theirs.body[2 + first.len()..]),
                );
            }),
        }
    }

    fn programme(&self, out: &mut Vec<u8>) {
        words(out, [self.id, 0xE000 | self.pmt_pid.get()]);
    }

    fn pmt(&self, out: &mut Vec<u8>, int_version: u8) {
        let pcr = if self.has_pcr { self.pcr_pid() } else { Pid::NULL };
        words(out, [0xE000 | pcr.get(), RESERVED]);
        for (component_tag, &Component { pid, format, leak_rate, .. }) in (1..).zip(&self.components) {
            let (stream_type, tag, body) = match format.encapsulation {
                Encapsulation::Ule => (ULE_STREAM, tag::REGISTRATION, &ULE_FORMAT[..]),
                Encapsulation::Mpe => {
                    (DSM_CC_SECTIONS, tag::DATA_BROADCAST_ID, &BROADCAST_MPE.to_be_bytes()[..])
                }
                Encapsulation::Atsc => (DSM_CC_SECTIONS, tag::MULTIPROTOCOL, &SELECTOR[..]),
            };
            stream(out, stream_type, pid, |out| {
                descriptor(out, tag::STREAM_IDENTIFIER, |out| out.push(component_tag));
                descriptor(out, tag, |out| out.extend_from_slice(body));
                if let Some(rate) = leak_rate {
                    let field = 0xC0_0000 | rate.div_ceil(400).min(0x3F_FFFF);
                    descriptor(out, tag::MAXIMUM_BITRATE, |out| out.extend(&field.to_be_bytes()[5..]));
                }
            });
        }
        stream(out, PRIVATE_SECTIONS, self.pid_of(Table::Int), |out| {
            descriptor(out, tag::DATA_BROADCAST_ID, |out| {
                words(out, [BROADCAST_INT]);
                counted(out, |out| {
                    self.platform(out);
                    out.extend([LOCATION, 0xE0 | int_version]);
                });
            });
        });
    }

    fn sdt(&self, out: &mut Vec<u8>) {
        words(out, [self.original_network_id]);
        out.push(0xFF);
        self.description(out);
    }

    fn description(&self, out: &mut Vec<u8>) {
        const NO_EIT: u8 = 0xFC;
        const RUNNING: u16 = 0x8000;
        words(out, [self.id]);
        out.push(NO_EIT);
        looped(out, RUNNING, |out| {
            descriptor(out, tag::SERVICE, |out| {
                out.push(DATA_SERVICE);
                [&self.provider, &self.name].iter().for_each(|name| counted(out, |out| text(out, name)));
            });
            let is_mpe =
                |(_, component): &(u8, &Component)| component.format.encapsulation == Encapsulation::Mpe;
            for (component_tag, _) in (1..).zip(&self.components).filter(is_mpe) {
                descriptor(out, tag::DATA_BROADCAST, |out| {
                    words(out, [BROADCAST_MPE]);
                    out.push(component_tag);
                    counted(out, |out| out.extend(SELECTOR));
                    out.extend_from_slice(LANGUAGE);
                    out.push(0);
                });
            }
        });
    }

    fn nit(&self, out: &mut Vec<u8>) {
        looped(out, RESERVED, |out| {
            descriptor(out, tag::NETWORK_NAME, |out| text(out, &self.provider));
            self.linkage(out);
        });
        looped(out, RESERVED, |out| {
            words(out, [self.transport_stream_id, self.original_network_id]);
            looped(out, RESERVED, |out| {
                descriptor(out, tag::SERVICE_LIST, |out| {
                    words(out, [self.id]);
                    out.push(DATA_SERVICE);
                });
            });
        });
    }

    fn linkage(&self, out: &mut Vec<u8>) {
        descriptor(out, tag::LINKAGE, |out| {
            words(out, [self.transport_stream_id, self.original_network_id, self.id]);
            out.push(LINKAGE_INT);
            counted(out, |out| {
                self.platform(out);
                counted(out, |out| {
                    out.extend_from_slice(LANGUAGE);
                    counted(out, |out| text(out, &self.name));
                });
            });
        });
    }

    fn int(&self, out: &mut Vec<u8>) {
        self.platform(out);
        out.push(0);
        looped(out, RESERVED, |out| {
            for (tag, name) in
                [(tag::int::PLATFORM_NAME, &self.name), (tag::int::PROVIDER_NAME, &self.provider)]
            {
                descriptor(out, tag, |out| {
                    out.extend_from_slice(LANGUAGE);
                    text(out, name);
                });
            }
        });
        for (component_tag, component) in (1..).zip(&self.components) {
            device(out, &component.targets, tag::int::STREAM_LOCATION, |out| {
                words(out, [self.network_id, self.original_network_id, self.transport_stream_id, self.id]);
                out.push(component_tag);
            });
        }
        for GenericStream { standard, isi, targets } in &self.generic_streams {
            device(out, targets, tag::int::GENERIC_STREAM_LOCATION, |out| {
                words(out, [self.network_id]);
                out.push(if *standard == Standard::S2 { 0 } else { 4 });
                words(out, [0, (*isi).into()]);
                // The selector, with no flag set.
                out.push(0);
            });
        }
    }

    fn platform(&self, out: &mut Vec<u8>) {
        out.extend(&self.platform_id.to_be_bytes()[1..]);
    }
}

fn words<const N: usize>(out: &mut Vec<u8>, words: [u16; N]) {
    out.extend_from_slice(words.map(u16::to_be_bytes).as_flattened());
}

/// After a byte of length.
fn counted(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.push(0);
    write(out);
    out[start] = (out.len() - start - 1) as u8;
}

/// After four bits of `flags` and twelve of length.
fn looped(out: &mut Vec<u8>, flags: u16, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    words(out, [0]);
    write(out);
    let length = flags | (out.len() - start - 2) as u16;
    out[start..][..2].copy_from_slice(&length.to_be_bytes());
}

fn descriptor(out: &mut Vec<u8>, tag: u8, write: impl FnOnce(&mut Vec<u8>)) {
    out.push(tag);
    counted(out, write);
}

fn stream(out: &mut Vec<u8>, stream_type: u8, pid: Pid, descriptors: impl FnOnce(&mut Vec<u8>)) {
    out.push(stream_type);
    words(out, [0xE000 | pid.get()]);
    looped(out, RESERVED, descriptors);
}

/// EN 300 468 annex A.
fn text(out: &mut Vec<u8>, text: &str) {
    const UTF_8: u8 = 0x15;
    out.extend(text.bytes().any(|byte| !(b' '..=b'~').contains(&byte)).then_some(UTF_8));
    out.extend_from_slice(text.as_bytes());
}

fn device(out: &mut Vec<u8>, targets: &[IpNet], location: u8, write: impl FnOnce(&mut Vec<u8>)) {
    looped(out, RESERVED, |out| {
        // As many of the longer kind as a descriptor holds.
        for run in
            targets.chunk_by(|a, b| a.addr().is_ipv4() == b.addr().is_ipv4()).flat_map(|run| run.chunks(15))
        {
            let tag = if run[0].addr().is_ipv4() { tag::int::IPV4_SLASH } else { tag::int::IPV6_SLASH };
            descriptor(out, tag, |out| {
                for target in run {
                    match target {
                        IpNet::V4(target) => out.extend(target.addr().octets()),
                        IpNet::V6(target) => out.extend(target.addr().octets()),
                    }
                    out.push(target.prefix_len());
                }
            });
        }
    });
    looped(out, RESERVED, |out| descriptor(out, location, write));
}
