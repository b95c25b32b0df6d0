//! Lists of extension headers and of CSRCs (section 5.8).

use arrayvec::ArrayVec;

use super::encoding::Reader;
use super::header::{self, AH, ESP, GRE, GRE_FIELDS, Header, IPV4, IPV6, MAX_ITEMS, MAX_LEN, Template};
use super::{Compressed, MALFORMED, Result, UNSUPPORTED, flag};
use crate::DropReason;

/// The number of the list of CSRCs. Those below it are the indexes of IP headers.
pub const CSRCS: usize = 2;
/// The bytes of items and of reference lists that a context keeps.
const MEMORY: usize = 1024;
/// In a field of eight bits: its item follows.
const IS_SENT: u8 = 0x80;

type Indexes = ArrayVec<u8, MAX_ITEMS>;

/// The translation tables and the reference lists of a context. When it is full, the oldest go.
#[derive(Debug, Clone, Default)]
pub struct Tables {
    /// Each record is its table, its key, its length and its bytes.
    records: ArrayVec<u8, MEMORY>,
}

#[derive(Clone, Copy)]
enum Table {
    Items,
    Generations,
}

impl Tables {
    fn end_of(&self, at: usize) -> usize {
        at + 3 + usize::from(self.records[at + 2])
    }

    fn find(&self, table: Table, list: usize, key: u8) -> Option<usize> {
        let is_record = |at: &usize| *at < self.records.len();
        let mut starts =
            std::iter::successors(Some(0).filter(is_record), |&at| Some(self.end_of(at)).filter(is_record));
        starts.find(|&at| self.records[at..][..2] == [2 * list as u8 + table as u8, key])
    }

    fn get(&self, table: Table, list: usize, key: u8) -> Result<&[u8]> {
        let at = self.find(table, list, key).ok_or(DropReason::CompressionNoContext)?;
        Ok(&self.records[at + 3..self.end_of(at)])
    }

    fn put(&mut self, table: Table, list: usize, key: u8, bytes: &[u8]) {
        if let Some(at) = self.find(table, list, key) {
            self.records.drain(at..self.end_of(at));
        }
        while self.records.remaining_capacity() < 3 + bytes.len() {
            self.records.drain(..self.end_of(0));
        }
        self.records.extend([2 * list as u8 + table as u8, key, bytes.len() as u8]);
        self.records.extend(bytes.iter().copied());
    }
}

/// A compressed list, in any of the four encodings.
#[derive(Debug, Default)]
struct Encoded<'a> {
    generation: Option<u8>,
    reference: Option<u8>,
    /// The first item's is the highest bit.
    removed: u16,
    inserted: u16,
    /// Each index, with the item if it is sent.
    entries: ArrayVec<(u8, Option<&'a [u8]>), MAX_ITEMS>,
}

impl<'a> Encoded<'a> {
    fn read(bytes: &mut &'a [u8], list: usize) -> Result<Self> {
        let first = bytes.byte()?;
        let (kind, is_wide) = (first >> 6, first & 0x10 != 0);
        let (generation, reference) = (bytes.byte_if(first & 0x20 != 0)?, bytes.byte_if(kind > 0)?);
        let removed = if kind & 2 == 0 { 0 } else { read_mask(bytes)? };
        let inserted = match kind {
            0 => !(u16::MAX >> (first & 15)),
            2 => 0,
            _ => read_mask(bytes)?,
        };
        // The first byte has room for one narrow field, unless it holds the count.
        let (count, skipped) = (inserted.count_ones() as usize, usize::from(kind > 0));
        let fields = bytes.bytes(if is_wide { count } else { (count + 1 - skipped) / 2 })?;
        let widened = |nibble: u8| nibble << 4 & IS_SENT | nibble & 7;
        let field = |place: usize| match place.checked_sub(skipped) {
            _ if is_wide => fields[place],
            Some(place) => widened(fields[place / 2] >> (4 - place % 2 * 4)),
            None => widened(first),
        };
        let entry = |field: u8| {
            Ok((field & !IS_SENT, (field & IS_SENT != 0).then(|| read_item(bytes, list)).transpose()?))
        };
        let entries = (0..count).map(field).map(entry).collect::<Result<_>>()?;
        Ok(Self { generation, reference, removed, inserted, entries })
    }

    fn indexes(&self, list: usize, tables: &Tables) -> Result<Indexes> {
        let reference = self.reference.map_or(Ok(&[][..]), |id| tables.get(Table::Generations, list, id))?;
        let is_set = |mask: u16, place: usize| mask << place & 0x8000 != 0;
        let mut kept = (0..).zip(reference).filter(|&(place, _)| !is_set(self.removed, place));
        let (mut new, mut indexes) = (self.entries.iter(), Indexes::new());
        for place in 0..MAX_ITEMS {
            indexes.extend(match is_set(self.inserted, place) {
                true => new.next().map(|&(index, _)| index),
                false => kept.next().map(|(_, &index)| index),
            });
        }
        kept.next().map_or(Ok(indexes), |_| Err(MALFORMED))
    }

    fn sent(&self, wanted: u8) -> Option<&'a [u8]> {
        self.entries.iter().find_map(|&(index, item)| item.filter(|_| index == wanted))
    }
}

fn read_mask(bytes: &mut &[u8]) -> Result<u16> {
    let first = bytes.byte()?;
    Ok(u16::from_be_bytes([first, bytes.byte_if(first & 0x80 != 0)?.unwrap_or(0)]) << 1)
}

/// An item of GRE names itself, or in a generic list the IP header after it (section 5.8.4.4).
fn protocol_of(item: &[u8]) -> u8 {
    if matches!(item[0], IPV4 | IPV6) { GRE } else { item[0] }
}

fn read_item<'a>(bytes: &mut &'a [u8], list: usize) -> Result<&'a [u8]> {
    let len = match **bytes {
        _ if list == CSRCS => 4,
        [IPV4 | IPV6 | GRE, flags, ..] => {
            2 + usize::from(flags >> 6 & 2) + 4 * (flags & 0x30).count_ones() as usize
        }
        [ESP, ..] => return Err(UNSUPPORTED),
        [protocol, ..] => header::extension(protocol, bytes).ok_or(MALFORMED)?.0,
        [] => return Err(MALFORMED),
    };
    if len > MAX_LEN { Err(UNSUPPORTED) } else { bytes.bytes(len) }
}

/// A compressed list that has been found whole.
#[derive(Debug, Clone, Copy)]
pub struct List<'a> {
    bytes: &'a [u8],
}

impl<'a> List<'a> {
    pub fn read(bytes: &mut &'a [u8], list: usize) -> Result<Self> {
        let start = *bytes;
        if start.first() == Some(&0) {
            bytes.byte()?;
        } else {
            Encoded::read(bytes, list)?;
        }
        Ok(Self { bytes: &start[..start.len() - bytes.len()] })
    }

    /// Without a generation, a list in a compressed header holds for that packet alone.
    pub fn is_lasting(self) -> bool {
        self.bytes[0] & 0x20 != 0
    }

    /// Says whether its AH and its GRE header came whole, with the fields that are otherwise sent apart.
    pub fn apply(mut self, list: usize, header: &mut Template, tables: &Tables) -> Result<[bool; 2]> {
        let shape = header.shape;
        let range = if list == CSRCS { shape.rtp(12)..shape.len() } else { shape.ips()[list].list() };
        if self.bytes == [0] && range.is_empty() {
            return Ok([false; 2]);
        }
        let encoded = Encoded::read(&mut self.bytes, list)?;
        let item = |index: u8| encoded.sent(index).map_or_else(|| tables.get(Table::Items, list, index), Ok);
        let indexes = encoded.indexes(list, tables)?;
        let items = indexes.iter().map(|&index| item(index)).collect::<Result<ArrayVec<_, MAX_ITEMS>>>()?;
        let mut bytes = ArrayVec::<u8, MAX_LEN>::new();
        if list == CSRCS {
            bytes.extend(items.iter().copied().flatten().copied());
            header.bytes[shape.rtp(0)] = header.byte(shape.rtp(0)) & 0xF0 | items.len() as u8;
            return header.splice(range, &bytes).map(|()| [false; 2]);
        }

        let (ip, old) = (shape.ips()[list], *header);
        let protocol_at =
            |place: usize| items.get(place).map_or(shape.protocol_after(list), |item| protocol_of(item));
        for (place, item) in items.iter().enumerate() {
            unpack(item, protocol_at(place + 1), &mut bytes).ok_or(UNSUPPORTED)?;
        }
        header.bytes[ip.protocol_at()] = protocol_at(0);
        header.splice(range, &bytes)?;
        let is_whole = |protocol: u8| {
            indexes.iter().filter_map(|&index| encoded.sent(index)).any(|item| protocol_of(item) == protocol)
        };
        // The sequence number in the table is that of when the item was sent.
        for new in header.items(header.shape.ips()[list]).iter().filter(|new| !is_whole(new.protocol)) {
            let before = old.items(ip).into_iter().find(|item| item.protocol == new.protocol);
            if let Some((from, to)) = before.and_then(|before| before.sequence_at).zip(new.sequence_at) {
                header.set(to, old.get(from..from + 4));
            }
        }
        Ok([AH, GRE].map(is_whole))
    }

    /// Once its packet has passed the check.
    pub fn remember(mut self, list: usize, tables: &mut Tables) {
        let Ok(encoded) = Encoded::read(&mut self.bytes, list) else { return };
        if let Some((generation, indexes)) = encoded.generation.zip(encoded.indexes(list, tables).ok()) {
            tables.put(Table::Generations, list, generation, &indexes);
        }
        for (index, item) in encoded.entries {
            item.into_iter().for_each(|item| tables.put(Table::Items, list, index, item));
        }
    }
}

/// Appends the header that an item stands for.
fn unpack(item: &[u8], next: u8, out: &mut ArrayVec<u8, MAX_LEN>) -> Option<()> {
    let mut append = |parts: &[&[u8]]| parts.iter().try_for_each(|part| out.try_extend_from_slice(part).ok());
    if protocol_of(item) != GRE {
        return append(&[&[next], &item[1..]]);
    }
    let ethertype = match next {
        IPV4 => [0x08, 0x00],
        IPV6 => [0x86, 0xDD],
        _ => return None,
    };
    let (checksum, rest) = item[2..].split_at(usize::from(item[1] >> 6 & 2));
    append(&[&[item[1] & GRE_FIELDS, item[1] & 7], &ethertype, checksum, &[0; 2][..checksum.len()], rest])
}

/// In the generic encoding, with every item, so that it needs nothing that came before.
pub fn write(header: &Header<&[u8]>, list: usize, generation: Option<u8>, out: &mut Compressed) {
    let items = header.shape.ips().get(list).map(|&ip| header.items(ip)).unwrap_or_default();
    let count = if list == CSRCS { header.csrcs().len() / 4 } else { items.len() } as u8;
    out.push(flag(generation.is_some(), 5) | flag(count > 8, 4) | count);
    out.extend(generation);
    if count > 8 {
        out.extend((0..count).map(|index| IS_SENT | index));
    } else {
        let narrow = |index: u8| if index < count { 8 | index } else { 0 };
        out.extend((0..count).step_by(2).map(|index| narrow(index) << 4 | narrow(index + 1)));
    }
    if list == CSRCS {
        out.extend(header.csrcs().iter().copied());
    }
    for item in items {
        let bytes = header.get(item.range);
        if item.protocol == GRE {
            out.extend([header.shape.protocol_after(list), bytes[0] | bytes[1]]);
            out.extend(header.get(item.irregular.clone()).iter().copied());
            out.extend(bytes[4 + 2 * item.irregular.len()..].iter().copied());
        } else {
            out.push(item.protocol);
            out.extend(bytes[1..].iter().copied());
        }
    }
}
