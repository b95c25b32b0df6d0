use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::PacketBuilder;
use gsehub_engine::classify::{Class, Classifier, RouteTable, Rule, Vrf};
use gsehub_wire::gse::Label;
use gsehub_wire::net::{fragment, ip};
use ipnet::IpNet;
use proptest::prelude::*;

#[test]
fn groups_and_subnet_broadcasts_get_group_labels() {
    let mut table = RouteTable::default();
    for prefix in ["10.17.0.0/24", "10.18.0.0/31", "0.0.0.0/0"] {
        table.insert(Vrf(0), prefix.parse().unwrap(), ());
    }
    let label =
        |text: &str| table.lookup(Vrf(0), text.parse().unwrap()).unwrap().group_label(text.parse().unwrap());
    assert_eq!(["10.17.0.255", "255.255.255.255"].map(label), [Some(Label::BROADCAST); 2]);
    assert_eq!(["10.17.0.127", "10.18.0.1", "10.19.255.255"].map(label), [None; 3]);
    assert_eq!(label("239.1.2.3"), "01:00:5e:01:02:03".parse().ok());
}

#[test]
fn the_first_rule_that_matches_decides_and_then_the_dscp() {
    let rule = |class| Rule { class, ..Rule::default() };
    let classifier = Classifier {
        rules: vec![
            Rule {
                protocols: vec![ip::UDP],
                destination_ports: vec![5060..=5060, 16_384..=32_767],
                ..rule(Class::Voice)
            },
            Rule { sources: vec!["192.0.2.0/24".parse().unwrap()], dscps: vec![46], ..rule(Class::Bulk) },
            Rule {
                destinations: vec!["2001:db8::/32".parse().unwrap()],
                source_ports: vec![22..=22],
                ..rule(Class::Interactive)
            },
            Rule { vlans: vec![7], ..rule(Class::Video) },
        ],
        ..Classifier::default()
    };
    let v4 = |host| PacketBuilder::ipv4([192, 0, host, 1], [10, 0, 0, 1], 9);
    let v6 = || PacketBuilder::ipv6([9; 16], "2001:db8::1".parse::<Ipv6Addr>().unwrap().octets(), 9);
    let mut packets = [const { Vec::new() }; 4];
    v4(2).udp(1, 20_000).write(&mut packets[0], &[0; 200]).unwrap();
    v4(2).tcp(1, 5060, 0, 0).write(&mut packets[1], &[]).unwrap();
    v4(3).udp(22, 1).write(&mut packets[2], &[]).unwrap();
    v6().tcp(22, 1, 0, 0).write(&mut packets[3], &[]).unwrap();
    let classes = |dscp, vlan| {
        packets.clone().map(|mut packet| {
            ip::set_dscp(&mut packet, dscp);
            classifier.classify(ip::Packet::parse(&packet).ok(), vlan).name()
        })
    };
    assert_eq!(classes(0, 0), ["voice", "best-effort", "best-effort", "interactive"]);
    assert_eq!(classes(46, 0), ["voice", "bulk", "voice", "interactive"]);
    assert_eq!(classes(48, 7), ["voice", "video", "video", "interactive"]);
    assert_eq!([0, 7].map(|vlan| classifier.classify(None, vlan)), [Class::BestEffort, Class::Video]);

    // The pieces of a datagram must not overtake each other, though only the first has its ports.
    for piece in fragment::split(ip::Packet::parse(&packets[0]).unwrap(), 100, 1).unwrap() {
        assert_eq!(classifier.classify(ip::Packet::parse(&piece.to_vec()).ok(), 0), Class::BestEffort);
    }
}

/// Few distinct bits, so that prefixes nest.
fn any_address() -> impl Strategy<Value = IpAddr> {
    (any::<bool>(), any::<u128>()).prop_map(|(v4, bits)| {
        let bits = bits & (0x8040_2001 << 96 | 0x0100_0000_0000_0001);
        if v4 { Ipv4Addr::from((bits >> 96) as u32).into() } else { Ipv6Addr::from(bits).into() }
    })
}

proptest! {
    #[test]
    fn routes_of_one_length_come_and_go(steps in prop::collection::vec((0..40usize, any::<bool>()), 0..300), addresses: [u32; 32]) {
        let (mut table, mut model) = (RouteTable::default(), BTreeMap::new());
        // The lowest addresses too, as an empty slot holds a zero.
        let address = |index: usize| IpAddr::from(Ipv4Addr::from(addresses.get(index).copied().unwrap_or(index as u32 % 8)));
        for (step, (index, is_added)) in steps.into_iter().enumerate() {
            if is_added {
                prop_assert_eq!(table.insert(Vrf(0), address(index).into(), step), model.insert(address(index), step));
            } else {
                table.remove(Vrf(0), address(index).into());
                model.remove(&address(index));
            }
            for probe in (0..40).map(address) {
                prop_assert_eq!(table.lookup(Vrf(0), probe).map(|found| found.target), model.get(&probe).copied());
            }
        }
    }

    #[test]
    fn the_longest_prefix_of_the_right_vrf_wins(
        routes in prop::collection::vec((0..2u16, any_address(), 0..=128u8), 0..60),
        probes in prop::collection::vec((0..3u16, any_address()), 30),
    ) {
        let routes: Vec<(u16, IpNet)> = routes.iter().map(|&(vrf, address, len)| (vrf, IpNet::new(address, if address.is_ipv4() { len / 4 } else { len }).unwrap().trunc())).collect();
        let mut table = RouteTable::default();
        for &(vrf, prefix) in &routes {
            table.insert(Vrf(vrf), prefix, prefix);
        }
        for (vrf, address) in probes {
            let longest = routes.iter().filter(|route| route.0 == vrf && route.1.contains(&address)).map(|route| route.1).max_by_key(IpNet::prefix_len);
            prop_assert_eq!(table.lookup(Vrf(vrf), address).map(|found| found.target), longest);
        }
    }
}
