//! Follows the UDP and TCP flows of a capture that carry frames, in bounded memory.

use std::hash::BuildHasher;
use std::net::SocketAddr;

use gsehub_engine::reassemble::IpReassembler;
use gsehub_wire::net::{ip, udp};
use gsehub_wire::{DropReason, Drops};

use super::Context;
use super::chain::{Chain, Piece};
use super::finder::Finder;
use super::tcp::{Segment, Sequencer};

/// Followed at once. The one heard from longest ago gives way.
const MAX_FLOWS: usize = 32;
const MAX_NAMED: usize = 64;
/// Flows not yet known to carry frames share this many places.
const CANDIDATES: usize = 256;
/// The bytes of TCP that may wait for an earlier segment.
const FLOW_PATIENCE: usize = 1 << 19;
const CANDIDATE_PATIENCE: usize = 1 << 14;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    is_tcp: bool,
    vlan: u16,
    source: SocketAddr,
    destination: SocketAddr,
}

#[derive(Clone, Copy)]
enum Payload<'a> {
    Udp(&'a [u8]),
    Tcp(Segment<'a>),
}

struct Flow {
    key: Key,
    sequencer: Sequencer,
    chain: Chain,
}

#[derive(Default)]
struct Candidate {
    key: Option<Key>,
    sequencer: Sequencer,
    finder: Finder,
    /// The packets of other flows that were denied this place.
    contested: u16,
}

#[derive(Default)]
pub struct Flows {
    reassembler: IpReassembler,
    fragment_drops: Drops,
    /// Whether any frames came as IP fragments. If not, lost fragments were other traffic's.
    frames_were_fragmented: bool,
    table: Table,
}

#[derive(Default)]
struct Table {
    /// The last is the one heard from most recently.
    flows: Vec<Flow>,
    candidates: Vec<Candidate>,
}

impl Flows {
    pub(super) fn handle_packet(
        &mut self,
        vlan: u16,
        packet: ip::Packet<'_>,
        context: &mut Context<'_>,
    ) -> anyhow::Result<()> {
        match packet.transport() {
            Ok(ip::Transport { protocol: ip::UDP, fragment: Some(_), .. }) => {
                if let Some(whole) = self.reassembler.handle_fragment(
                    context.time,
                    vlan.into(),
                    packet,
                    &mut self.fragment_drops,
                ) {
                    self.frames_were_fragmented |= self.table.handle_packet(vlan, whole.packet, context)?;
                }
            }
            Ok(ip::Transport { fragment: None, .. }) => {
                _ = self.table.handle_packet(vlan, packet, context)?
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn finish(mut self, context: &mut Context<'_>) -> anyhow::Result<()> {
        self.reassembler.finish(&mut self.fragment_drops);
        let lost = self.fragment_drops[DropReason::IpFragmentLost];
        if self.frames_were_fragmented {
            context.decoded.counters.drops += &self.fragment_drops;
        } else if lost > 0 && self.table.flows.is_empty() {
            let advice = "a capture filter on a UDP port keeps only first fragments, so filter by host";
            context
                .decoded
                .file_warnings
                .push(format!("{lost} IP fragments belong to datagrams that are incomplete; {advice}"));
        }
        self.table.flows.into_iter().try_for_each(|flow| flow.finish(context))
    }
}

impl Table {
    /// Says whether the packet was of a flow of frames.
    fn handle_packet(
        &mut self,
        vlan: u16,
        packet: ip::Packet<'_>,
        context: &mut Context<'_>,
    ) -> anyhow::Result<bool> {
        let Some(([from, to], payload)) = transport(packet) else { return Ok(false) };
        let (source, destination) =
            (SocketAddr::new(packet.source(), from), SocketAddr::new(packet.destination(), to));
        let key = Key { is_tcp: matches!(payload, Payload::Tcp(_)), vlan, source, destination };
        match (self.flows.iter().rposition(|flow| flow.key == key), context.options.port) {
            (Some(index), _) => {
                self.flows[index..].rotate_left(1);
                self.latest().push(payload, context)?;
            }
            (None, Some(port)) if port != from && port != to => return Ok(false),
            (None, Some(_)) => self.admit(key, Sequencer::default(), context)?.push(payload, context)?,
            (None, None) => {
                let Some((sequencer, bytes)) = self.probe(key, payload) else { return Ok(false) };
                let piece = if key.is_tcp { Piece::Bytes(&bytes) } else { Piece::Datagram(&bytes) };
                self.admit(key, sequencer, context)?.chain.push(piece, context)?;
            }
        }
        Ok(true)
    }

    fn latest(&mut self) -> &mut Flow {
        self.flows.last_mut().expect("one was just put there")
    }

    /// Gives the bytes so far of a flow that has just proved to carry frames.
    fn probe(&mut self, key: Key, payload: Payload<'_>) -> Option<(Sequencer, Vec<u8>)> {
        self.candidates.resize_with(CANDIDATES, Candidate::default);
        let place = &mut self.candidates[rustc_hash::FxBuildHasher.hash_one(key) as usize % CANDIDATES];
        let mut newcomer = Candidate::default();
        let is_taken = place.key != Some(key) && place.finder.is_hopeful() && place.contested < 1000;
        place.contested = if is_taken { place.contested + 1 } else { 0 };
        let candidate = if is_taken { &mut newcomer } else { place };
        if candidate.key != Some(key) {
            *candidate = Candidate { key: Some(key), ..Candidate::default() };
        }

        let mut proof: Option<Vec<u8>> = None;
        let Candidate { sequencer, finder, .. } = candidate;
        match payload {
            Payload::Udp(datagram) => proof = finder.push(datagram),
            Payload::Tcp(segment) => {
                sequencer.push(segment, CANDIDATE_PATIENCE, |piece| match (piece, &mut proof) {
                    (Piece::Bytes(bytes), Some(proved)) => proved.extend_from_slice(bytes),
                    (Piece::Bytes(bytes), None) => proof = finder.push(bytes),
                    _ => *finder = Finder::default(),
                })
            }
        }
        proof.map(|bytes| (std::mem::take(candidate).sequencer, bytes))
    }

    fn admit(
        &mut self,
        key: Key,
        sequencer: Sequencer,
        context: &mut Context<'_>,
    ) -> anyhow::Result<&mut Flow> {
        if self.flows.len() == MAX_FLOWS {
            self.flows.remove(0).finish(context)?;
        }
        if context.decoded.flows.len() < MAX_NAMED {
            context.decoded.flows.push(format!(
                "{} {} > {}",
                if key.is_tcp { "TCP" } else { "UDP" },
                key.source,
                key.destination
            ));
        }
        self.flows.push(Flow { key, sequencer, chain: Chain::new(context.options) });
        Ok(self.latest())
    }
}

impl Flow {
    fn push(&mut self, payload: Payload<'_>, context: &mut Context<'_>) -> anyhow::Result<()> {
        match payload {
            Payload::Udp(datagram) => self.chain.push(Piece::Datagram(datagram), context),
            Payload::Tcp(segment) => {
                self.sequence(context, |sequencer, each| sequencer.push(segment, FLOW_PATIENCE, each))
            }
        }
    }

    fn finish(mut self, context: &mut Context<'_>) -> anyhow::Result<()> {
        self.sequence(context, |sequencer, each| sequencer.finish(each))?;
        self.chain.finish(context)
    }

    /// Passes what the sequencer lets out to the chain, up to the first error.
    fn sequence(
        &mut self,
        context: &mut Context<'_>,
        step: impl FnOnce(&mut Sequencer, &mut dyn FnMut(Piece<'_>)),
    ) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        step(&mut self.sequencer, &mut |piece| {
            if outcome.is_ok() {
                outcome = self.chain.push(piece, context);
            }
        });
        outcome
    }
}

/// The ports and the payload. Checksums are not looked at: a capture is often taken before the NIC fills them in.
fn transport(packet: ip::Packet<'_>) -> Option<([u16; 2], Payload<'_>)> {
    let ip::Transport { protocol, bytes, .. } = packet.transport().ok()?;
    match protocol {
        ip::UDP => udp::Datagram::parse(bytes).ok().map(|datagram| {
            ([datagram.source_port(), datagram.destination_port()], Payload::Udp(datagram.payload()))
        }),
        ip::TCP => Segment::parse(bytes).map(|segment| (segment.ports, Payload::Tcp(segment))),
        _ => None,
    }
}
