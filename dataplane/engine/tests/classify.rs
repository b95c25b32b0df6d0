use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use gsehub_engine::classify::{Attachment, BridgeTable, Destination, RouteTable, Vrf};
use gsehub_engine::schedule::TerminalId;
use gsehub_wire::gse::Label;
use gsehub_wire::modcod::ModcodName;
use gsehub_wire::net::MacAddr;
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
fn a_flood_goes_once_a_stream_at_its_weakest_member() {
    let (mut table, known) = (BridgeTable::default(), MacAddr([2, 0, 0, 0, 0, 9]));
    for (id, vlan, stream, modcod, macs) in [
        (0, 7, 0, "8PSK 3/4", &[known][..]),
        (1, 7, 0, "QPSK 1/2", &[]),
        (2, 7, 1, "QPSK 3/4", &[]),
        (3, 8, 0, "QPSK 1/4", &[]),
    ] {
        let destination = Destination { carrier: 0, terminal: TerminalId(id) };
        table.attach(
            Vrf(0),
            vlan,
            Attachment { destination, stream, modcod: modcod.parse::<ModcodName>().unwrap().longest(), macs },
        );
    }
    let copies = |vrf, vlan, mac| {
        table
            .lookup(Vrf(vrf), vlan, mac)
            .iter()
            .map(|copy| (copy.destination.terminal.0, copy.group_label))
            .collect::<Vec<_>>()
    };
    assert_eq!(copies(0, 7, known), [(0, None)]);
    assert_eq!(copies(0, 7, MacAddr::BROADCAST), [(1, Some(Label::BROADCAST)), (2, None)]);
    assert_eq!(copies(0, 8, known), [(3, None)]);
    assert_eq!([copies(0, 9, known), copies(1, 7, known)], [[], []]);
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
