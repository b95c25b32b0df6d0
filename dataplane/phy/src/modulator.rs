//! From packets to symbols.

use std::f32::consts::FRAC_1_SQRT_2;
use std::fmt;

use gsehub_wire::ts::NULL_PACKET;

use crate::code::{Code, Encoder, Rate, bits_of};
use crate::kernels::Kernels;
use crate::systems::OuterEncoder;
use crate::systems::d::{self, Tmcc};
use crate::unconfirmed::C_Q_DELAY;
use crate::{Error, Sample, System, dss};

/// The packets of a stream that one call takes.
const BATCH: usize = 8;
/// The null packets that follow the last: they empty the longest interleaver, and let a receiver lock on a lone packet.
const FLUSH: usize = 24;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Mode {
    /// Of System A, B or C. Only C can be split, and then has a stream on I and one on Q.
    Continuous {
        system: System,
        code: Code,
        is_split: bool,
    },
    Framed(Tmcc),
}

impl Mode {
    /// One stream, in QPSK.
    pub fn new(system: System, rate: Rate) -> Result<Self, Error> {
        match system {
            System::D => Ok(Self::Framed(Tmcc::uniform(d::Modulation::qpsk(rate)?))),
            _ => Ok(Self::Continuous { system, code: system.code(rate)?, is_split: false }),
        }
    }

    pub fn split(rate: Rate) -> Result<Self, Error> {
        Ok(Self::Continuous { system: System::C, code: System::C.code(rate)?, is_split: true })
    }

    /// All with one stream and one modulation.
    pub fn all(system: System) -> Vec<Self> {
        match system {
            System::D => d::Modulation::ALL.map(|modulation| Self::Framed(Tmcc::uniform(modulation))).into(),
            _ => system.rates().into_iter().flat_map(|rate| Self::new(system, rate)).collect(),
        }
    }

    pub fn system(&self) -> System {
        if let Self::Continuous { system, .. } = self { *system } else { System::D }
    }

    /// One more than the highest that is used.
    pub fn streams(&self) -> usize {
        match self {
            Self::Continuous { is_split, .. } => 1 + usize::from(*is_split),
            Self::Framed(tmcc) => tmcc.assignments().iter().map(|own| own.stream + 1).max().unwrap_or(0),
        }
    }

    pub fn carries(&self, stream: usize) -> bool {
        match self {
            Self::Continuous { .. } => stream < self.streams(),
            Self::Framed(tmcc) => tmcc.assignments().iter().any(|own| own.stream == stream),
        }
    }

    /// Of packets, in all streams.
    pub fn bits_per_symbol(&self) -> f64 {
        match self {
            Self::Continuous { system, code, .. } => {
                2.0 * code.rate().value() * system.packet_len() as f64 / system.outer(0).block_len() as f64
            }
            Self::Framed(tmcc) => (8 * 188 * tmcc.data_slots().count()) as f64 / d::FRAME_LEN as f64,
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Continuous { code, is_split, .. } => {
                write!(out, "QPSK {}{}", code.rate(), if *is_split { " split" } else { "" })
            }
            Self::Framed(tmcc) => {
                let mut names =
                    Vec::from_iter(tmcc.assignments().iter().map(|own| own.modulation.to_string()));
                names.dedup();
                out.write_str(&names.join(", "))
            }
        }
    }
}

#[derive(Debug)]
struct Chain {
    outer: OuterEncoder,
    inner: Encoder,
    coded: Vec<u8>,
}

#[derive(Debug)]
enum Kind {
    Continuous { chains: Vec<Chain>, lagging: Vec<u8> },
    Framed(d::Transmitter),
}

#[derive(Debug)]
pub struct Modulator {
    system: System,
    kind: Kind,
    /// The null packets that each stream has had since its last.
    idle: Vec<usize>,
    /// Of System B: the framing bit of the last packet.
    framing: bool,
    /// The four symbols of each byte.
    points: Vec<[Sample; 4]>,
}

impl Modulator {
    pub fn new(mode: &Mode, kernels: Kernels) -> Self {
        let kind = match *mode {
            Mode::Continuous { system, code, .. } => {
                let chain = |stream| Chain {
                    outer: OuterEncoder::new(system.outer(stream), kernels),
                    inner: Encoder::new(code),
                    coded: Vec::new(),
                };
                Kind::Continuous {
                    chains: (0..mode.streams()).map(chain).collect(),
                    lagging: vec![0; C_Q_DELAY],
                }
            }
            Mode::Framed(ref tmcc) => Kind::Framed(d::Transmitter::new(tmcc.clone(), kernels)),
        };
        let points = (0..=u8::MAX)
            .map(|byte| [6, 4, 2, 0].map(|shift| point(byte >> (shift + 1) & 1, byte >> shift & 1)))
            .collect();
        Self { system: mode.system(), kind, idle: vec![0; d::STREAMS], framing: false, points }
    }

    /// Appends some symbols. `source` fills in the next packet of a stream, or says that it has ended.
    ///
    /// Returns false once every packet can be recovered from the symbols so far.
    pub fn next(&mut self, mut source: impl FnMut(usize, &mut [u8]) -> bool, out: &mut Vec<Sample>) -> bool {
        let Self { system, kind, idle, framing, points } = self;
        let mut has_more = false;
        let mut fill = |stream: usize, packet: &mut [u8]| {
            idle[stream] = if idle[stream] == 0 && source(stream, packet) { 0 } else { idle[stream] + 1 };
            match (idle[stream], *system) {
                (0, _) => {}
                (_, System::B) => packet.copy_from_slice(&dss::null_packet(!*framing)),
                _ => packet.copy_from_slice(&NULL_PACKET),
            }
            *framing = packet[0] & 0x80 != 0;
        };
        match kind {
            Kind::Framed(transmitter) => {
                let mut is_used = [false; d::STREAMS];
                let source = |stream: usize, packet: &mut [u8]| {
                    is_used[stream] = true;
                    fill(stream, packet)
                };
                transmitter.superframe(source, out);
                has_more = is_used.iter().zip(idle).any(|(&is_used, &mut idle)| is_used && idle == 0);
            }
            Kind::Continuous { chains, lagging } => {
                let packet = &mut [0; 188][..system.packet_len()];
                for (stream, Chain { outer, inner, coded }) in chains.iter_mut().enumerate() {
                    coded.clear();
                    for _ in 0..BATCH {
                        fill(stream, packet);
                        inner.encode(outer.encode(packet), coded);
                    }
                }
                has_more |= idle[..chains.len()].iter().any(|&idle| idle < FLUSH);
                if let [i, q] = &chains[..] {
                    lagging.extend(bits_of(&q.coded));
                    out.extend(
                        bits_of(&i.coded).zip(lagging.drain(..8 * i.coded.len())).map(|(i, q)| point(i, q)),
                    );
                } else {
                    let start = out.len();
                    out.resize(start + 4 * chains[0].coded.len(), Sample::ZERO);
                    out[start..]
                        .as_chunks_mut()
                        .0
                        .iter_mut()
                        .zip(&chains[0].coded)
                        .for_each(|(symbols, &byte)| *symbols = points[usize::from(byte)]);
                }
            }
        }
        has_more
    }
}

fn point(i: u8, q: u8) -> Sample {
    Sample::new(1.0 - 2.0 * f32::from(i), 1.0 - 2.0 * f32::from(q)) * FRAC_1_SQRT_2
}
