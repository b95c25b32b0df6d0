//! From symbols to the packets of each superframe.

use std::collections::VecDeque;
use std::f32::consts::{FRAC_1_SQRT_2, FRAC_PI_4};

use super::sync::{self, Start};
use super::*;
use crate::code::{Depuncturer, bits_of, soft};
use crate::kernels::{Kernels, Step};
use crate::reed_solomon::ReedSolomon;
use crate::report::{Lock, Tally};
use crate::unconfirmed::{D_TMCC_FIRST_ROOT, D_TMCC_LEAD};
use crate::viterbi::{Mismatch, Viterbi};
use crate::{Sample, System};

/// After so many frames in a row without bursts, the lock is lost.
const PATIENCE: usize = 2;
/// And after so many without a superframe that can be read.
const MOST_UNREAD: usize = 3 * FRAMES;

#[derive(Debug)]
pub struct Receiver {
    waiting: Vec<Sample>,
    start: Start,
    /// Those of the superframe at hand, levelled.
    frames: Vec<Vec<Sample>>,
    missing: usize,
    unread: usize,
    /// From the next superframe on, as far as they have been announced.
    plans: VecDeque<Tmcc>,
    is_inverted: bool,
    codes: [ReedSolomon; 2],
    kernels: Kernels,
}

struct Superframe {
    /// Each with its stream, and the bits that were mended.
    words: Vec<(usize, [u8; WORD_LEN], Option<u32>)>,
    mismatch: Mismatch,
}

impl Superframe {
    fn good(&self) -> usize {
        self.words.iter().filter(|(.., mended)| mended.is_some()).count()
    }
}

impl Receiver {
    pub fn new(start: Start, kernels: Kernels) -> Self {
        let codes = [
            ReedSolomon::new(WORD_LEN, 0, kernels),
            ReedSolomon::new(8 * FRAMES, D_TMCC_FIRST_ROOT, kernels),
        ];
        Self {
            waiting: Vec::new(),
            start,
            frames: Vec::new(),
            missing: 0,
            unread: 0,
            plans: VecDeque::new(),
            is_inverted: false,
            codes,
            kernels,
        }
    }

    /// If the lock is lost: how many symbols ago.
    pub fn push(&mut self, symbols: &[Sample], tally: &mut Tally<'_>) -> Option<usize> {
        let skipped = self.start.symbol.min(symbols.len());
        self.start.symbol -= skipped;
        self.waiting.extend_from_slice(&symbols[skipped..]);
        while let Some(frame) = self.waiting.get(..FRAME_LEN) {
            let (frame, is_there) = sync::level(frame, &mut self.start.frequency);
            self.waiting.drain(..FRAME_LEN);
            self.missing = if is_there { 0 } else { self.missing + 1 };
            self.unread += 1;
            if self.missing == PATIENCE || self.unread > MOST_UNREAD {
                return Some(self.waiting.len() + (PATIENCE + 1) * FRAME_LEN);
            }
            // Once a TMCC has been read, counting is surer than the word.
            let is_first = is_there && sync::is_first(&frame);
            if is_first && self.plans.is_empty() {
                self.frames.clear();
            }
            if is_first || !self.frames.is_empty() || !self.plans.is_empty() {
                self.frames.push(frame);
            }
            if self.frames.len() == FRAMES {
                self.read_superframe(tally);
            }
        }
        None
    }

    fn read_superframe(&mut self, tally: &mut Tally<'_>) {
        let frames = std::mem::take(&mut self.frames);
        let announced = self.read_tmcc(&frames);
        let Some(latest) = announced.clone().or(self.plans.back().cloned()) else {
            return tally.report.tmcc_failures += 1;
        };
        // The superframes that were announced before the first to be heard most likely were the same.
        self.plans.resize(1 + D_TMCC_LEAD, latest);
        let plan = self.plans.pop_front().expect("it was just filled");
        let mut decoded = self.read_main(&frames, &plan, self.is_inverted);
        if decoded.good() < decoded.words.len() {
            let other = self.read_main(&frames, &plan, !self.is_inverted);
            if other.good() > decoded.good() {
                (decoded, self.is_inverted) = (other, !self.is_inverted);
            }
        }
        if announced.is_none() {
            tally.report.tmcc_failures += 1;
            // The count of frames may be wrong.
            if decoded.good() == 0 {
                return self.plans.clear();
            }
        }
        self.unread = 0;
        let modes = plan.runs().map(|(modulation, _)| modulation.to_string()).collect();
        tally.note_lock(|| Lock::new(System::D, modes, self.is_inverted, self.start.frequency));
        tally.report.tmcc = announced.or(tally.report.tmcc.take());
        tally.note_mismatch(decoded.mismatch);
        decoded
            .words
            .iter_mut()
            .for_each(|(stream, word, mended)| tally.deliver(*stream, &mut word[..188], *mended));
    }

    fn read_tmcc(&self, frames: &[Vec<Sample>]) -> Option<Tmcc> {
        let mut word = [0; 8 * FRAMES];
        for (part, frame) in word.chunks_mut(8).zip(frames) {
            let (mut viterbi, mut header) = (Viterbi::new(HALF, self.kernels), Vec::new());
            demap(Modulation::BPSK, &frame[..HEADER_LEN], &mut viterbi.steps);
            viterbi.decode(true, &mut header);
            part.copy_from_slice(&header[2..10]);
        }
        randomise_tmcc(&mut word);
        self.codes[1].decode(&mut word)?;
        Tmcc::parse(word.first_chunk()?).ok()
    }

    fn read_main(&self, frames: &[Vec<Sample>], plan: &Tmcc, is_inverted: bool) -> Superframe {
        let (mut viterbi, mut decoded, mut runs) = (Viterbi::new(HALF, self.kernels), Vec::new(), Vec::new());
        for (number, frame) in frames.iter().enumerate() {
            demap(Modulation::BPSK, &frame[..HEADER_LEN], &mut viterbi.steps);
            let mut main =
                main_places().map(|place| if is_inverted { frame[place].conj() } else { frame[place] });
            for (modulation, slots) in plan.runs() {
                let symbols = Vec::from_iter(main.by_ref().take(812 * slots.len()));
                let start = viterbi.steps.len();
                demap(modulation, &symbols, &mut viterbi.steps);
                runs.push((number, modulation, slots, start, symbols));
            }
        }
        // The next frame starts with W1, whose last symbols are known, and so keep the end from hanging free.
        viterbi.steps.extend([[0; 4]; FIXED.start / 2]);
        demap(
            Modulation::BPSK,
            &Vec::from_iter(fixed_bits(W1).into_iter().map(|bit| Sample::from(sign(bit)))),
            &mut viterbi.steps,
        );
        let mismatch = viterbi.decode(true, &mut decoded);

        let (bits, mut columns) = (Vec::from_iter(bits_of(&decoded)), vec![[[0; WORD_LEN]; FRAMES]; SLOTS]);
        for (frame, modulation, slots, start, symbols) in runs {
            let paired =
                (modulation == Modulation::TC8PSK).then(|| with_uncoded(&bits[start - 6..], &symbols));
            let mut bytes = paired
                .as_deref()
                .unwrap_or(&bits[start..])
                .chunks(8)
                .map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit));
            for (slot, _) in plan.data_slots().filter(|(slot, _)| slots.contains(slot)) {
                columns[slot][frame][1..].iter_mut().zip(&mut bytes).for_each(|(place, byte)| *place = byte);
            }
        }
        for (slot, column) in columns.iter_mut().enumerate() {
            let sent = std::mem::replace(column, [[0x47; WORD_LEN]; FRAMES]);
            interleaving().for_each(|[to, from]| column[to.0][to.1] = sent[from.0][from.1]);
            randomise(column, slot);
        }
        let word = |frame: usize, (slot, stream): (usize, usize)| {
            let mut word = columns[slot][frame];
            let mended = self.codes[0].decode(&mut word).filter(|_| word[0] == 0x47);
            (stream, word, mended)
        };
        Superframe {
            words: (0..FRAMES)
                .flat_map(|frame| plan.data_slots().map(move |slot| word(frame, slot)))
                .collect(),
            mismatch,
        }
    }
}

fn demap(modulation: Modulation, symbols: &[Sample], steps: &mut Vec<Step>) {
    match modulation {
        Modulation::BPSK => {
            steps.extend(symbols.as_chunks().0.iter().map(|[x, y]| [soft(x.re), soft(y.re), 0, 0]))
        }
        Modulation::TC8PSK => steps.extend(symbols.iter().map(|&Sample { re, im }| {
            // For each two values of X and Y that are each other's inverse, by how much the nearer point of the first is nearer.
            let (straight, slanted) =
                (re.abs() - im.abs(), ((re + im).abs() - (im - re).abs()) * FRAC_1_SQRT_2);
            [soft(straight - slanted), soft(straight + slanted), 0, 0]
        })),
        _ => {
            let (code, start) = (modulation.code(), steps.len());
            let softs = symbols
                .iter()
                .flat_map(|symbol| [symbol.re, symbol.im].map(|value| soft(value / FRAC_1_SQRT_2)));
            Depuncturer::new(code, 0).push(softs, true, steps);
            steps.truncate(start + 2 * symbols.len() * code.rate().0 / code.rate().1);
        }
    }
}

/// Puts before each decoded bit the one that the code does not protect. `bits` start six before the first symbol's.
fn with_uncoded(bits: &[u8], symbols: &[Sample]) -> Vec<u8> {
    let points = EIGHTHS.map(|eighths| Sample::from_polar(1.0, -FRAC_PI_4 * f32::from(eighths)));
    let pair = |(symbol, bits): (&Sample, &[u8])| {
        let register = bits.iter().fold(0, |register, &bit| register << 1 | usize::from(bit));
        let point = points[usize::from(2 * HALF.output(1, register) + HALF.output(0, register))];
        [u8::from((symbol * point).re < 0.0), bits[6]]
    };
    symbols.iter().zip(bits.windows(7)).flat_map(pair).collect()
}
