//! Finds the PIDs of a transport stream that carry IP, and reads them.
//!
//! A PID that is not known is read both as SNDUs and as sections until one passes its check. So
//! nothing is lost while waiting for the tables, which only make damage count from the start.

use gsehub_wire::gse::{Label, LabelFilter, Pdu};
use gsehub_wire::psi::{self, table};
use gsehub_wire::ts::{Continuity, Depacketiser, Encapsulation, Packet, PacketBytes, Pid, Step, Units, pes};
use gsehub_wire::{DropReason, Quirk, Simd, mpe, ule};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::delivery::{Delivery, ReceiverCounters, Sink};
use super::sections::Joiner;

/// The PIDs of data and of tables that are followed at once. Each may come to use 100 KiB.
const CHANNELS: usize = 64;
const BOTH: [Units; 2] = [Units::Sndus, Units::Sections];
/// After so many packets of others, a PID of data may have to give way.
const SILENCE: u64 = 1 << 20;

/// An ISI, if the stream comes in frames, and a PID.
type Key = (Option<u8>, Pid);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct DataPid {
    pub isi: Option<u8>,
    pub pid: Pid,
    pub encapsulation: Encapsulation,
    /// A PMT says that it carries IP.
    pub is_announced: bool,
}

/// Where the PDUs go.
pub(super) struct Reader<'a, S> {
    pub pid: Option<Pid>,
    pub filter: &'a LabelFilter,
    pub simd: Simd,
    pub counters: &'a mut ReceiverCounters,
    pub delivery: &'a mut Delivery,
    pub sink: &'a mut S,
}

/// What is known of a PID.
#[derive(Debug, Clone, Copy, Default)]
struct Profile {
    key: Option<Key>,
    seen_at: u64,
    /// `None` while it is not known to carry IP.
    encapsulation: Option<Encapsulation>,
    /// The kind whose last unit passed its check.
    proven: Option<Units>,
    /// By kind: the faults before it was known to carry IP, with the reason of the last.
    doubts: [Option<(DropReason, u64)>; 2],
    /// Its programme, and its component_tag there.
    announced: Option<(u16, Option<u8>)>,
    /// With time slicing, the first bytes of a section's address are something else.
    address_range: Option<u8>,
}

#[derive(Debug)]
struct Channel {
    profile: Profile,
    continuity: Continuity,
    /// By kind.
    units: [Depacketiser; 2],
    joiner: Joiner,
}

#[derive(Debug)]
pub(super) struct Demultiplexer {
    channels: Box<[Channel]>,
    /// It is so empty that it never grows.
    places: FxHashMap<Key, usize>,
    packets: u64,
    /// The PMTs and SDTs that have ended in the packet at hand.
    tables: Vec<u8>,
}

impl Demultiplexer {
    pub fn new() -> Self {
        let channel = |_| Channel {
            profile: Profile::default(),
            continuity: Continuity::default(),
            units: BOTH.map(Depacketiser::new),
            joiner: Joiner::new(),
        };
        Self {
            channels: (0..CHANNELS).map(channel).collect(),
            places: FxHashMap::with_capacity_and_hasher(4 * CHANNELS, Default::default()),
            packets: 0,
            tables: Vec::with_capacity(2 * psi::MAX_PRIVATE_LEN),
        }
    }

    pub fn data_pids(&self) -> impl Iterator<Item = DataPid> {
        self.channels.iter().filter_map(|Channel { profile, .. }| {
            let ((isi, pid), is_announced) = (profile.key?, profile.announced.is_some());
            Some(DataPid { isi, pid, encapsulation: profile.encapsulation?, is_announced })
        })
    }

    /// Ends the input, and says how many PDUs were left incomplete.
    pub fn finish(&mut self, chosen: Option<Pid>) -> usize {
        let lost = |channel: &mut Channel| channel.interrupt() && channel.profile.is_chosen(chosen);
        self.channels.iter_mut().map(lost).filter(|&is_lost| is_lost).count()
    }

    pub fn handle_unit<S: Sink>(&mut self, units: Units, unit: &[u8], reader: &mut Reader<'_, S>) {
        let Channel { profile, joiner, .. } = &mut self.channels[0];
        if let Err(reason) = reader.read(units, unit, profile, joiner, &mut self.tables) {
            reader.counters.drops.count(reason);
        }
        self.tables.clear();
    }

    #[inline]
    pub fn handle_packet<S: Sink>(
        &mut self,
        isi: Option<u8>,
        bytes: &PacketBytes,
        reader: &mut Reader<'_, S>,
    ) {
        let packet = Packet(bytes);
        reader.sink.packet(isi, bytes);
        reader.counters.ts_packets += 1;
        self.packets += 1;
        let (key, payload) = ((isi, packet.pid()), packet.payload());
        let place = self.places.get(&key).copied();
        if packet.has_error() {
            // Its PID may be wrong, so it is counted whoever it was for.
            place.into_iter().for_each(|place| _ = self.channels[place].interrupt());
            return reader.counters.drops.count(DropReason::TsErrorIndicator);
        }
        let may_start = || {
            packet.starts_unit()
                && packet.pid() != Pid::NULL
                && !packet.is_scrambled()
                && payload.is_ok_and(|payload| pes::Header::parse(payload).is_none())
        };
        let Some(place) = place.or_else(|| may_start().then(|| self.open(key, reader))) else { return };
        let channel = &mut self.channels[place];
        channel.profile.seen_at = self.packets;
        channel.handle_packet(packet, &mut self.tables, reader);
        if !self.tables.is_empty() {
            self.heed_tables(isi, reader);
        }
    }

    /// Takes the channel that has been silent longest, and one of data only if all are.
    #[cold]
    fn open<S>(&mut self, key: Key, reader: &mut Reader<'_, S>) -> usize {
        let worth = |&place: &usize| {
            let profile = &self.channels[place].profile;
            let is_data = profile.encapsulation.is_some() && profile.is_chosen(reader.pid);
            (is_data && self.packets - profile.seen_at < SILENCE, profile.seen_at)
        };
        let place = (0..CHANNELS).min_by_key(worth).unwrap_or(0);
        let channel = &mut self.channels[place];
        if channel.interrupt() && channel.profile.is_chosen(reader.pid) {
            reader.counters.drops.count(DropReason::ReassemblyFull);
        }
        channel.profile.key.inspect(|old| _ = self.places.remove(old));
        channel.profile = Profile { key: Some(key), seen_at: self.packets, ..Profile::default() };
        self.places.insert(key, place);
        place
    }

    #[cold]
    fn heed_tables<S>(&mut self, isi: Option<u8>, reader: &mut Reader<'_, S>) {
        let mut tables = std::mem::take(&mut self.tables);
        let mut rest = &tables[..];
        while let Some(bytes) = Units::Sections.stated_len(rest).and_then(|len| rest.split_off(..len))
            && let Ok(Some(section)) = psi::Section::parse(reader.simd, bytes)
        {
            if section.table_id == table::PMT {
                self.heed_pmt(isi, &section, reader);
            } else {
                self.heed_sdt(isi, &section);
            }
        }
        tables.clear();
        self.tables = tables;
    }

    fn heed_pmt<S>(&mut self, isi: Option<u8>, pmt: &psi::Section<'_>, reader: &mut Reader<'_, S>) {
        for stream in pmt.as_pmt().into_iter().flat_map(|(.., streams)| streams) {
            let Some(encapsulation) = stream.encapsulation().filter(|_| stream.pid != Pid::NULL) else {
                continue;
            };
            let key = (isi, stream.pid);
            let has_room = self.channels.iter().any(|channel| channel.profile.encapsulation.is_none());
            let Some(place) =
                self.places.get(&key).copied().or_else(|| has_room.then(|| self.open(key, reader)))
            else {
                continue;
            };
            let profile = &mut self.channels[place].profile;
            profile.announced = Some((pmt.id, stream.component_tag()));
            if profile.encapsulation.is_none() {
                reader.recognise(profile, encapsulation);
            }
        }
    }

    fn heed_sdt(&mut self, isi: Option<u8>, sdt: &psi::Section<'_>) {
        for service in sdt.as_sdt().into_iter().flat_map(|(_, services)| services) {
            for (tag, range) in service.address_ranges() {
                let profiles = self.channels.iter_mut().map(|channel| &mut channel.profile);
                let is_meant = |profile: &&mut Profile| {
                    profile.announced == Some((service.service_id, Some(tag)))
                        && profile.key.is_some_and(|key| key.0 == isi)
                };
                profiles
                    .filter(is_meant)
                    .for_each(|profile| profile.address_range = Some(range).filter(|&range| range < 6));
            }
        }
    }
}

impl Profile {
    #[inline]
    fn is_chosen(&self, chosen: Option<Pid>) -> bool {
        chosen.is_none() || chosen == self.key.map(|(_, pid)| pid)
    }
}

impl Channel {
    /// Forgets all that is open, and says whether a PDU was.
    fn interrupt(&mut self) -> bool {
        self.continuity.forget();
        self.abandon()
    }

    fn abandon(&mut self) -> bool {
        let (was_open, was_joining) =
            (self.units.each_mut().map(Depacketiser::abandon), self.joiner.abandon());
        self.profile.encapsulation.is_some_and(|known| was_open[known.units() as usize] || was_joining)
    }

    #[inline]
    fn handle_packet<S: Sink>(
        &mut self,
        packet: Packet<'_>,
        tables: &mut Vec<u8>,
        reader: &mut Reader<'_, S>,
    ) {
        let fault = |channel: &mut Self, reader: &mut Reader<'_, S>, reason| {
            BOTH.into_iter().for_each(|units| reader.count(&mut channel.profile, units, reason));
        };
        let payload = packet.payload().and_then(|payload| match packet.is_scrambled() {
            true => Err(DropReason::Scrambled),
            false => Ok(payload),
        });
        let payload = match payload {
            Ok(payload) => payload,
            Err(reason) => {
                self.interrupt();
                return fault(self, reader, reason);
            }
        };
        match self.continuity.observe(packet) {
            Step::Next => {}
            Step::Duplicate => return fault(self, reader, DropReason::TsDuplicate),
            Step::Restart if !self.abandon() => {}
            Step::Restart => fault(self, reader, DropReason::Unfinished),
            Step::Gap => {
                self.abandon();
                fault(self, reader, DropReason::TsContinuity);
            }
        }
        let Self { profile, units: depacketisers, joiner, .. } = self;
        if packet.has_adaptation() && profile.encapsulation == Some(Encapsulation::Ule) {
            reader.counters.quirks.count(Quirk::UleAdaptation);
        }
        for (units, depacketiser) in BOTH.into_iter().zip(depacketisers) {
            if profile.proven.is_some_and(|proven| proven != units) {
                depacketiser.abandon();
                continue;
            }
            depacketiser.push(payload, packet.starts_unit(), |unit| {
                if let Err(reason) = unit.and_then(|unit| reader.read(units, unit, profile, joiner, tables)) {
                    profile.proven.take_if(|proven| *proven == units);
                    if units == Units::Sections {
                        joiner.abandon();
                    }
                    reader.count(profile, units, reason);
                }
            });
        }
    }
}

impl<S> Reader<'_, S> {
    /// A fault counts once the PID is known to carry such units.
    #[cold]
    fn count(&mut self, profile: &mut Profile, units: Units, reason: DropReason) {
        let doubts = &mut profile.doubts[units as usize];
        match profile.encapsulation {
            None => *doubts = Some((reason, 1 + doubts.map_or(0, |(_, count)| count))),
            Some(known) if known.units() == units && profile.is_chosen(self.pid) => {
                self.counters.drops.count(reason)
            }
            Some(_) => {}
        }
    }

    #[inline]
    fn recognise(&mut self, profile: &mut Profile, encapsulation: Encapsulation) {
        if profile.encapsulation.replace(encapsulation).is_none()
            && let Some((reason, count)) = profile.doubts[encapsulation.units() as usize]
            && profile.is_chosen(self.pid)
        {
            self.counters.drops.add(reason, count);
        }
    }
}

impl<S: Sink> Reader<'_, S> {
    /// Fails if the unit is not a sound one of this kind.
    #[inline]
    fn read(
        &mut self,
        units: Units,
        unit: &[u8],
        profile: &mut Profile,
        joiner: &mut Joiner,
        tables: &mut Vec<u8>,
    ) -> Result<(), DropReason> {
        if units == Units::Sndus {
            let pdu = ule::parse(self.simd, unit)?;
            if self.accepts(profile, Encapsulation::Ule) {
                self.deliver(profile, pdu);
            }
        } else if let Some(encapsulation) = mpe::encapsulation_of(unit) {
            self.read_datagram(mpe::Section::parse(self.simd, unit)?, encapsulation, profile, joiner)?;
        } else if let Some(section) = psi::Section::parse(self.simd, unit)? {
            profile.proven = Some(Units::Sections);
            if matches!(section.table_id, table::PMT | table::SDT) && section.is_current {
                tables.extend_from_slice(unit);
            }
        } else if profile.encapsulation.is_some() && !matches!(unit[0], 0x3A..=0x3D | table::STUFFING) {
            // Only DSM-CC and stuffing may stand among datagrams without a CRC.
            return Err(DropReason::SectionMalformed);
        }
        Ok(())
    }

    #[inline]
    fn read_datagram(
        &mut self,
        mut section: mpe::Section<'_>,
        encapsulation: Encapsulation,
        profile: &mut Profile,
        joiner: &mut Joiner,
    ) -> Result<(), DropReason> {
        // Four zeros are no proof of a section.
        if section.checksum == Some(Quirk::ChecksumAbsent)
            && profile.encapsulation.is_none()
            && section.last_number == 0
        {
            mpe::datagram(section.has_snap, section.payload)?;
        }
        if !self.accepts(profile, encapsulation) {
            return Ok(());
        }
        section.checksum.into_iter().for_each(|form| self.counters.quirks.count(form));
        if let Some(range) = profile.address_range {
            let mut address = section.label.to_mac().0;
            address[..6 - usize::from(range)].fill(0);
            section.label =
                Label::six(address).map_or(Label::NONE, |end| self.filter.complete(end, range.into()));
        }
        match joiner.push(section, self.counters).map(|(has_snap, bytes)| mpe::datagram(has_snap, bytes)) {
            None => {}
            Some(Err(reason)) => self.counters.drops.count(reason),
            Some(Ok((protocol, data))) => {
                let group = profile.address_range.and_then(|_| mpe::group_of(protocol, data));
                self.deliver(profile, Pdu { protocol, label: group.unwrap_or(section.label), data });
            }
        }
        Ok(())
    }

    /// For a unit that has passed its check.
    #[inline]
    fn accepts(&mut self, profile: &mut Profile, encapsulation: Encapsulation) -> bool {
        profile.proven = Some(encapsulation.units());
        self.recognise(profile, encapsulation);
        let is_chosen = profile.is_chosen(self.pid);
        self.counters.drops.add(DropReason::StreamFiltered, (!is_chosen).into());
        is_chosen
    }

    #[inline]
    fn deliver(&mut self, profile: &Profile, pdu: Pdu<'_>) {
        if self.filter.passes(pdu.label) {
            // Above the numbers of GSE's streams, which are their ISIs.
            let number = |(isi, pid): Key| 1 << 31 | isi.map_or(256, u32::from) << 16 | u32::from(pid.get());
            self.delivery.unwrap(profile.key.map_or(0, number), pdu, self.counters, self.sink);
        } else {
            self.counters.drops.count(DropReason::LabelFiltered);
        }
    }
}
