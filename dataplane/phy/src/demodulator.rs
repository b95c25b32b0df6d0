//! From samples to packets: searches a window, then follows the signal from that window's start until it is lost.

use std::collections::BTreeMap;

use crate::carrier::{Carrier, Line, find_line};
use crate::code::Rate;
use crate::kernels::Kernels;
use crate::pulse::Pulse;
use crate::report::{Decoded, Report, Tally};
use crate::search::Search;
use crate::systems::d;
use crate::timing::FrontEnd;
use crate::{Sample, System, continuous};

/// All in symbols. A search looks at places this far apart.
const PROBE: usize = 1 << 14;
/// It has room for the slowest code after the last of them, and moves on to that one if it finds nothing.
const WINDOW: usize = 8 * PROBE;
const STEP: usize = 3 * PROBE;
/// What a receiver takes at once, and how far back it can tell of a loss.
const PIECE: usize = 1 << 13;
const HISTORY: usize = 12 * PROBE;

/// What is known of the signal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Expectation {
    pub samples_per_symbol: usize,
    pub system: Option<System>,
    /// System D tells its own.
    pub rate: Option<Rate>,
    /// System C has the truncated filter. The standard one's receiver locks on it too, with a small loss.
    pub is_truncated: bool,
}

impl Expectation {
    pub fn any(samples_per_symbol: usize) -> Self {
        Self { samples_per_symbol, system: None, rate: None, is_truncated: false }
    }

    /// Those that are tried.
    pub fn systems(&self) -> impl Iterator<Item = System> {
        System::ALL.into_iter().filter(|&system| self.system.is_none_or(|own| own == system))
    }
}

#[derive(Debug)]
enum Receiver {
    Continuous(Box<continuous::Receiver>),
    Framed(Box<d::Receiver>),
}

#[derive(Debug)]
struct Tracker {
    front_end: FrontEnd,
    receiver: Receiver,
    started_at: u64,
    unnoted: Option<u64>,
}

#[derive(Debug)]
pub struct Demodulator {
    expected: Expectation,
    samples: Vec<Sample>,
    /// Those before `samples`, and those of it that are done with.
    dropped: u64,
    done: usize,
    tracker: Option<Tracker>,
    symbols: Vec<Sample>,
    /// The Es/N0 of each piece that is not yet known to be of a signal, in hundredths of a decibel.
    doubtful: Vec<i16>,
    /// How many of the others had each.
    levels: BTreeMap<i16, u64>,
    report: Report,
    kernels: Kernels,
}

impl Demodulator {
    pub fn new(expected: Expectation, kernels: Kernels) -> Self {
        let (samples, symbols, doubtful) = Default::default();
        Self {
            expected,
            samples,
            dropped: 0,
            done: 0,
            tracker: None,
            symbols,
            doubtful,
            levels: BTreeMap::new(),
            report: Report::default(),
            kernels,
        }
    }

    /// Samples have to be finite, as [`Format::read`](crate::samples::Format::read) makes them.
    pub fn push(&mut self, samples: &[Sample], mut sink: impl FnMut(Decoded<'_>)) {
        let history = HISTORY * self.expected.samples_per_symbol;
        for piece in samples.chunks(history) {
            self.samples.extend_from_slice(piece);
            self.work(false, &mut sink);
            if self.done > 2 * history {
                self.dropped += self.samples.drain(..self.done - history).len() as u64;
                self.done = history;
            }
        }
    }

    pub fn finish(mut self, mut sink: impl FnMut(Decoded<'_>)) -> Report {
        self.work(true, &mut sink);
        // The median, since a piece at either end of a signal is partly noise.
        let (count, mut below) = (self.levels.values().sum::<u64>(), 0);
        let esn0_db = self.levels.iter().find_map(|(&level, pieces)| {
            below += pieces;
            (2 * below > count).then_some(f64::from(level) / 100.0)
        });
        Report { samples: self.dropped + self.samples.len() as u64, esn0_db, ..self.report }
    }

    fn work(&mut self, is_end: bool, sink: &mut dyn FnMut(Decoded<'_>)) {
        let scale = self.expected.samples_per_symbol;
        loop {
            let (wanted, left) =
                (scale * if self.tracker.is_some() { PIECE } else { WINDOW }, self.samples.len() - self.done);
            let (is_last, end) = (left <= wanted, self.done + wanted.min(left));
            if is_last && !is_end {
                return;
            }
            let goes_on = if self.tracker.is_some() {
                self.follow(end, is_last, sink)
            } else {
                self.tracker = self.search(end, is_last);
                self.done += if self.tracker.is_none() && !is_last { STEP * scale } else { 0 };
                self.tracker.is_some()
            };
            if is_last && !goes_on {
                return;
            }
        }
    }

    /// Says whether it has gone back to search.
    fn follow(&mut self, end: usize, is_last: bool, sink: &mut dyn FnMut(Decoded<'_>)) -> bool {
        let Some(Tracker { front_end, receiver, started_at, unnoted }) = &mut self.tracker else {
            return true;
        };
        self.symbols.clear();
        front_end.push(
            &self.samples[std::mem::replace(&mut self.done, end)..end],
            is_last,
            &mut self.symbols,
        );
        let (before, had_lock) = (self.report.packets, unnoted.is_none());
        let mut tally = Tally { report: &mut self.report, unnoted, sink };
        let lost = match receiver {
            Receiver::Continuous(receiver) => receiver.push(&self.symbols, is_last, &mut tally),
            Receiver::Framed(receiver) => receiver.push(&self.symbols, &mut tally),
        };
        if self.report.packets > before {
            // The last of them are the pieces that those packets came from. Before a lock, the others may be of noise.
            let pieces = if matches!(receiver, Receiver::Framed(_)) {
                d::FRAMES * d::FRAME_LEN / PIECE - 1
            } else {
                1
            };
            let sure = self.doubtful.iter().rev().take(if had_lock { 2 * pieces } else { pieces });
            sure.for_each(|&level| *self.levels.entry(level).or_default() += 1);
            self.doubtful.clear();
        }
        self.doubtful.drain(..self.doubtful.len().saturating_sub(2 * HISTORY / PIECE));
        self.doubtful.extend(esn0(&self.symbols));
        let Some(symbols) = lost else { return false };
        let (scale, held) = (self.expected.samples_per_symbol, front_end.held());
        // Never to where this lock started, or it would be found for ever.
        let earliest = (*started_at + (PROBE * scale) as u64).saturating_sub(self.dropped) as usize;
        self.done = end.saturating_sub((symbols + held) * scale).max(earliest).min(end);
        self.tracker = None;
        self.done < self.samples.len()
    }

    fn search(&mut self, end: usize, is_last: bool) -> Option<Tracker> {
        let Self { expected, kernels, .. } = *self;
        let front_end = |pulse: Pulse| FrontEnd::new(pulse, expected.samples_per_symbol, kernels);
        let pulse_of = |system: System| system.pulse(expected.is_truncated);
        let mut filtered: [Option<Vec<Sample>>; Pulse::ALL.len()] = Default::default();
        // The earliest signal is found first.
        let places = (0..=if is_last { WINDOW - PROBE } else { STEP }).step_by(PROBE);
        let (system, receiver) = places
            .flat_map(|from| expected.systems().map(move |system| (from, system)))
            .find_map(|(from, system)| {
                let symbols = filtered[pulse_of(system) as usize].get_or_insert_with(|| {
                    let mut symbols = Vec::new();
                    front_end(pulse_of(system)).push(&self.samples[self.done..end], true, &mut symbols);
                    symbols
                });
                if system == System::D {
                    let start = (from == 0).then(|| d::find(symbols)).flatten()?;
                    return Some((system, Receiver::Framed(d::Receiver::new(start, kernels).into())));
                }
                let Line { frequency, is_certain } =
                    find_line(symbols.get(from..symbols.len().min(from + PROBE))?)?;
                self.report.saw_qpsk |= is_certain;
                let mut softs = Vec::new();
                Carrier::new(frequency).push(symbols, true, &mut softs);
                let streams = Search { symbols: &softs, from, rate: expected.rate, kernels }.run(system);
                streams.first()?;
                let receiver = continuous::Receiver::new(system, frequency, &streams, WINDOW, kernels);
                Some((system, Receiver::Continuous(receiver.into())))
            })?;
        let started_at = self.dropped + self.done as u64;
        Some(Tracker {
            front_end: front_end(pulse_of(system)),
            receiver,
            started_at,
            unnoted: Some(started_at),
        })
    }
}

/// By the second and fourth moments, which need no decisions and hold for any PSK.
fn esn0(symbols: &[Sample]) -> Option<i16> {
    let powers = symbols.iter().skip(32).step_by(2).map(|symbol| f64::from(symbol.norm_sqr()));
    let [count, second, fourth] = powers.fold([0.0; 3], |[count, second, fourth], power| {
        [count + 1.0, second + power, fourth + power * power]
    });
    let signal = (2.0 * second * second - count * fourth).sqrt();
    Some(second / signal - 1.0)
        .filter(|noise| noise.is_finite())
        .map(|noise| (-1e3 * noise.max(1e-6).log10()) as i16)
}
