//! Finds the context of a packet, or gives its flow a CID, and compresses it.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::RangeInclusive;

use gsehub_wire::hcfb;
use gsehub_wire::rohc::{self, Cid, Flow};
use rustc_hash::{FxBuildHasher, FxHasher};

use super::contexts::{Channel, Contexts, Slot};
use super::index::Index;
use super::{Agreement, CompressionCounters, Scheme};
use crate::{Nanos, SECOND};

/// The CIDs that are tried from 0 up, and then the number of others.
const TRIES: u16 = 16;
/// Large CIDs below this take one byte.
const SHORT_CIDS: u16 = 128;
const SIGHTINGS: usize = 2048;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CompressorConfig {
    pub agreement: Agreement,
    /// For each scheme.
    pub contexts: u32,
    /// HCfB has the window and the refreshes too.
    pub options: rohc::Options,
    pub large_cids: bool,
    /// At either end.
    pub rtp_ports: Vec<RangeInclusive<u16>>,
    /// On other ports, take for RTP what looks like it and keeps its SSRC.
    pub detect_rtp: bool,
}

impl Default for CompressorConfig {
    fn default() -> Self {
        Self {
            agreement: Agreement::default(),
            contexts: 4096,
            options: rohc::Options {
                window: 3,
                refresh_packets: 256,
                refresh_time: 2 * SECOND,
                repair_packets: 64,
                is_strict: false,
            },
            large_cids: false,
            rtp_ports: Vec::new(),
            detect_rtp: true,
        }
    }
}

/// What takes the place of the front of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Replacement<'a> {
    pub protocol: u16,
    pub old_len: usize,
    pub header: &'a [u8],
}

/// The contexts of one scheme, by the hashes of their flows too.
#[derive(Debug)]
struct Flows<V> {
    contexts: Contexts<V>,
    by_hash: Index,
    cids: u16,
    /// How long a context has to be idle before it gives way.
    rest: Nanos,
    next_cid: u16,
}

impl<V> Flows<V> {
    fn new(capacity: u32, cids: u16, rest: Nanos) -> Self {
        Self {
            contexts: Contexts::new(capacity as usize),
            by_hash: Index::new(capacity as usize),
            cids,
            rest,
            next_cid: 0,
        }
    }

    fn clear(&mut self) {
        self.contexts.clear();
        self.by_hash.clear();
    }

    #[inline(always)]
    fn find(&self, hash: u64, is_own: impl Fn(&V) -> bool) -> Option<usize> {
        self.by_hash.find(
            hash,
            #[inline(always)]
            |place| is_own(&self.contexts.values[place]),
        )
    }

    /// Lone packets must not use up what is left, so where half is taken a flow has to have been seen before.
    /// `value` is given a phase for its refreshes.
    #[inline(never)]
    fn open(
        &mut self,
        channel: Channel,
        hash: u64,
        now: Nanos,
        was_seen: bool,
        value: impl FnOnce(u8) -> V,
    ) -> Option<usize> {
        let Self { contexts, next_cid, cids, rest, .. } = self;
        let others = (0..TRIES).take_while(|_| *cids > TRIES).map(|tried| {
            *next_cid = (*next_cid + 1) % *cids;
            if tried < TRIES / 4 { *next_cid % SHORT_CIDS } else { *next_cid }
        });
        let is_free = |cid: &u16| {
            contexts.find(channel.key(*cid)).is_none_or(|place| contexts.is_idle(place, now, *rest))
        };
        let cid = (0..TRIES).chain(others).find(is_free)?;
        let is_crowded = contexts.is_half_full() || (*cids == TRIES && cid >= TRIES / 2);
        if is_crowded && !was_seen {
            return None;
        }
        let place = contexts.place_for(channel.key(cid), now, *rest)?;
        contexts.put(
            place,
            Slot { key: channel.key(cid), used_at: now },
            value((place as u8).reverse_bits()),
        );
        self.by_hash.set(place, hash);
        Some(place)
    }

    /// With its CID.
    #[inline(always)]
    fn touch(&mut self, place: usize, now: Nanos) -> (u16, &mut V) {
        self.contexts.slots[place].used_at = now;
        (self.contexts.slots[place].key.cid(), &mut self.contexts.values[place])
    }
}

/// The flows without a context that were seen last, each with the SSRC that it seemed to have.
#[derive(Debug)]
struct Sightings {
    entries: Box<[(u32, u32)]>,
    dice: u32,
}

impl Sightings {
    /// Returns the SSRC of the last time.
    fn note(&mut self, hash: u64, ssrc: u32) -> Option<u32> {
        let (entry, tag) = (&mut self.entries[hash as usize % SIGHTINGS], (hash >> 32) as u32 | 1);
        let last = (entry.0 == tag).then_some(entry.1);
        // By chance, or two flows that take turns would push each other out for ever.
        self.dice = self.dice.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        if entry.0 == 0 || last.is_some() || self.dice >> 31 == 0 {
            *entry = (tag, ssrc);
        }
        last
    }
}

#[derive(Debug)]
struct HcfbContext {
    fields: hcfb::Context,
    number: u8,
    phase: u8,
    /// The full headers that are still to be sent.
    repeats: u8,
    since_refresh: u16,
    refreshed_at: Nanos,
}

#[derive(Debug)]
pub struct Compressor {
    config: CompressorConfig,
    rohc: Flows<rohc::Compressor>,
    hcfb: Flows<HcfbContext>,
    sightings: Sightings,
    rohc_header: rohc::Compressed,
    hcfb_header: hcfb::Compressed,
    counters: CompressionCounters,
}

impl Compressor {
    /// The most by which a packet grows.
    pub const MAX_GROWTH: usize = rohc::MAX_GROWTH;

    /// # Panics
    /// If the window is above [`rohc::MAX_WINDOW`].
    pub fn new(config: CompressorConfig) -> Self {
        assert!(config.options.window <= rohc::MAX_WINDOW);
        Self {
            // A flow that has been idle for so long would start with an IR packet anyway.
            rohc: Flows::new(config.contexts, Cid::count(config.large_cids), config.options.refresh_time),
            hcfb: Flows::new(config.contexts, hcfb::CIDS, config.agreement.timeout / 4 * 5),
            sightings: Sightings { entries: vec![(0, 0); SIGHTINGS].into(), dice: 0 },
            rohc_header: Default::default(),
            hcfb_header: Default::default(),
            counters: CompressionCounters::default(),
            config,
        }
    }

    pub fn counters(&self, now: Nanos) -> CompressionCounters {
        let timeout = self.config.agreement.timeout;
        let contexts = self.rohc.contexts.active(now, timeout) + self.hcfb.contexts.active(now, timeout);
        CompressionCounters { contexts, ..self.counters }
    }

    /// Each flow starts again, with its whole header.
    pub fn forget(&mut self) {
        self.rohc.clear();
        self.hcfb.clear();
    }

    /// Goes on with the counters of `old` and, if `keeps_channels` and the two are set alike, with its contexts.
    pub fn take_over(&mut self, old: &mut Self, keeps_channels: bool) {
        self.counters = old.counters;
        if keeps_channels && self.config == old.config {
            std::mem::swap(self, old);
        }
    }

    /// Takes an IP packet that will surely be sent, in the order of all others of its `queue`. `None` leaves it as it is.
    ///
    /// `room` is the longest PDU that the channel takes, and `toll` what the channel adds to a compressed one.
    #[inline(always)]
    pub fn compress(
        &mut self,
        scheme: Scheme,
        (channel, queue): (Channel, u64),
        now: Nanos,
        packet: &[u8],
        [room, toll]: [usize; 2],
    ) -> Option<Replacement<'_>> {
        let (source, Agreement { rohc_type, hcfb_type, .. }) = (
            Source { channel: &channel, digest: FxBuildHasher.hash_one((channel, queue)) },
            self.config.agreement,
        );
        let outcome = match scheme {
            Scheme::None => return None,
            Scheme::Rohc if packet.len() + Self::MAX_GROWTH + toll <= room => {
                self.compress_rohc(source, now, packet)
            }
            Scheme::Hcfb if packet.len() + toll <= room => self.compress_hcfb(source, now, packet),
            _ => Err(Refusal::Unfit),
        };
        match outcome {
            Ok(old_len) => {
                let (protocol, header) = match scheme {
                    Scheme::Rohc => (rohc_type, &self.rohc_header[..]),
                    _ => (hcfb_type, &self.hcfb_header[..]),
                };
                self.counters.packets += 1;
                self.counters.saved_bytes += old_len as i64 - (header.len() + toll) as i64;
                return Some(Replacement { protocol, old_len, header });
            }
            Err(Refusal::Unfit) => self.counters.unfit += 1,
            Err(Refusal::NoContext) => self.counters.without_context += 1,
        }
        None
    }

    #[inline(never)]
    fn compress_rohc(&mut self, source: Source<'_>, now: Nanos, packet: &[u8]) -> Result<usize, Refusal> {
        let steady = Flow::with_commonest(
            packet,
            #[inline(always)]
            |flow| {
                let place = self.rohc.find(
                    source.hash(flow),
                    #[inline(always)]
                    |context| context.takes(&flow),
                )?;
                Some(self.write_rohc(place, &flow, now))
            },
        );
        steady.flatten().map_or_else(|| self.compress_any(source, now, packet), Ok)
    }

    #[inline(never)]
    fn compress_any(&mut self, source: Source<'_>, now: Nanos, packet: &[u8]) -> Result<usize, Refusal> {
        // By the letter of the RFC, an IR packet without a payload delivers nothing.
        let may_go = |flow: &Flow<'_>| flow.header_len() < packet.len() || !self.config.options.is_strict;
        let plain = Flow::parse(packet).filter(may_go).ok_or(Refusal::Unfit)?;
        let rtp = plain.as_rtp().filter(may_go);
        let likeliest = rtp.unwrap_or(plain);
        let (place, flow) = match self.rohc.find(source.hash(likeliest), |context| context.takes(&likeliest))
        {
            Some(place) => (place, likeliest),
            None => self.open_rohc(source, now, plain, rtp).ok_or(Refusal::NoContext)?,
        };
        Ok(self.write_rohc(place, &flow, now))
    }

    #[inline(always)]
    fn write_rohc(&mut self, place: usize, flow: &Flow<'_>, now: Nanos) -> usize {
        let (number, context) = self.rohc.touch(place, now);
        self.rohc_header.clear();
        let cid = Cid { number, is_large: self.config.large_cids };
        context.compress(flow, cid, now, &self.config.options, &mut self.rohc_header);
        flow.header_len()
    }

    /// Decides whether the packet is RTP.
    #[inline(never)]
    fn open_rohc<'a>(
        &mut self,
        source: Source<'_>,
        now: Nanos,
        plain: Flow<'a>,
        rtp: Option<Flow<'a>>,
    ) -> Option<(usize, Flow<'a>)> {
        let Self { config, rohc, sightings, .. } = self;
        let known = rohc.find(source.hash(plain), |context| context.takes(&plain));
        let last_ssrc = sightings.note(source.hash(plain), rtp.map_or(0, |rtp| rtp.ssrc()));
        let is_rtp = |rtp: &Flow<'_>| {
            let is_named =
                rtp.ports().iter().any(|port| config.rtp_ports.iter().any(|ports| ports.contains(port)));
            let is_typical = known.is_none()
                && rtp.ports()[1] >= 1024
                && !(35..96).contains(&rtp.payload_type())
                && !rtp.has_csrcs();
            is_named || (config.detect_rtp && last_ssrc.map_or(is_typical, |last| last == rtp.ssrc()))
        };
        let mut open = |flow: Flow<'a>| {
            let context = |phase| rohc::Compressor::new(&flow, phase, &config.options);
            Some((rohc.open(*source.channel, source.hash(flow), now, last_ssrc.is_some(), context)?, flow))
        };
        match (rtp.filter(is_rtp), known.map(|place| (place, plain))) {
            (Some(rtp), known) => open(rtp).or(known),
            (None, known) => known.or_else(|| open(plain)),
        }
    }

    #[inline(never)]
    fn compress_hcfb(&mut self, source: Source<'_>, now: Nanos, packet: &[u8]) -> Result<usize, Refusal> {
        let (fields, options) = (hcfb::Context::of(packet).ok_or(Refusal::Unfit)?, &self.config.options);
        let hash = source.hash(fields.flow_digest());
        // Two flows that share a hash only make each other send full headers.
        let place = self.hcfb.find(hash, |_| true).or_else(|| {
            let context = move |phase| HcfbContext {
                phase,
                fields,
                number: 0,
                repeats: options.window + 1,
                since_refresh: 0,
                refreshed_at: now,
            };
            self.hcfb.open(*source.channel, hash, now, self.sightings.note(hash, 0).is_some(), context)
        });
        let (cid, context) = self.hcfb.touch(place.ok_or(Refusal::NoContext)?, now);
        let silence = now.saturating_sub(context.refreshed_at);
        // The receiver may have forgotten the context.
        if context.fields != fields || silence >= self.config.agreement.timeout / 4 * 3 {
            (context.fields, context.repeats) = (fields, options.window + 1);
        }
        let is_full = context.repeats > 0
            || context.since_refresh >= options.refresh_packets
            || silence >= options.refresh_after(context.phase);
        if is_full {
            (context.repeats, context.since_refresh, context.refreshed_at) =
                (context.repeats.saturating_sub(1), 0, now);
        }
        self.hcfb_header.clear();
        fields.write(packet, cid, context.number, is_full, &mut self.hcfb_header);
        (context.number, context.since_refresh) = (context.number.wrapping_add(1), context.since_refresh + 1);
        Ok(fields.header_len())
    }
}

enum Refusal {
    Unfit,
    NoContext,
}

/// Packets of different queues may overtake each other, and so must not share a context.
#[derive(Clone, Copy)]
struct Source<'a> {
    channel: &'a Channel,
    /// That of the channel and the queue.
    digest: u64,
}

impl Source<'_> {
    #[inline(always)]
    fn hash(self, flow: impl Hash) -> u64 {
        let mut hasher = FxHasher::with_seed(self.digest as usize);
        flow.hash(&mut hasher);
        hasher.finish()
    }
}
