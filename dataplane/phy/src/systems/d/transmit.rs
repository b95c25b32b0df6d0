//! From packets to the symbols of a superframe.

use std::collections::VecDeque;
use std::f32::consts::FRAC_PI_4;

use super::*;
use crate::Sample;
use crate::code::bits_of;
use crate::kernels::Kernels;
use crate::reed_solomon::ReedSolomon;
use crate::unconfirmed::{D_TMCC_FIRST_ROOT, D_TMCC_LEAD};

/// Those of the frames of a superframe.
pub fn headers(tmcc: &Tmcc) -> [[u8; 12]; FRAMES] {
    let mut word = [0; 8 * FRAMES];
    word[..Tmcc::LEN].copy_from_slice(&tmcc.to_bytes());
    ReedSolomon::new(word.len(), D_TMCC_FIRST_ROOT, Kernels::detect()).encode(&mut word);
    randomise_tmcc(&mut word);
    std::array::from_fn(|frame| {
        let last = if frame == 0 { W2 } else { W2.map(|byte| !byte) };
        [&W1, &word[8 * frame..][..8], &last].concat().try_into().expect("they are twelve")
    })
}

#[derive(Debug)]
pub struct Transmitter {
    /// That of the next superframe, and those after it up to the one that it announces.
    plans: VecDeque<Tmcc>,
    code: ReedSolomon,
    register: usize,
}

impl Transmitter {
    pub fn new(tmcc: Tmcc, kernels: Kernels) -> Self {
        Self {
            plans: vec![tmcc; 1 + D_TMCC_LEAD].into(),
            code: ReedSolomon::new(WORD_LEN, 0, kernels),
            register: 0,
        }
    }

    /// The next superframe carries it, and it holds two later.
    pub fn announce(&mut self, tmcc: Tmcc) {
        self.plans[D_TMCC_LEAD] = tmcc;
    }

    /// `source` fills in the next packet of a stream.
    pub fn superframe(&mut self, mut source: impl FnMut(usize, &mut [u8]), out: &mut Vec<Sample>) {
        let (plan, mut columns) = (self.plans[0].clone(), vec![[[0; WORD_LEN]; FRAMES]; SLOTS]);
        for (frame, (slot, stream)) in
            (0..FRAMES).flat_map(|frame| plan.data_slots().map(move |slot| (frame, slot)))
        {
            source(stream, &mut columns[slot][frame][..188]);
            self.code.encode(&mut columns[slot][frame]);
        }
        for (slot, column) in columns.iter_mut().enumerate() {
            randomise(column, slot);
            let plain = *column;
            interleaving().for_each(|[from, to]| column[to.0][to.1] = plain[from.0][from.1]);
        }

        let points: [Sample; 8] =
            std::array::from_fn(|eighths| Sample::from_polar(1.0, FRAC_PI_4 * eighths as f32));
        for (frame, header) in headers(&self.plans[D_TMCC_LEAD]).iter().enumerate() {
            let (mut phases, start) = (Vec::with_capacity(FRAME_LEN), out.len());
            self.map(Modulation::BPSK, header, &mut phases);
            for (modulation, slots) in plan.runs() {
                let data = plan.data_slots().filter(|(slot, _)| slots.contains(slot));
                self.map(
                    modulation,
                    &Vec::from_iter(data.flat_map(|(slot, _)| &columns[slot][frame][1..]).copied()),
                    &mut phases,
                );
            }
            out.resize(start + FRAME_LEN, Sample::ZERO);
            (0..HEADER_LEN)
                .chain(main_places())
                .zip(phases)
                .for_each(|(place, phase)| out[start + place] = points[usize::from(phase)]);
            BURST_SIGNS.iter().for_each(|(place, signs)| {
                out[start + place..][..BURST_LEN].copy_from_slice(&signs.map(Sample::from))
            });
        }
        self.plans.push_back(self.plans[D_TMCC_LEAD].clone());
        self.plans.pop_front();
    }

    /// To eighths of a turn.
    fn map(&mut self, modulation: Modulation, bytes: &[u8], phases: &mut Vec<u8>) {
        let (mut coded, is_trellis) = (Vec::new(), modulation == Modulation::TC8PSK);
        let entering = bits_of(bytes).skip(is_trellis.into()).step_by(1 + usize::from(is_trellis));
        modulation.code().encode(&mut self.register, entering, |bit| coded.push(bit));
        let pairs = coded.as_chunks().0.iter();
        match modulation {
            Modulation::BPSK => phases.extend(coded.iter().map(|bit| 4 * bit)),
            Modulation::TC8PSK => phases.extend(
                pairs
                    .zip(bits_of(bytes).step_by(2))
                    .map(|([x, y], w)| EIGHTHS[usize::from(4 * w + 2 * y + x)]),
            ),
            _ => phases.extend(pairs.map(|[i, q]| [1, 7, 3, 5][usize::from(2 * i + q)])),
        }
    }
}
