//! Repeats our tables, and adds our service to those of a multiplex that we join.

use gsehub_wire::Simd;
use gsehub_wire::crc::Crc32;
use gsehub_wire::psi::{self, Section, Service, Table, table};
use gsehub_wire::ts::{Continuity, Depacketiser, NULL_PACKET, Packet, PacketBytes, Packetiser, Step, Units};

use super::buffer::TransportBuffer;
use super::{Conflict, Timing};
use crate::{MILLISECOND, Nanos};

/// Of the buffers for system data and for service information.
const LEAK_RATE: u64 = 1_000_000;
/// Those whose PIDs every multiplex has, and so has in common with us.
const SHARED: [Table; 3] = [Table::Pat, Table::Sdt, Table::Nit];

/// Within the 100 ms, 2 s and 10 s that DVB asks for.
fn interval(table: Table) -> Nanos {
    MILLISECOND * [90, 90, 990, 4950, 4950][table as usize]
}

/// For how long a multiplex may lack a table before we send it ourselves.
fn patience(table: Table) -> Nanos {
    MILLISECOND * [600, 0, 2500, 10_500, 0][table as usize]
}

/// What the sections that we send were made from. With it changes their version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Origin {
    Own,
    Theirs {
        version: u8,
        has_entry: bool,
        needs_section: bool,
    },
    /// The multiplex has another use for the PID.
    Foreign,
}

#[derive(Debug)]
struct Outgoing {
    packetiser: Packetiser,
    due_at: Nanos,
    version: u8,
    origin: Option<Origin>,
}

#[derive(Debug)]
struct Incoming {
    /// Its packets are known to hold the tables that belong there.
    is_claimed: bool,
    continuity: Continuity,
    sections: Depacketiser,
}

#[derive(Debug)]
pub(super) struct Tables {
    writer: Writer,
    /// As it was configured, before a multiplex gave it its numbers.
    configured: Service,
    incoming: [Incoming; SHARED.len()],
    buffer: TransportBuffer,
}

#[derive(Debug)]
struct Writer {
    service: Service,
    outgoing: [Outgoing; Table::ALL.len()],
    section: Vec<u8>,
    simd: Simd,
}

impl Tables {
    pub fn new(service: &Service, timing: Timing, simd: Simd) -> Self {
        let service = Service { has_pcr: matches!(timing, Timing::Constant(_)), ..service.clone() };
        let mut section = Vec::with_capacity(2 * psi::MAX_PRIVATE_LEN);
        // By their content, so that receivers notice a restart with another configuration.
        let digest = Table::ALL.into_iter().fold(Crc32::START, |digest, table| {
            service.write(simd, table, 0, &mut section);
            digest.update(simd, &section[..section.len() - 4])
        });
        let outgoing = Table::ALL.map(|table| Outgoing {
            packetiser: Packetiser::new(service.pid_of(table), Units::Sections),
            due_at: if matches!(timing, Timing::Borrowed(_)) { patience(table) } else { 0 },
            version: digest.value() as u8 % 32,
            origin: None,
        });
        Self {
            configured: service.clone(),
            writer: Writer { service, outgoing, section, simd },
            incoming: SHARED.map(|_| Incoming {
                is_claimed: false,
                continuity: Continuity::default(),
                sections: Depacketiser::new(Units::Sections),
            }),
            buffer: TransportBuffer::new((timing != Timing::Framed).then_some(LEAK_RATE)),
        }
    }

    pub fn take_over(&mut self, old: &mut Self, is_on_time: bool) {
        let is_same = self.configured == old.configured;
        if is_same {
            std::mem::swap(&mut self.writer.service, &mut old.writer.service);
        }
        for (own, other) in self.writer.outgoing.iter_mut().zip(&mut old.writer.outgoing) {
            if own.packetiser.pid() == other.packetiser.pid() {
                std::mem::swap(&mut own.packetiser, &mut other.packetiser);
            }
            own.version = other.version;
            if is_on_time {
                (own.due_at, own.origin) = (other.due_at, other.origin);
            }
            if !is_same {
                own.revise();
            }
        }
        if is_on_time {
            std::mem::swap(&mut self.incoming, &mut old.incoming);
            self.buffer.take_over(&old.buffer);
        }
    }

    pub fn service(&self) -> &Service {
        &self.writer.service
    }

    pub fn due_at(&self) -> Nanos {
        let due_at = |table: &Outgoing| if table.packetiser.is_empty() { table.due_at } else { 0 };
        self.writer.outgoing.iter().map(due_at).min().unwrap_or(Nanos::MAX)
    }

    /// Says whether a table had a packet to send.
    #[inline]
    pub fn write_packet(&mut self, time: Nanos, packet: &mut PacketBytes) -> bool {
        let is_due = |table: &Table| {
            let outgoing = &self.writer.outgoing[*table as usize];
            !outgoing.packetiser.is_empty() || time >= outgoing.due_at
        };
        let Some(table) = Table::ALL.into_iter().find(is_due).filter(|_| self.buffer.has_room(time)) else {
            return false;
        };
        if self.writer.outgoing[table as usize].packetiser.is_empty() {
            self.writer.send_own(table, time);
        }
        self.writer.outgoing[table as usize].packetiser.write_packet(packet);
        self.buffer.add_packet(time);
        true
    }

    /// Puts the amended table in the place of a packet of PAT, SDT or NIT. Any other gives `None`.
    pub fn amend(
        &mut self,
        time: Nanos,
        bytes: &mut PacketBytes,
        adds_entry: bool,
    ) -> Option<Result<(), Conflict>> {
        let packet = Packet(bytes);
        let index = SHARED.iter().position(|&table| self.service().pid_of(table) == packet.pid())?;
        let (table, incoming, payload) = (SHARED[index], &mut self.incoming[index], packet.payload().ok()?);
        let outgoing = &mut self.writer.outgoing[table as usize];
        if !incoming.is_claimed && packet.starts_unit() && outgoing.origin != Some(Origin::Foreign) {
            let first = payload.split_first().and_then(|(&pointer, rest)| rest.get(usize::from(pointer)));
            incoming.is_claimed = first.is_some_and(|&id| belongs_with(table, id)) && !packet.is_scrambled();
            match outgoing.origin {
                _ if !incoming.is_claimed => {
                    (outgoing.origin, outgoing.due_at) = (Some(Origin::Foreign), Nanos::MAX)
                }
                None => outgoing.packetiser.set_counter(packet.counter()),
                Some(_) => {}
            }
        }
        if !incoming.is_claimed || payload.is_empty() {
            return None;
        }
        let (step, mut outcome) = (incoming.continuity.observe(packet), Ok(()));
        if matches!(step, Step::Gap | Step::Restart) {
            incoming.sections.abandon();
        }
        if step != Step::Duplicate {
            incoming.sections.push(payload, packet.starts_unit(), |section| {
                if let Ok(section) = section {
                    outcome = outcome.and(self.writer.pass_on(table, time, section, adds_entry));
                }
            });
        }
        let packetiser = &mut self.writer.outgoing[table as usize].packetiser;
        if packetiser.is_empty() {
            *bytes = NULL_PACKET;
        } else {
            packetiser.write_packet(bytes);
            self.buffer.add_packet(time);
        }
        Some(outcome)
    }
}

/// Whether the PID of `table` may carry sections of this table_id.
fn belongs_with(table: Table, id: u8) -> bool {
    match table {
        Table::Sdt => matches!(id, table::SDT | table::SDT_OTHER | table::BAT | table::STUFFING),
        Table::Nit => matches!(id, table::NIT | table::NIT_OTHER | table::STUFFING),
        _ => id == table.id(),
    }
}

impl Outgoing {
    /// One of our own goes out at once.
    fn revise(&mut self) {
        self.version = (self.version + 1) % 32;
        if self.origin == Some(Origin::Own) {
            self.due_at = 0;
        }
    }

    fn set_origin(&mut self, origin: Origin) {
        self.version = match (self.origin.replace(origin), origin) {
            (None, Origin::Theirs { version, .. }) => (version + 1) % 32,
            (Some(old), _) if old != origin => (self.version + 1) % 32,
            _ => self.version,
        };
    }

    /// Without null packets to take what we add, a repetition is left out now and then.
    fn append(&mut self, section: &[u8]) {
        if let Some(place) = self.packetiser.append(section.len()) {
            place.copy_from_slice(section);
        }
    }
}

impl Writer {
    #[cold]
    fn send_own(&mut self, table: Table, time: Nanos) {
        let outgoing = &mut self.outgoing[table as usize];
        outgoing.set_origin(Origin::Own);
        outgoing.due_at = time + interval(table);
        self.service.write(self.simd, table, outgoing.version, &mut self.section);
        outgoing.append(&self.section);
    }

    /// Our entry goes in the last section of their table, or in a further one if that is full.
    fn pass_on(&mut self, table: Table, time: Nanos, bytes: &[u8], adds_entry: bool) -> Result<(), Conflict> {
        let theirs = match Section::parse(self.simd, bytes) {
            Ok(Some(theirs)) if theirs.table_id == table.id() => theirs,
            _ => {
                self.outgoing[table as usize].append(bytes);
                return Ok(());
            }
        };
        // An announced version would not be the one that we give it.
        if !theirs.is_current {
            return Ok(());
        }
        let outcome = self.learn_from(table, &theirs);
        let (has_entry, is_last) = (adds_entry && outcome.is_ok(), theirs.number == theirs.last_number);
        let Self { service, outgoing, section, simd } = self;
        let outgoing = &mut outgoing[table as usize];
        let needs_section = has_entry
            && theirs.last_number < u8::MAX
            && if is_last {
                service.write_amended(*simd, theirs, section);
                section.len() > table.longest()
            } else {
                outgoing.origin
                    == Some(Origin::Theirs { version: theirs.version, has_entry, needs_section: true })
            };
        outgoing.set_origin(Origin::Theirs { version: theirs.version, has_entry, needs_section });
        outgoing.due_at = time + patience(table);

        let last_number = theirs.last_number + u8::from(needs_section);
        let mut ours = Section { version: outgoing.version, last_number, ..theirs };
        let takes_entry = has_entry && is_last && last_number < u8::MAX;
        if needs_section || !takes_entry {
            ours.write(*simd, section, |_| ());
            outgoing.append(section);
            ours = Section { number: last_number, body: &[], ..ours };
        }
        if takes_entry {
            service.write_amended(*simd, ours, section);
            outgoing.append(section);
        }
        outcome
    }

    /// Takes the numbers of the stream and its network, which our tables repeat.
    fn learn_from(&mut self, table: Table, theirs: &Section<'_>) -> Result<(), Conflict> {
        let service = &mut self.service;
        let (own, number) = match (table, theirs.as_sdt()) {
            (Table::Pat, _) => (&mut service.transport_stream_id, theirs.id),
            (Table::Sdt, Some((network, _))) => (&mut service.original_network_id, network),
            (Table::Nit, _) => (&mut service.network_id, theirs.id),
            _ => return Ok(()),
        };
        if std::mem::replace(own, number) != number {
            let is_touched = |(table, outgoing): &(Table, &mut Outgoing)| {
                outgoing.origin == Some(Origin::Own) || matches!(table, Table::Pmt | Table::Int | Table::Nit)
            };
            Table::ALL
                .into_iter()
                .zip(&mut self.outgoing)
                .filter(is_touched)
                .for_each(|(_, outgoing)| outgoing.revise());
        }
        let clash = |(number, pid)| match service.pids().any(|own| own == pid) {
            true => Some(Conflict::Pid(pid)),
            false => (number == service.id).then_some(Conflict::Service(number)),
        };
        theirs.as_pat().filter(|_| table == Table::Pat).find_map(clash).map_or(Ok(()), Err)
    }
}
