//! Classes: strict priority, its caps, and weights.

use gsehub_engine::classify::Class;
use gsehub_engine::schedule::*;

use crate::beam::*;

#[track_caller]
fn assert_voice_is_quick(beam: &Beam) {
    let waits = beam.waits(Class::Voice);
    assert!(
        waits.len() > 100 && waits[waits.len() * 999 / 1000] <= 5.0,
        "{:?}",
        &waits[waits.len() * 998 / 1000..]
    );
    assert!(beam.dropped.iter().all(|&(_, class, _)| class != Class::Voice));
}

/// Twofold overload on 45 Msps.
fn overloaded(terminals: u32, service: Service) -> Beam {
    let mut beam = Beam::of(&[]);
    (0..terminals)
        .for_each(|id| _ = beam.add_busy(NINE[id as usize % 9], 0, service, 220.0 / f64::from(terminals)));
    beam
}

#[test]
fn voice_waits_under_5_ms_in_twofold_overload_and_loses_nothing() {
    for (terminals, is_in_step) in [(60, false), (60, true), (9, false), (400, false)] {
        let mut beam = overloaded(terminals, Service::default());
        for id in 0..terminals.min(200) {
            beam.run_until(if is_in_step { 0.0 } else { f64::from(id) * 0.0013 });
            beam.flow(id, Class::Voice, &[200], 80e3);
        }
        beam.run_until(3.0);
        assert_voice_is_quick(&beam);
    }
}

#[test]
fn voice_is_quick_beyond_its_terminals_share_and_behind_its_peak_rate() {
    let mut beam = overloaded(60, Service::default());
    beam.flow(0, Class::Voice, &[200], 2e6);
    let limited = beam.add_busy("8PSK 3/4", 0, service(None, bits(512e3), 1), 2.0);
    beam.flow(limited, Class::Voice, &[200], 80e3);
    beam.run_until(3.0);
    assert_voice_is_quick(&beam);
    let worst = beam
        .sent
        .iter()
        .filter(|sent| (sent.id, sent.class) == (limited, Class::Voice))
        .map(|sent| sent.waited)
        .max();
    assert!(worst.unwrap() < nanos(0.005));
    assert_near(beam.megabits(limited, 1.0..3.0), 0.512, 2.0);
}

#[test]
fn voice_is_quick_where_committed_rates_fill_the_carrier() {
    let mut beam = overloaded(60, service(bits(2.5e6), None, 1));
    (0..60).step_by(4).for_each(|id| beam.flow(id, Class::Voice, &[200], 80e3));
    beam.run_until(3.0);
    assert_voice_is_quick(&beam);
}

#[test]
fn a_flood_of_priority_leaves_its_terminals_other_classes_a_fifth() {
    // With no peak rate, the carrier's own cap of 30% comes on top.
    for (peak, expected) in [(None, 0.7 * 0.2), (bits(8e6), 0.2)] {
        let mut beam = Beam::new(&config(10e6));
        beam.add_busy("8PSK 3/4", 0, service(None, peak, 1), 30.0);
        beam.flow(0, Class::Voice, &[500], 30e6);
        beam.run_until(4.0);
        let part = beam.megabits_where(1.0..4.0, |sent| sent.class == Class::BestEffort)
            / beam.megabits(0, 1.0..4.0);
        assert_near(part, expected, 3.0);
    }
}

#[test]
fn a_flood_of_priority_takes_only_the_carriers_cap_from_other_terminals() {
    for (priority_cap, left) in [(30, 7.0), (0, 10.0)] {
        let mut beam = Beam::new(&CarrierConfig { priority_cap, ..config(10e6) });
        (0..10).for_each(|_| _ = beam.add_busy("8PSK 3/4", 0, Service::default(), 4.0));
        beam.flow(0, Class::Control, &[1000], 40e6);
        beam.flow(1, Class::Voice, &[200], 80e3);
        beam.run_until(4.0);
        assert!(
            beam.megasymbols(5, "8PSK 3/4", 1.0..4.0) > 0.97 * left / 10.0,
            "{}",
            beam.megasymbols(5, "8PSK 3/4", 1.0..4.0)
        );
        assert!(beam.waits(Class::Voice).last().unwrap() < &25.0, "{:?}", beam.waits(Class::Voice));
    }
}

#[test]
fn classes_without_priority_share_by_weight() {
    let mut beam = Beam::new(&config(10e6));
    beam.add("8PSK 3/4", 0, Service::default());
    let weights =
        [(Class::Background, 1.0, &[1500][..]), (Class::BestEffort, 4.0, IMIX), (Class::Video, 8.0, &[300])];
    weights.iter().for_each(|&(class, _, sizes)| beam.flow(0, class, sizes, 20e6));
    beam.run_until(3.0);
    for (class, weight, _) in weights {
        assert_near(
            beam.megabits_where(1.0..3.0, |sent| sent.class == class),
            beam.megabits(0, 1.0..3.0) * weight / 13.0,
            1.0,
        );
    }
}

#[test]
fn control_goes_before_voice_and_voice_before_the_rest() {
    let mut beam = Beam::of(&["QPSK 1/2"]);
    beam.occupy();
    for (class, byte) in
        [(Class::BestEffort, 1), (Class::BestEffort, 2), (Class::Voice, 3), (Class::Control, 4)]
    {
        beam.offer(0, class, vec![byte]);
    }
    let sent = [(); 2].map(|()| beam.next().unwrap().1).concat();
    assert_eq!(Vec::from_iter(sent.iter().filter(|pdu| pdu.len() == 1).map(|pdu| pdu[0])), [4, 3, 1, 2]);
}

#[test]
fn a_flood_of_priority_does_not_take_its_groups_peak_rate() {
    let groups = vec![Service::default(), service(None, bits(1e6), 1)];
    let mut beam = Beam::new(&CarrierConfig { groups, ..config(10e6) });
    beam.add_busy("8PSK 3/4", 1, service(bits(200e3), None, 1), 0.1);
    beam.flow(0, Class::Voice, &[200], 80e3);
    let flooded = beam.add("8PSK 3/4", 1, Service::default());
    beam.flow(flooded, Class::Control, &[200], 1.2e6);
    beam.add_busy("8PSK 3/4", 0, Service::default(), 25.0);
    beam.run_until(6.0);
    assert_near(beam.megabits(0, 1.0..6.0), 0.18, 3.0);
    assert!(beam.waits(Class::Voice).last().unwrap() < &30.0, "{:?}", beam.waits(Class::Voice).last());
}

#[test]
fn the_cap_holds_soon_at_a_low_peak_rate() {
    let mut beam = Beam::new(&config(20e6));
    beam.add_busy("8PSK 3/4", 0, service(None, bits(128e3), 1), 0.1);
    beam.flow(0, Class::Voice, &[200], 160e3);
    beam.run_until(12.0);
    assert_near(beam.megabits_where(3.0..12.0, |sent| sent.class == Class::BestEffort), 0.2 * 0.128, 10.0);
}
