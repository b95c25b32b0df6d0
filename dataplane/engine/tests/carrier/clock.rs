//! Pacing, and following the modulator's clock.

use gsehub_engine::classify::Class;
use gsehub_engine::schedule::{Pacing, SymbolClock, Waits};
use gsehub_engine::{MILLISECOND, Nanos, SECOND};
use gsehub_wire::bbframe::MAX_FRAMED_LEN;

use crate::beam::*;

#[test]
fn the_clock_loses_nothing_over_an_hour() {
    for (trim_ppm, rate) in [(0.0, 33_333_333_000_000), (-25.0, 33_332_499_666_675)] {
        let mut clock =
            SymbolClock::new(33_333_333.try_into().unwrap(), Pacing { trim_ppm, buffer_target: None });
        let frames = 3_700_000;
        for _ in 0..frames {
            clock.spend(clock.free_at(), 32_490);
        }
        assert_eq!(u128::from(clock.free_at()), frames * 32_490 * u128::from(SECOND) * 1_000_000 / rate);
    }
}

#[test]
fn a_carrier_that_is_polled_unevenly_holds_its_rate_for_an_hour() {
    let mut beam = Beam::new(&config(1_234_567.0));
    NINE.iter().for_each(|name| _ = beam.add(name, 0, Default::default()));
    let (mut bytes, mut state) = ([0; MAX_FRAMED_LEN], 1u64);
    while beam.now < 3600 * SECOND {
        while beam.carrier.queued() < 100 {
            state += 1;
            beam.fill((state % 9) as u32, 1, 1500);
        }
        while beam.carrier.poll_frame(beam.now, &mut bytes, |_, _| ()).is_some() {}
        state = state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(1) >> 1;
        beam.now += (state >> 20) % (9 * MILLISECOND);
    }
    assert_near(beam.carrier.counters().symbols as f64, 3600.0 * 1_234_567.0, 0.001);
}

#[test]
fn frames_wait_for_the_clock_and_catch_up_by_a_bounded_burst() {
    let mut beam = Beam::of(&["QPSK 1/2"]);
    beam.now = SECOND;
    beam.fill(0, 500, 1400);
    let mut poll = |now| beam.carrier.poll_frame(now, &mut [0; MAX_FRAMED_LEN], |_, _| ());
    let frame_time = 32_490 * SECOND / 45_000_000;
    assert_eq!(poll(SECOND).unwrap().on_air_at, SECOND, "an idle carrier saves up nothing");
    assert!(poll(SECOND + frame_time - SymbolClock::LEAD - 1).is_none());
    assert_eq!(poll(SECOND + frame_time - SymbolClock::LEAD).unwrap().on_air_at, SECOND + frame_time);
    assert_eq!(std::iter::from_fn(|| poll(5 * SECOND)).count() as u64, 10 * MILLISECOND / frame_time + 1);
}

#[test]
fn a_carrier_whose_packets_wait_at_the_port_is_late_and_not_idle() {
    let frame_time = 32_490 * SECOND / 45_000_000;
    for (port_has_more, start) in [(true, SECOND + frame_time), (false, SECOND + 3 * frame_time)] {
        let mut beam = Beam::of(&["QPSK 1/2"]);
        let [_, second] = [SECOND, SECOND + 3 * frame_time].map(|now| {
            beam.now = now;
            beam.fill(0, 3, 1400);
            if port_has_more {
                beam.carrier.expect_more(now);
            }
            beam.carrier.poll_frame(now, &mut [0; MAX_FRAMED_LEN], |_, _| ()).unwrap()
        });
        assert_eq!(second.on_air_at, start);
    }
}

#[test]
fn a_wait_is_counted_in_the_first_bucket_that_holds_it() {
    let limits = (0..Waits::BUCKETS - 1).filter_map(Waits::limit).enumerate();
    let cases = limits.flat_map(|(bucket, limit)| [(limit, bucket), (limit + 1, bucket + 1)]);
    for (wait, bucket) in cases.chain([(0, 0), (3600 * SECOND, Waits::BUCKETS - 1)]) {
        let mut beam = Beam::of(&["QPSK 1/2"]);
        beam.fill(0, 3, 1400);
        beam.carrier.poll_frame(wait, &mut [0; MAX_FRAMED_LEN], |_, _| ()).unwrap();
        let waits = &beam.carrier.counters().waits[Class::BestEffort.index()];
        assert_eq!((waits.buckets[bucket], waits.total), (2, 2 * u128::from(wait)), "{wait}");
    }
}

/// Ten minutes of a modulator that runs `ppm` fast and reports each second. Gives its last level and its highest, in milliseconds.
fn steer(clock: &mut SymbolClock, ppm: f64, is_busy: bool) -> [f64; 2] {
    let (mut level, mut highest, start) = (0.0f64, 0.0f64, clock.free_at());
    for second in 1..=600 {
        let (now, mut symbols) = (start + second * SECOND, 0.0);
        while is_busy && clock.free_at() < now {
            clock.spend(clock.free_at(), 1000);
            symbols += 1000.0;
        }
        if !is_busy {
            clock.rest();
        }
        level = (level + symbols / 45e3 - 1000.0 * (1.0 + ppm / 1e6)).max(0.0);
        highest = highest.max(level);
        clock.handle_buffer_level(now, (level * MILLISECOND as f64) as Nanos);
    }
    [level, highest]
}

#[test]
fn reports_of_the_modulators_buffer_steer_the_trim_to_its_clock() {
    let pacing = Pacing { trim_ppm: 5.0, buffer_target: Some(20 * MILLISECOND) };
    for ppm in [-100.0, 80.0] {
        let mut clock = SymbolClock::new(45_000_000.try_into().unwrap(), pacing);
        let [level, highest] = steer(&mut clock, ppm, true);
        assert!((level - 20.0).abs() < 0.1 && highest < 26.0, "{level} {highest}");
        assert!((clock.trim_ppm() - ppm).abs() < 2.0, "{}", clock.trim_ppm());
        // Its buffer runs empty when there is nothing to send, which says nothing of its clock.
        steer(&mut clock, ppm, false);
        assert!((clock.trim_ppm() - ppm).abs() < 2.0, "{}", clock.trim_ppm());
    }
}

#[test]
fn steering_is_bounded_and_ends_when_reports_do() {
    let mut clock =
        SymbolClock::new(45_000_000.try_into().unwrap(), Pacing { trim_ppm: 5.0, buffer_target: Some(0) });
    clock.handle_buffer_level(0, 10 * SECOND);
    assert_eq!(clock.trim_ppm(), -995.0);
    clock.spend(11 * SECOND, 1000);
    assert_eq!(clock.trim_ppm(), 5.0);
}
