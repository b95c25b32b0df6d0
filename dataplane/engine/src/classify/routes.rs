//! Longest-prefix matching of IPv4 and IPv6, per VRF.

use std::net::IpAddr;

use gsehub_wire::gse::Label;
use ipnet::IpNet;
use prefix_trie::PrefixMap;

use super::Vrf;

#[derive(Debug, Clone)]
pub struct RouteTable<T> {
    vrfs: Vec<Families<T>>,
}

#[derive(Debug, Clone)]
struct Families<T> {
    v4: PrefixMap<(u32, u8), T>,
    v6: PrefixMap<(u128, u8), T>,
}

/// The route that an address takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Match<T> {
    pub target: T,
    pub prefix_len: u8,
}

impl<T> Default for RouteTable<T> {
    fn default() -> Self {
        Self { vrfs: Vec::new() }
    }
}

impl<T: Copy> RouteTable<T> {
    /// Returns the target that the prefix had before.
    pub fn insert(&mut self, vrf: Vrf, prefix: IpNet, target: T) -> Option<T> {
        let index = usize::from(vrf.0);
        if self.vrfs.len() <= index {
            self.vrfs.resize_with(index + 1, || Families { v4: PrefixMap::new(), v6: PrefixMap::new() });
        }
        match prefix.network() {
            IpAddr::V4(network) => {
                self.vrfs[index].v4.insert((network.to_bits(), prefix.prefix_len()), target)
            }
            IpAddr::V6(network) => {
                self.vrfs[index].v6.insert((network.to_bits(), prefix.prefix_len()), target)
            }
        }
    }

    pub fn remove(&mut self, vrf: Vrf, prefix: IpNet) {
        let Some(families) = self.vrfs.get_mut(usize::from(vrf.0)) else { return };
        match prefix.network() {
            IpAddr::V4(network) => families.v4.remove(&(network.to_bits(), prefix.prefix_len())),
            IpAddr::V6(network) => families.v6.remove(&(network.to_bits(), prefix.prefix_len())),
        };
    }

    #[inline]
    pub fn lookup(&self, vrf: Vrf, address: IpAddr) -> Option<Match<T>> {
        self.covering(vrf, address.into())
    }

    /// The longest route that holds all of `prefix`, which has no host bits set.
    #[inline]
    pub fn covering(&self, vrf: Vrf, prefix: IpNet) -> Option<Match<T>> {
        let (families, len) = (self.vrfs.get(usize::from(vrf.0))?, prefix.prefix_len());
        let (prefix_len, &target) = match prefix.addr() {
            IpAddr::V4(address) => {
                families.v4.get_lpm(&(address.to_bits(), len)).map(|(prefix, target)| (prefix.1, target))
            }
            IpAddr::V6(address) => {
                families.v6.get_lpm(&(address.to_bits(), len)).map(|(prefix, target)| (prefix.1, target))
            }
        }?;
        Some(Match { target, prefix_len })
    }
}

impl<T> Match<T> {
    /// Whether `address` is the broadcast address of the subnet that it matched.
    #[inline]
    pub fn is_subnet_broadcast(&self, address: IpAddr) -> bool {
        // A /31 or /32 has none (RFC 3021).
        matches!(address, IpAddr::V4(address) if self.prefix_len <= 30 && address.to_bits().trailing_ones() >= 32 - u32::from(self.prefix_len))
    }

    /// Whether the route names multicast groups, and does not merely cover them as a default does.
    #[inline]
    pub fn is_multicast_route(&self, address: IpAddr) -> bool {
        address.is_multicast() && self.prefix_len >= if address.is_ipv4() { 4 } else { 8 }
    }

    /// The label that stands in for the terminal's own when `address` is a group's.
    #[inline]
    pub fn group_label(&self, address: IpAddr) -> Option<Label> {
        Label::for_group(address).or(self.is_subnet_broadcast(address).then_some(Label::BROADCAST))
    }
}
