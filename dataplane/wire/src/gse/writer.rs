//! Fills one data field with GSE packets.

use super::packet::{END, START};
use super::sender::{CRC_LEN, LATER_HEADER_LEN, Open, frames_to_finish};
use super::{Label, LabelField, Pdu, Sender, header_crc};
use crate::Simd;
use crate::bbframe::{BbHeader, StreamFormat};

/// The fixed bytes and Protocol_Type.
pub const COMPLETE_HEADER_LEN: usize = 4;
/// The fixed bytes, Frag_ID, Total_Length and Protocol_Type.
const FIRST_HEADER_LEN: usize = 7;

/// How much of a PDU has been sent. After any answer but `Whole` the frame is as good as full.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Put {
    /// All of it: the caller may let go of it.
    Whole,
    /// Some: pass it to [`FieldWriter::resume`] in a later frame.
    Part,
    /// None: put it again in a later frame.
    Nothing,
    /// It exceeds [`super::Limits::longest_pdu`], and can never be sent.
    TooLong,
}

/// What the BBHEADER has to say about a finished data field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FieldSummary {
    /// The bytes used. The frame is sent this short, without padding.
    pub len: usize,
    /// Right for a single ACM stream; set the ISI, CCM and roll-off on it.
    pub header: BbHeader,
}

#[derive(Debug)]
pub struct FieldWriter<'a> {
    sender: &'a mut Sender,
    field: &'a mut [u8],
    used: usize,
    /// Where the first packet that starts in this frame does.
    first_start: usize,
    /// The label that the next packet may re-use, or [`Label::NONE`].
    reusable: Label,
    may_slice: bool,
    /// Copies of the sender's, which every packet needs.
    packet_len: usize,
    reuse_labels: bool,
    simd: Simd,
}

impl<'a> FieldWriter<'a> {
    #[inline]
    pub(super) fn new(sender: &'a mut Sender, field: &'a mut [u8]) -> Self {
        let may_slice = sender.options.hem;
        let (packet_len, reuse_labels, simd) =
            (sender.limits.packet_len, sender.options.reuse_labels, sender.simd);
        let mut writer = Self {
            sender,
            field,
            packet_len,
            reuse_labels,
            simd,
            used: 0,
            first_start: 0,
            reusable: Label::NONE,
            may_slice,
        };
        if writer.sender.has_slice() {
            writer.write_slice();
            writer.first_start = writer.used;
        }
        writer
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.field.len() - self.used
    }

    /// Whether a GSE-HEM packet runs on into the next frame.
    #[inline]
    pub fn has_slice(&self) -> bool {
        self.sender.has_slice()
    }

    /// In GSE-HEM, forbid slicing for a receiver that might not decode the next frame.
    #[inline]
    pub fn allow_slicing(&mut self, allow: bool) {
        self.may_slice = allow && self.sender.options.hem;
    }

    /// Writes a new PDU, or as much of it as fits. `owner` has no other PDU open.
    #[inline(always)]
    pub fn put(&mut self, pdu: Pdu<'_>, owner: u32) -> Put {
        let is_reused = pdu.label == self.reusable && pdu.label != Label::NONE;
        // Two calls, so that each is compiled for its own kind of label field.
        if is_reused {
            self.put_with(LabelField::Reused, pdu, owner)
        } else {
            self.put_with(LabelField::Sent(pdu.label), pdu, owner)
        }
    }

    #[inline(always)]
    fn put_with(&mut self, field: LabelField, pdu: Pdu<'_>, owner: u32) -> Put {
        let len = COMPLETE_HEADER_LEN + field.len_as_sent() + pdu.data.len();
        let Some(packet) = self.field[self.used..].get_mut(..len).filter(|_| len <= self.packet_len) else {
            // In its parts, so that the usual way need not keep it in memory.
            return self.put_in_pieces(pdu.protocol, pdu.label, pdu.data, field, owner);
        };
        write_complete(self.simd, packet, pdu, field);
        self.used += len;
        if self.reuse_labels {
            self.reusable = pdu.label;
        }
        Put::Whole
    }

    /// Goes on with `owner`'s open PDU, whose `data` is given whole again.
    pub fn resume(&mut self, data: &[u8], owner: u32) -> Put {
        let Some(index) = self.sender.position(owner) else { return Put::Nothing };
        loop {
            let room = self.room().min(self.packet_len).saturating_sub(LATER_HEADER_LEN);
            let open = &mut self.sender.open[index];
            let unsent = &data[data.len() - open.unsent..];
            let is_last = unsent.len() + CRC_LEN <= room;
            // The last fragment keeps a byte of data: one that holds only the CRC trips some receivers.
            let taken = if is_last { unsent.len() } else { room.min(unsent.len() - 1) };
            let still_needed = frames_to_finish(unsent.len() - taken);
            if !is_last && (taken == 0 || open.fragments + 1 + still_needed > self.sender.limits.fragments) {
                return Put::Part;
            }

            let len = LATER_HEADER_LEN + taken + if is_last { CRC_LEN } else { 0 };
            let packet = &mut self.field[self.used..][..len];
            write_fixed(packet, if is_last { END } else { 0 }, LabelField::Reused);
            packet[2] = open.frag_id;
            let (body, crc) = packet[LATER_HEADER_LEN..].split_at_mut(taken);
            open.crc = open.crc.update_copying(self.simd, body, &unsent[..taken]);
            open.unsent -= taken;
            open.fragments += 1;
            self.used += len;
            // Receivers differ on what re-use means after such a fragment, so the label is repeated.
            self.reusable = Label::NONE;
            if is_last {
                crc.copy_from_slice(&open.crc.value().to_be_bytes());
                self.sender.close(index);
                return Put::Whole;
            }
        }
    }

    /// Ends the frame. One that stayed empty is not counted towards deadlines, and need not be sent.
    #[inline]
    pub fn finish(self) -> FieldSummary {
        self.sender.frame += u64::from(self.used > 0);
        let options = self.sender.options;
        let mut header =
            BbHeader { data_field_len: self.used as u16, npd_or_lite: options.lite, ..BbHeader::GSE };
        if options.hem {
            header.format = StreamFormat::GseHem;
            header.syncd = if self.first_start < self.used {
                8 * self.first_start as u16
            } else {
                BbHeader::NO_PACKET_START
            };
        }
        FieldSummary { len: self.used, header }
    }

    #[cold]
    #[inline(never)]
    fn put_in_pieces(
        &mut self,
        protocol: u16,
        own: Label,
        data: &[u8],
        label: LabelField,
        owner: u32,
    ) -> Put {
        let (pdu, complete_len) =
            (Pdu { protocol, label: own, data }, COMPLETE_HEADER_LEN + label.len_as_sent() + data.len());
        if pdu.data.len() > self.sender.limits.longest_pdu(pdu.label) {
            Put::TooLong
        } else if self.room() == 0 {
            Put::Nothing
        } else if self.may_slice
            && complete_len <= self.packet_len
            && self.sender.has_frames_to_spare(frames_to_finish(complete_len))
        {
            write_complete(self.simd, &mut self.sender.sliced[..complete_len], pdu, label);
            self.sender.unsent_slice = 0..complete_len;
            self.write_slice();
            Put::Whole
        } else {
            self.put_first(pdu, label, owner)
        }
    }

    fn put_first(&mut self, pdu: Pdu<'_>, label: LabelField, owner: u32) -> Put {
        let header_len = FIRST_HEADER_LEN + label.len_as_sent();
        let len = self.room().min(self.packet_len);
        if len <= header_len {
            return Put::Nothing;
        }
        let (taken, unsent) = pdu.data.split_at(len - header_len);
        let Some(frag_id) = self.sender.claim_frag_id(pdu.label, unsent.len()) else { return Put::Nothing };

        let total_length = (2 + label.len_as_sent() + pdu.data.len()) as u16;
        let packet = &mut self.field[self.used..][..len];
        write_fixed(packet, START, label);
        packet[2] = frag_id;
        packet[3..5].copy_from_slice(&total_length.to_be_bytes());
        packet[5..7].copy_from_slice(&pdu.protocol.to_be_bytes());
        write_label(&mut packet[FIRST_HEADER_LEN..], label);
        let simd = self.simd;
        let crc = header_crc(simd, total_length, pdu.protocol, label).update_copying(
            simd,
            &mut packet[header_len..],
            taken,
        );
        self.used += len;
        let first_frame = self.sender.frame;
        self.sender.open.push(Open {
            owner,
            label: pdu.label,
            frag_id,
            unsent: unsent.len(),
            crc,
            fragments: 1,
            first_frame,
        });
        if self.room() == 0 { Put::Part } else { self.resume(pdu.data, owner) }
    }

    fn write_slice(&mut self) {
        let unsent = &self.sender.sliced[self.sender.unsent_slice.clone()];
        let len = unsent.len().min(self.room());
        self.field[self.used..][..len].copy_from_slice(&unsent[..len]);
        self.used += len;
        self.sender.unsent_slice.start += len;
    }
}

/// Fills `packet` exactly.
#[inline(always)]
fn write_complete(simd: Simd, packet: &mut [u8], pdu: Pdu<'_>, label: LabelField) {
    write_fixed(packet, START | END, label);
    packet[2..4].copy_from_slice(&pdu.protocol.to_be_bytes());
    let rest = &mut packet[COMPLETE_HEADER_LEN..];
    write_label(rest, label);
    simd.copy(&mut rest[label.len_as_sent()..], pdu.data);
}

#[inline(always)]
fn write_fixed(packet: &mut [u8], position: u16, label: LabelField) {
    let fixed = position | label.type_bits() | (packet.len() - 2) as u16;
    packet[..2].copy_from_slice(&fixed.to_be_bytes());
}

/// Writes a whole word where there is room, for the data to overwrite its end.
#[inline(always)]
fn write_label(target: &mut [u8], label: LabelField) {
    match target.first_chunk_mut() {
        Some(word) => *word = label.padded(),
        None => target[..label.len_as_sent()].copy_from_slice(&label.padded()[..label.len_as_sent()]),
    }
}
