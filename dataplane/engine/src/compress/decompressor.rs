//! Knows compressed PDUs by their type, and makes IP packets of them again.

use gsehub_wire::DropReason::{self, CompressionNoContext, CompressionSegment, CompressionUnsupported};
use gsehub_wire::hcfb;
use gsehub_wire::rohc::{self, Element, Packet};

use super::contexts::{Channel, Contexts, Slot};
use super::{Agreement, CompressionCounters};
use crate::Nanos;

/// Of an IP packet, with room to spare; and of the segments of one, which is the RFC's MRRU.
const LONGEST: usize = (1 << 16) + 512;
/// The channels that can be in the middle of a segmented packet at once.
const ASSEMBLIES: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DecompressorConfig {
    pub agreement: Agreement,
    /// For each scheme.
    pub contexts: u32,
}

impl Default for DecompressorConfig {
    /// More than a sender has, as those that it has given up are still here.
    fn default() -> Self {
        Self { agreement: Agreement::default(), contexts: 8192 }
    }
}

#[derive(Debug)]
pub struct Decompressor {
    config: DecompressorConfig,
    rohc: Contexts<rohc::Decompressor>,
    hcfb: Contexts<hcfb::Context>,
    /// Packets do not say. It is how the last IR packet made sense.
    has_large_cids: bool,
    /// The last is the one that was added to most recently.
    assemblies: [(Option<Channel>, Vec<u8>); ASSEMBLIES],
    is_assembling: bool,
    restored: Vec<u8>,
    counters: CompressionCounters,
}

impl Decompressor {
    pub fn new(config: DecompressorConfig) -> Self {
        Self {
            config,
            rohc: Contexts::new(config.contexts as usize),
            hcfb: Contexts::new(config.contexts as usize),
            has_large_cids: false,
            assemblies: std::array::from_fn(|_| (None, Vec::with_capacity(LONGEST))),
            is_assembling: false,
            restored: Vec::with_capacity(LONGEST),
            counters: CompressionCounters::default(),
        }
    }

    pub fn counters(&self, now: Nanos) -> CompressionCounters {
        let timeout = self.config.agreement.timeout;
        CompressionCounters {
            contexts: self.rohc.active(now, timeout) + self.hcfb.active(now, timeout),
            ..self.counters
        }
    }

    /// Goes on with the counters of `old` and, if the two are set alike, with its contexts.
    pub fn take_over(&mut self, old: &mut Self) {
        self.counters = old.counters;
        if self.config == old.config {
            std::mem::swap(self, old);
        }
    }

    /// Ends the input, and says how many segmented packets were left incomplete.
    pub fn finish(&mut self) -> usize {
        self.assemblies.iter_mut().filter_map(|(owner, _)| owner.take()).count()
    }

    #[inline(always)]
    pub fn takes(&self, protocol: u16) -> bool {
        protocol == self.config.agreement.rohc_type || protocol == self.config.agreement.hcfb_type
    }

    /// Of a PDU that it [takes](Self::takes): the IP packet, if one comes of it. `now` may stand still.
    #[inline(always)]
    pub fn decompress(
        &mut self,
        channel: Channel,
        now: Nanos,
        (protocol, pdu): (u16, &[u8]),
        mut drop: impl FnMut(DropReason),
    ) -> Option<&[u8]> {
        self.restored.clear();
        let outcome = match protocol == self.config.agreement.rohc_type {
            true => self.read_rohc(channel, now, pdu, &mut drop),
            false => self.read_hcfb(channel, now, pdu),
        };
        outcome.map_err(drop).ok().filter(|()| !self.restored.is_empty())?;
        self.counters.packets += 1;
        self.counters.saved_bytes += self.restored.len() as i64 - pdu.len() as i64;
        Some(&self.restored)
    }

    #[inline(always)]
    fn read_hcfb(&mut self, channel: Channel, now: Nanos, pdu: &[u8]) -> Result<(), DropReason> {
        let packet = hcfb::Packet::parse(pdu)?;
        let key = channel.key(packet.cid);
        if let Some(context) = packet.context() {
            let place = self.hcfb.place_for(key, now, 0).ok_or(CompressionNoContext)?;
            self.hcfb.put(place, Slot { key, used_at: now }, context);
        }
        let is_fresh = |&place: &usize| !self.hcfb.is_idle(place, now, self.config.agreement.timeout);
        let place = self.hcfb.find(key).filter(is_fresh).ok_or(CompressionNoContext)?;
        self.hcfb.slots[place].used_at = now;
        packet.restore(&self.hcfb.values[place], &mut self.restored)
    }

    #[inline]
    fn read_rohc(
        &mut self,
        channel: Channel,
        now: Nanos,
        pdu: &[u8],
        drop: &mut impl FnMut(DropReason),
    ) -> Result<(), DropReason> {
        match Element::parse(pdu)? {
            Element::Nothing => Ok(()),
            Element::Segment { bytes, is_last } => self.read_segment(channel, now, bytes, is_last, drop),
            Element::Packet(bytes) => {
                if self.is_assembling && self.abandon(channel) {
                    drop(CompressionSegment);
                }
                self.read_packet(channel, now, bytes)
            }
        }
    }

    #[inline(never)]
    fn read_packet(&mut self, channel: Channel, now: Nanos, bytes: &[u8]) -> Result<(), DropReason> {
        let Some(packet) = Packet::parse(bytes, self.has_large_cids).ok().filter(|packet| !packet.is_ir())
        else {
            return self.read_ir(channel, now, bytes);
        };
        let place = self.rohc.find(channel.key(packet.cid)).ok_or(CompressionNoContext)?;
        self.rohc.slots[place].used_at = now;
        self.rohc.values[place].decompress(&packet, now, &mut self.restored)
    }

    /// One of a profile that is not known gets a context too, so that its flow is counted as such.
    #[inline(never)]
    fn read_ir(&mut self, channel: Channel, now: Nanos, bytes: &[u8]) -> Result<(), DropReason> {
        let first_reading = Packet::parse(bytes, self.has_large_cids);
        let verdict = first_reading.and_then(|packet| packet.check_ir());
        let other = || {
            Packet::parse(bytes, !self.has_large_cids)
                .ok()
                .filter(|packet| packet.is_ir() && packet.check_ir().is_ok())
        };
        let packet = match (verdict, verdict.err().and_then(|_| other())) {
            (_, Some(packet)) => {
                self.has_large_cids = !self.has_large_cids;
                packet
            }
            (Ok(()) | Err(CompressionUnsupported), None) => first_reading?,
            (Err(reason), None) => return Err(reason),
        };
        let key = channel.key(packet.cid);
        let place = self.rohc.find(key).or_else(|| {
            let place = self.rohc.place_for(key, now, 0)?;
            self.rohc.put(place, Slot { key, used_at: now }, Default::default());
            Some(place)
        });
        let place = place.ok_or(CompressionNoContext)?;
        self.rohc.slots[place].used_at = now;
        self.rohc.values[place].decompress(&packet, now, &mut self.restored)
    }

    #[cold]
    fn read_segment(
        &mut self,
        channel: Channel,
        now: Nanos,
        bytes: &[u8],
        is_last: bool,
        drop: &mut impl FnMut(DropReason),
    ) -> Result<(), DropReason> {
        let position =
            |wanted: Option<Channel>| self.assemblies.iter().position(|(owner, _)| *owner == wanted);
        let index = position(Some(channel)).or(position(None)).unwrap_or(0);
        self.assemblies[index..].rotate_left(1);
        let (owner, unit) = &mut self.assemblies[ASSEMBLIES - 1];
        if *owner != Some(channel) {
            owner.replace(channel).into_iter().for_each(|_| drop(CompressionSegment));
            unit.clear();
        }
        // What is too long is cut, and then fails its CRC.
        unit.extend_from_slice(&bytes[..bytes.len().min(LONGEST - unit.len())]);
        self.is_assembling = true;
        if !is_last {
            return Ok(());
        }
        let unit = std::mem::take(unit);
        let packet =
            rohc::unseal(&unit).filter(|packet| packet.len() <= u16::MAX.into()).ok_or(CompressionSegment);
        let outcome = packet.and_then(|packet| self.read_packet(channel, now, packet));
        self.assemblies[ASSEMBLIES - 1].1 = unit;
        self.abandon(channel);
        outcome
    }

    /// Says whether the channel had begun a packet.
    #[cold]
    fn abandon(&mut self, channel: Channel) -> bool {
        let had_begun =
            self.assemblies.iter_mut().any(|(owner, _)| owner.take_if(|owner| *owner == channel).is_some());
        self.is_assembling = self.assemblies.iter().any(|(owner, _)| owner.is_some());
        had_begun
    }
}
