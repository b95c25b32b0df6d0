//! Longest-prefix matching of IPv4 and IPv6, per VRF: a hash table for each length in use, of which hubs have few.

use std::net::{IpAddr, Ipv4Addr};

use gsehub_wire::gse::Label;
use ipnet::IpNet;

use super::Vrf;
use super::slots::{Key, Slots};

#[derive(Debug, Clone)]
pub struct RouteTable<T> {
    vrfs: Vec<(Family<u32, T>, Family<u128, T>)>,
}

/// The longest first, and none empty.
#[derive(Debug, Clone)]
struct Family<A, T>(Vec<Length<A, T>>);

#[derive(Debug, Clone)]
struct Length<A, T> {
    prefix_len: u8,
    /// No network lies outside these, which spares most addresses a look at a length with few routes.
    bounds: (A, A),
    routes: Slots<A, T>,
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

impl<A: Key, T: Copy> Family<A, T> {
    fn set(&mut self, address: A, prefix_len: u8, target: Option<T>) -> Option<T> {
        let network = address.prefix(prefix_len);
        let index =
            self.0.binary_search_by(|other| prefix_len.cmp(&other.prefix_len)).unwrap_or_else(|index| {
                self.0.insert(index, Length { prefix_len, bounds: (network, network), routes: Slots::new() });
                index
            });
        let Length { routes, bounds, .. } = &mut self.0[index];
        *bounds = (bounds.0.min(network), bounds.1.max(network));
        let old = match target {
            Some(target) => routes.insert(network, target),
            None => routes.remove(network),
        };
        self.0.retain(|length| length.routes.len() > 0);
        old
    }

    #[inline(always)]
    fn find(&self, address: A, longest: u8) -> Option<(&T, u8)> {
        for Length { prefix_len, bounds, routes } in &self.0 {
            let network = address.prefix(*prefix_len);
            if *prefix_len <= longest
                && (bounds.0..=bounds.1).contains(&network)
                && let Some(target) = routes.get(network)
            {
                return Some((target, *prefix_len));
            }
        }
        None
    }
}

impl<T: Copy> RouteTable<T> {
    /// Returns the target that the prefix had before.
    pub fn insert(&mut self, vrf: Vrf, prefix: IpNet, target: T) -> Option<T> {
        self.set(vrf, prefix, Some(target))
    }

    pub fn remove(&mut self, vrf: Vrf, prefix: IpNet) {
        self.set(vrf, prefix, None);
    }

    fn set(&mut self, vrf: Vrf, prefix: IpNet, target: Option<T>) -> Option<T> {
        let index = usize::from(vrf.0);
        self.vrfs.resize_with(self.vrfs.len().max(index + 1), || (Family(Vec::new()), Family(Vec::new())));
        let ((v4, v6), len) = (&mut self.vrfs[index], prefix.prefix_len());
        match prefix {
            IpNet::V4(net) => v4.set(net.network().to_bits(), len, target),
            IpNet::V6(net) => v6.set(net.network().to_bits(), len, target),
        }
    }

    #[inline(always)]
    pub fn lookup(&self, vrf: Vrf, address: IpAddr) -> Option<Match<T>> {
        self.find(vrf, address, u8::MAX)
    }

    /// Starts to fetch what look-ups will need, at the length that has the most routes.
    #[inline(always)]
    pub fn prefetch(&self, vrf: Vrf, addresses: impl Iterator<Item = Ipv4Addr>) {
        let lengths = self.vrfs.get(usize::from(vrf.0)).into_iter().flat_map(|(v4, _)| &v4.0);
        if let Some(Length { prefix_len, routes, .. }) = lengths.max_by_key(|length| length.routes.len()) {
            addresses.for_each(|address| routes.prefetch(address.to_bits().prefix(*prefix_len)));
        }
    }

    /// The longest route that holds all of `prefix`.
    pub fn covering(&self, vrf: Vrf, prefix: IpNet) -> Option<Match<T>> {
        self.find(vrf, prefix.addr(), prefix.prefix_len())
    }

    #[inline(always)]
    fn find(&self, vrf: Vrf, address: IpAddr, longest: u8) -> Option<Match<T>> {
        let (v4, v6) = self.vrfs.get(usize::from(vrf.0))?;
        let (&target, prefix_len) = match address {
            IpAddr::V4(address) => v4.find(address.to_bits(), longest),
            IpAddr::V6(address) => v6.find(address.to_bits(), longest),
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
