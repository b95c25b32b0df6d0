//! The deframer and the receiver of one source of frames.

use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{BbHeader, Deframer, Frame, MAX_DATA_FIELD};
use gsehub_wire::gse::LabelFilter;

use super::{Context, Options};

#[derive(Debug, Clone, Copy)]
pub enum Piece<'a> {
    Datagram(&'a [u8]),
    Bytes(&'a [u8]),
    /// Bytes are missing here.
    Gap,
    /// GSE packets with no frame around them.
    DataField(&'a [u8]),
}

pub struct Chain {
    deframer: Deframer,
    receiver: Receiver,
}

impl Chain {
    pub fn new(options: &Options) -> Self {
        let config = ReceiverConfig {
            isi: options.isi,
            filter: LabelFilter::new(options.labels.iter().copied(), true),
            lenient: options.lenient,
            ..ReceiverConfig::default()
        };
        Self { deframer: Deframer::new(options.framing), receiver: Receiver::new(config, Simd::detect()) }
    }

    pub(super) fn push(&mut self, piece: Piece<'_>, context: &mut Context<'_>) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        let mut receive = |frame: Frame<'_>| {
            if !matches!(piece, Piece::DataField(_)) {
                context.observer.frame(&frame);
            }
            context.unmatched.observe(&frame);
            self.receiver.handle_frame(&frame, |pdu| {
                context.unmatched.observe_label(pdu.label);
                if outcome.is_ok() {
                    outcome = context.observer.pdu(context.time, pdu);
                }
            });
            let counters = self.receiver.counters();
            context.decoded.note_first(&counters.drops, context.place.in_frame(counters.frames));
        };
        match piece {
            Piece::Datagram(datagram) => self.deframer.push_datagram(datagram, receive),
            Piece::Bytes(bytes) => self.deframer.push_bytes(bytes, receive),
            Piece::Gap => self.deframer.finish(receive),
            Piece::DataField(field) => {
                let field = &field[..field.len().min(MAX_DATA_FIELD)];
                let header = BbHeader { data_field_len: field.len() as u16, ..BbHeader::GSE };
                receive(Frame::parse(&[&header.to_bytes(), field].concat())?);
            }
        }
        context.decoded.note_first(&self.deframer.counters().drops, context.place);
        outcome
    }

    pub fn has_delivered(&self) -> bool {
        self.receiver.counters().pdus > 0
    }

    /// Ends one source, and is ready for another. A new receiver would do, but the allocator
    /// clears the memory that it re-uses, which makes all 17 MB of the buffers resident.
    pub(super) fn restart(&mut self, context: &mut Context<'_>) -> anyhow::Result<()> {
        self.push(Piece::Gap, context)?;
        self.receiver.finish();
        context.decoded.note_first(&self.receiver.counters().drops, context.place);
        let deframer = std::mem::replace(&mut self.deframer, Deframer::new(context.options.framing));
        context.decoded.counters += deframer.counters();
        context.decoded.skipped_bytes += deframer.counters().skipped_bytes;
        Ok(())
    }

    /// Adds this chain's counters to those of the input.
    pub(super) fn finish(mut self, context: &mut Context<'_>) -> anyhow::Result<()> {
        self.restart(context)?;
        context.decoded.counters += self.receiver.counters();
        Ok(())
    }
}
