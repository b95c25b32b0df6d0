//! The deframer and the receiver of one source of frames.

use gsehub_engine::reassemble::Receiver;
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{BbHeader, Deframer, Frame, MAX_DATA_FIELD};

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
    /// How many drops have been looked at for the first of each kind.
    drops_seen: u64,
}

impl Chain {
    pub fn new(options: &Options) -> Self {
        Self {
            deframer: Deframer::new(options.framing),
            receiver: Receiver::new(options.receiver.clone(), Simd::detect()),
            drops_seen: 0,
        }
    }

    pub(super) fn push(&mut self, piece: Piece<'_>, context: &mut Context<'_>) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        let mut receive = |frame: Frame<'_>| {
            if !matches!(piece, Piece::DataField(_)) {
                context.observer.frame(&frame);
            }
            self.receiver.handle_frame(&frame, |pdu| {
                if outcome.is_ok() {
                    outcome = context.observer.pdu(context.time, pdu);
                }
            });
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
        self.note_first_drops(context);
        outcome
    }

    /// Adds this chain's counters to those of the input.
    pub(super) fn finish(mut self, context: &mut Context<'_>) -> anyhow::Result<()> {
        self.push(Piece::Gap, context)?;
        self.receiver.finish();
        self.note_first_drops(context);
        context.decoded.counters += self.receiver.counters();
        context.decoded.counters += self.deframer.counters();
        context.decoded.skipped_bytes += self.deframer.counters().skipped_bytes;
        Ok(())
    }

    fn note_first_drops(&mut self, context: &mut Context<'_>) {
        let all = [&self.deframer.counters().drops, &self.receiver.counters().drops];
        let total = all.iter().map(|drops| drops.total()).sum();
        if std::mem::replace(&mut self.drops_seen, total) != total {
            for (reason, _) in all.iter().flat_map(|drops| drops.iter()) {
                context.decoded.first_drops.entry(reason).or_insert(context.place);
            }
        }
    }
}
