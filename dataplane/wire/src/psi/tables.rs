//! The loops inside sections.

use super::{BROADCAST_MPE, Section, ULE_FORMAT, ULE_STREAM, tag};
use crate::ts::{Encapsulation, Pid};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Descriptor<'a> {
    pub tag: u8,
    pub body: &'a [u8],
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Descriptors<'a>(pub &'a [u8]);

impl<'a> Descriptors<'a> {
    pub fn iter(self) -> impl Iterator<Item = Descriptor<'a>> {
        entries(self.0, |rest| {
            let [tag, len] = take(rest)?;
            Some(Descriptor { tag, body: rest.split_off(..len.into())? })
        })
    }

    /// The bodies of those with this tag.
    pub fn tagged(self, tag: u8) -> impl Iterator<Item = &'a [u8]> {
        self.iter().filter(move |descriptor| descriptor.tag == tag).map(|descriptor| descriptor.body)
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

/// A loop that starts with 12 bits of length.
fn take_loop<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = u16::from_be_bytes(take(rest)?) & 0x0FFF;
    rest.split_off(..len.into())
}

fn entries<'a, T>(mut rest: &'a [u8], next: impl Fn(&mut &'a [u8]) -> Option<T>) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || next(&mut rest)).fuse()
}

/// Of a PMT.
#[derive(Debug, Clone, Copy)]
pub struct ElementaryStream<'a> {
    pub stream_type: u8,
    pub pid: Pid,
    pub descriptors: Descriptors<'a>,
}

impl ElementaryStream<'_> {
    /// That which it announces, if it carries IP.
    pub fn encapsulation(&self) -> Option<Encapsulation> {
        let has = |tag, start: &[u8]| self.descriptors.tagged(tag).any(|body| body.starts_with(start));
        // Blu-ray has other uses for ULE's stream type, and says so in descriptors.
        if has(tag::REGISTRATION, &ULE_FORMAT)
            || (self.stream_type == ULE_STREAM && self.descriptors.0.is_empty())
        {
            Some(Encapsulation::Ule)
        } else if has(tag::DATA_BROADCAST_ID, &BROADCAST_MPE.to_be_bytes()) {
            Some(Encapsulation::Mpe)
        } else {
            (self.stream_type == 0x0D && has(tag::MULTIPROTOCOL, &[])).then_some(Encapsulation::Atsc)
        }
    }

    pub fn component_tag(&self) -> Option<u8> {
        self.descriptors.tagged(tag::STREAM_IDENTIFIER).next()?.first().copied()
    }
}

/// Of an SDT.
#[derive(Debug, Clone, Copy)]
pub struct ServiceEntry<'a> {
    pub service_id: u16,
    pub has_eit_schedule: bool,
    pub has_eit_present: bool,
    pub running_status: u8,
    pub is_scrambled: bool,
    pub descriptors: Descriptors<'a>,
}

impl ServiceEntry<'_> {
    /// For each component of MPE, its tag and how many of the last bytes of its addresses matter.
    pub fn address_ranges(&self) -> impl Iterator<Item = (u8, u8)> {
        self.descriptors.tagged(tag::DATA_BROADCAST).filter_map(|body| match *body {
            [high, low, component, 2..=255, selector, ..]
                if u16::from_be_bytes([high, low]) == BROADCAST_MPE =>
            {
                Some((component, selector >> 5)).filter(|(_, range)| (1..=6).contains(range))
            }
            _ => None,
        })
    }
}

/// Of a NIT.
#[derive(Debug, Clone, Copy)]
pub struct Transport<'a> {
    pub transport_stream_id: u16,
    pub original_network_id: u16,
    pub descriptors: Descriptors<'a>,
}

/// Of an INT: whom it addresses, and where their packets are.
#[derive(Debug, Clone, Copy)]
pub struct Device<'a> {
    pub targets: Descriptors<'a>,
    pub operational: Descriptors<'a>,
}

/// Each method reads the body as that of one table.
impl<'a> Section<'a> {
    /// Each programme's number and the PID of its PMT. Programme 0 names the PID of the NIT.
    pub fn as_pat(&self) -> impl Iterator<Item = (u16, Pid)> + use<'a> {
        entries(self.body, |rest| {
            Some((u16::from_be_bytes(take(rest)?), Pid::new(u16::from_be_bytes(take(rest)?))))
        })
    }

    /// The PID of the PCR, the programme's descriptors, and its streams.
    pub fn as_pmt(
        &self,
    ) -> Option<(Pid, Descriptors<'a>, impl Iterator<Item = ElementaryStream<'a>> + use<'a>)> {
        let mut rest = self.body;
        let (pcr, descriptors) = (Pid::new(u16::from_be_bytes(take(&mut rest)?)), take_loop(&mut rest)?);
        let streams = entries(rest, |rest| {
            let [stream_type, high, low] = take(rest)?;
            let pid = Pid::new(u16::from_be_bytes([high, low]));
            Some(ElementaryStream { stream_type, pid, descriptors: Descriptors(take_loop(rest)?) })
        });
        Some((pcr, Descriptors(descriptors), streams))
    }

    /// The original_network_id, and the services.
    pub fn as_sdt(&self) -> Option<(u16, impl Iterator<Item = ServiceEntry<'a>> + use<'a>)> {
        let (&[high, low, _], rest) = self.body.split_first_chunk()?;
        let services = entries(rest, |rest| {
            let ([high, low, eit], status) = (take(rest)?, *rest.first()?);
            Some(ServiceEntry {
                service_id: u16::from_be_bytes([high, low]),
                has_eit_schedule: eit & 2 != 0,
                has_eit_present: eit & 1 != 0,
                running_status: status >> 5,
                is_scrambled: status & 0x10 != 0,
                descriptors: Descriptors(take_loop(rest)?),
            })
        });
        Some((u16::from_be_bytes([high, low]), services))
    }

    /// The network's descriptors, and its transport streams. A BAT reads the same.
    pub fn as_nit(&self) -> Option<(Descriptors<'a>, impl Iterator<Item = Transport<'a>> + use<'a>)> {
        let mut rest = self.body;
        let descriptors = Descriptors(take_loop(&mut rest)?);
        let transports = entries(take_loop(&mut rest)?, |rest| {
            let [transport_stream_id, original_network_id] =
                [take(rest)?, take(rest)?].map(u16::from_be_bytes);
            Some(Transport {
                transport_stream_id,
                original_network_id,
                descriptors: Descriptors(take_loop(rest)?),
            })
        });
        Some((descriptors, transports))
    }

    /// The platform_id, the processing_order, the platform's descriptors, and its devices.
    pub fn as_int(&self) -> Option<(u32, u8, Descriptors<'a>, impl Iterator<Item = Device<'a>> + use<'a>)> {
        let mut rest = self.body;
        let ([a, b, c, order], descriptors) = (take(&mut rest)?, Descriptors(take_loop(&mut rest)?));
        let devices = entries(rest, |rest| {
            Some(Device {
                targets: Descriptors(take_loop(rest)?),
                operational: Descriptors(take_loop(rest)?),
            })
        });
        Some((u32::from_be_bytes([0, a, b, c]), order, descriptors, devices))
    }
}
