//! The decompressor of one flow: its states, its checks and its repairs (section 5.3.2).

use super::chains::{self, Chains};
use super::formats::Field;
use super::framework::{IR_DYN, Packet};
use super::header::{Control, Profile, Shape, Template};
use super::list::Tables;
use super::rebuild::{Parsed, State};
use super::{Compressed, Result, UNSUPPORTED};
use crate::DropReason::{CompressionCrc, CompressionNoContext, CompressionRepair};

/// So many failures among the last eight packets lower the state.
const MOST_FAILURES: u32 = 3;
/// After a repair, so many packets have to pass before one is delivered.
const PROBATION: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Level {
    NoContext,
    /// It has had the static chain, and never the dynamic one.
    StaticOnly,
    /// Its dynamic part is in doubt.
    Static,
    Full,
    /// The flow has a profile or a mode that is not implemented.
    Foreign,
}

#[derive(Debug, Clone)]
#[repr(C)]
pub struct Decompressor {
    level: Level,
    /// A bit for each of the last packets.
    failures: u8,
    probation: u8,
    /// The UDP checksum of its last IR or IR-DYN packet was right, so it can judge a packet that is in doubt.
    trusts_checksum: bool,
    /// The one before that of the state.
    earlier_sn: u32,
    arrived_at: u64,
    /// The usual time between packets, or 0.
    interval: u64,
    state: State,
    tables: Tables,
}

impl Default for Decompressor {
    fn default() -> Self {
        Self {
            level: Level::NoContext,
            failures: 0,
            probation: 0,
            trusts_checksum: false,
            earlier_sn: 0,
            arrived_at: 0,
            interval: 0,
            state: State { sn: 0, control: Control::INITIAL, header: Template::EMPTY },
            tables: Tables::default(),
        }
    }
}

impl Decompressor {
    /// Appends the IP packet to `out`, or nothing if it only set up the context. After an error `out` means nothing.
    /// `now` is in nanoseconds, or stands still.
    #[inline(always)]
    pub fn decompress(&mut self, packet: &Packet<'_>, now: u64, out: &mut Vec<u8>) -> Result<()> {
        let (is_shortest, shape) = (packet.kind < 0x80 && self.level == Level::Full, self.state.header.shape);
        let outcome = match is_shortest {
            true if shape.is(Shape::V4_RTP) => {
                self.restore(&Parsed::shortest(packet)?, Shape::V4_RTP, now, out)
            }
            true if shape.is(Shape::V4_UDP) => {
                self.restore(&Parsed::shortest(packet)?, Shape::V4_UDP, now, out)
            }
            _ => self.decompress_other(*packet, now, out),
        };
        match outcome {
            Ok(()) | Err(CompressionRepair) => self.failures <<= 1,
            Err(CompressionCrc) => self.count_failure(),
            Err(UNSUPPORTED) => self.level = Level::Foreign,
            Err(_) => {}
        }
        outcome
    }

    #[inline(never)]
    fn decompress_other(&mut self, packet: Packet<'_>, now: u64, out: &mut Vec<u8>) -> Result<()> {
        let packet = &packet;
        let State { header, control, .. } = &self.state;
        match (self.level, packet.kind) {
            _ if packet.is_ir() => self.refresh(chains::read_ir(packet)?, now, out),
            (Level::Foreign, _) => Err(UNSUPPORTED),
            (Level::NoContext, _) => Err(CompressionNoContext),
            (_, IR_DYN) => self.refresh(chains::read_ir_dyn(packet, *header)?, now, out),
            _ if header.shape.profile == Profile::Uncompressed => {
                out.push(packet.kind);
                out.extend_from_slice(packet.body);
                Ok(())
            }
            (Level::StaticOnly, _) | (Level::Static, ..0xC0) => Err(CompressionNoContext),
            _ => self.restore(&Parsed::any(packet, &header.shape, control)?, header.shape, now, out),
        }
    }

    #[cold]
    fn count_failure(&mut self) {
        self.failures = self.failures << 1 | 1;
        // Profile 0 has nothing that could be damaged.
        if self.failures.count_ones() >= MOST_FAILURES
            && self.state.header.shape.profile != Profile::Uncompressed
        {
            self.level = if self.level == Level::Full { Level::Static } else { Level::NoContext };
            self.failures = 0;
        }
    }

    fn refresh(
        &mut self,
        Chains { mut header, dynamic, payload }: Chains<'_>,
        now: u64,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if header.shape.profile == Profile::Uncompressed {
            (self.level, self.state.header) = (Level::Full, header);
            out.extend_from_slice(payload);
            return Ok(());
        }
        let old = &self.state.header;
        if old.shape.profile == Profile::Uncompressed
            || self.level == Level::Foreign
            || static_chain(old) != static_chain(&header)
        {
            // The tables stay, as the compressor may count on them (RFC 4815, 6.3).
            (self.level, self.interval, self.arrived_at) = (Level::StaticOnly, 0, now);
            self.state = State { sn: 0, control: Control { time_stride: 0, ..self.state.control }, header };
        }
        let Some(dynamic) = dynamic else {
            self.level = if self.level == Level::NoContext { Level::StaticOnly } else { self.level };
            return Ok(());
        };
        let lists = || dynamic.lists.iter().enumerate().filter_map(|(index, list)| Some((index, (*list)?)));
        lists().try_for_each(|(index, list)| list.apply(index, &mut header, &self.tables).map(|_| ()))?;
        header.seal(payload.len())?;
        lists().for_each(|(index, list)| list.remember(index, &mut self.tables));

        let control = Control {
            ids: dynamic.ids,
            has_checksum: header.udp_checksum() != 0,
            ts_stride: dynamic.ts_stride.unwrap_or(self.state.control.ts_stride),
            time_stride: dynamic.time_stride.unwrap_or(self.state.control.time_stride),
        };
        self.note_arrival(dynamic.sn, now);
        (self.level, self.failures, self.probation, self.earlier_sn) = (Level::Full, 0, 0, dynamic.sn);
        (self.state, self.trusts_checksum) =
            (State { sn: dynamic.sn, control, header }, header.has_right_checksum(payload));
        // Section 5.7.7 would deliver nothing without a payload, but senders do use such a packet for a bare header.
        deliver(&header, payload, out);
        Ok(())
    }

    #[inline(always)]
    fn restore(&mut self, parsed: &Parsed<'_>, shape: Shape, now: u64, out: &mut Vec<u8>) -> Result<()> {
        let (interval, bits) = (shape.profile.interval(), parsed.fields[Field::Sn]);
        let (sn, elapsed) = (interval.decode(bits, self.state.sn), now.saturating_sub(self.arrived_at));
        // More packets may have been lost than its bits can tell of.
        let may_have_wrapped = self.interval > 0 && elapsed >> (bits.count - 1) >= self.interval;
        match self.attempt(parsed, shape, sn, now, may_have_wrapped || self.failures != 0, out) {
            Err(CompressionCrc) => self.repair(*parsed, sn, may_have_wrapped, now, out),
            outcome => outcome,
        }?;
        self.probation = self.probation.saturating_sub(1);
        if self.probation == 0 { Ok(()) } else { Err(CompressionRepair) }
    }

    /// Tries the sequence number that the clock suggests (5.3.2.2.4), or else the one from the reference before (5.3.2.2.5).
    #[inline(never)]
    fn repair(
        &mut self,
        parsed: Parsed<'_>,
        tried: u32,
        may_have_wrapped: bool,
        now: u64,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (profile, bits) = (self.state.header.shape.profile, parsed.fields[Field::Sn]);
        let by_clock = may_have_wrapped.then(|| {
            let missed = (now.saturating_sub(self.arrived_at) / self.interval) as u32;
            bits.from(self.state.sn.wrapping_add(missed).wrapping_sub(1 << (bits.count - 1)))
        });
        let (earlier_sn, is_new) = (self.earlier_sn, |sn: &u32| profile.distance(tried, *sn) != 0);
        let by_earlier = || Some(profile.interval().decode(bits, earlier_sn)).filter(is_new);
        let (shape, may_be_silence) = (self.state.header.shape, may_have_wrapped && self.failures == 0);
        let mut attempt =
            |sn: u32, is_in_doubt: bool| self.attempt(&parsed, shape, sn, now, is_in_doubt, out);
        match by_clock.filter(is_new).or_else(by_earlier).filter(|&sn| attempt(sn, true).is_ok()) {
            Some(sn) => {
                (self.probation, self.earlier_sn) =
                    (1 + PROBATION, if by_clock == Some(sn) { sn } else { earlier_sn })
            }
            // After a mere silence, a UDP checksum that was wrong from the start must not cost the packet.
            None if may_be_silence => attempt(tried, false)?,
            None => return Err(CompressionCrc),
        }
        Ok(())
    }

    /// Changes the context only if the packet passes. `shape` is that of the context.
    #[inline(always)]
    fn attempt(
        &mut self,
        parsed: &Parsed<'_>,
        shape: Shape,
        sn: u32,
        now: u64,
        is_in_doubt: bool,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (Parsed { fields, update, tail }, elapsed) = (parsed, now.saturating_sub(self.arrived_at));
        let mut state = State { header: Template::EMPTY, ..self.state };
        state.header.copy_from(&self.state.header.seen_as(shape));
        let came_whole = state.advance(sn, elapsed, fields, update.as_ref(), &self.tables)?;
        let payload = state.complete(tail, came_whole)?;
        let crc = fields[Field::Crc];
        let is_checked = is_in_doubt && self.trusts_checksum && state.header.udp_checksum() != 0;
        if u32::from(state.header.digest().crc(crc.count)) != crc.value
            || (is_checked && !state.header.has_right_checksum(payload))
        {
            return Err(CompressionCrc);
        }
        deliver(&state.header, payload, out);
        if let Some(update) = update {
            if let Some(lasting) = parsed.lasting() {
                let ids = state.header;
                state = self.state;
                state.advance(sn, elapsed, fields, Some(&lasting), &self.tables)?;
                keep_ids(&mut state.header, &ids);
            }
            for (index, list) in update.lists.iter().enumerate() {
                list.iter().for_each(|list| list.remember(index, &mut self.tables));
            }
        }
        self.note_arrival(sn, now);
        (self.earlier_sn, self.level) = (self.state.sn, Level::Full);
        self.state.copy_from(&state);
        Ok(())
    }

    /// A silence between talk spurts must not count for much.
    #[inline(always)]
    fn note_arrival(&mut self, sn: u32, now: u64) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.arrived_at, now));
        if self.state.header.shape.profile.distance(self.state.sn, sn) == 1 {
            self.interval = match self.interval {
                0 => elapsed,
                usual => usual - usual / 8 + elapsed.min(usual.saturating_mul(8)) / 8,
            };
        }
    }
}

/// Random IP-IDs come in the tail, which the second pass does not read.
fn keep_ids(header: &mut Template, from: &Template) {
    for (&ip, &source) in header.shape.clone().ips().iter().zip(from.shape.ips()).filter(|(ip, _)| ip.is_v4) {
        header.set(ip.at(4), &from.id(source).to_be_bytes());
    }
}

fn static_chain(header: &Template) -> Compressed {
    let mut chain = Compressed::new();
    chains::write_static(header, &mut chain);
    chain
}

#[inline(always)]
fn deliver(header: &Template, payload: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(header.get(0..header.shape.len()));
    out.extend_from_slice(payload);
}
