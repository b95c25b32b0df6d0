//! The tester's packets, every byte of which follows from their number, and the checks of what comes back.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::ops::Range;

use anyhow::{Context, ensure};
use dpdk::Pool;
use gsehub_engine::reassemble::{Received, Receiver, ReceiverConfig};
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{Deframer, Frame};
use gsehub_wire::gse::Label;
use gsehub_wire::net::{MacAddr, checksum, ethernet, ip};

use super::Burst;
use crate::{Size, noise};

pub const HUB_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 1]);
pub const TESTER_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 2]);
/// Of Ethernet, IP and UDP.
pub const HEADERS_LEN: usize = 42;
/// In an IP packet: its number, and the time at which it was sent.
const NUMBER: Range<usize> = 28..36;
const STAMP: Range<usize> = 36..44;
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);
/// Best effort, but for a tenth each of voice, video and background.
const DSCPS: [u8; 10] = [0, 0, 0, 0, 0, 0, 0, 46, 34, 8];
/// Before the order repeats. No branch predictor learns so many.
const PERIOD: usize = 1 << 19;

/// Of its /28.
pub fn address(terminal: u32) -> Ipv4Addr {
    (FIRST_ADDRESS.to_bits() + 16 * terminal).into()
}

pub fn terminal_of(packet: &[u8]) -> u32 {
    u32::from_be_bytes([packet[16], packet[17], packet[18], packet[19]]).wrapping_sub(FIRST_ADDRESS.to_bits())
        / 16
}

pub fn label(terminal: u32) -> Label {
    let [a, b, c, d] = terminal.to_be_bytes();
    Label::six([2, 1, a, b, c, d]).unwrap_or(Label::NONE)
}

fn field(packet: &[u8], at: Range<usize>) -> Option<u64> {
    Some(u64::from_le_bytes(packet.get(at)?.try_into().ok()?))
}

pub fn stamp_of(packet: &[u8]) -> Option<u64> {
    field(packet, STAMP)
}

#[derive(Clone, Copy)]
struct Shape {
    terminal: u32,
    len: u16,
    dscp: u8,
}

pub struct Traffic {
    shapes: Vec<Shape>,
    template: Vec<u8>,
    scratch: RefCell<Vec<u8>>,
    pub sent: u64,
}

impl Traffic {
    /// To the terminals at random.
    pub fn new(size: Size, terminals: Range<u32>) -> Self {
        let shape = |(len, number): (u16, u64)| Shape {
            terminal: terminals.start + number as u32 % terminals.len() as u32,
            len,
            dscp: DSCPS[(number >> 32) as usize % DSCPS.len()],
        };
        let mut template: Vec<u8> =
            noise(3).map(|number| number as u8).take(ethernet::HEADER_LEN + 1500).collect();
        ethernet::Header { destination: HUB_MAC, source: TESTER_MAC, vlan: 0, ethertype: ethernet::IPV4 }
            .write(&mut template);
        let headers =
            [0x45, 0, 0, 0, 0, 0, 0, 0, 64, ip::UDP, 0, 0, 198, 19, 0, 1, 0, 0, 0, 0, 0, 9, 0, 9, 0, 0, 0, 0];
        template[ethernet::HEADER_LEN..HEADERS_LEN].copy_from_slice(&headers);
        Self {
            shapes: size.lengths(PERIOD).into_iter().zip(noise(0x9E37_79B9)).map(shape).collect(),
            scratch: template.clone().into(),
            template,
            sent: 0,
        }
    }

    #[inline]
    fn frame_len(&self, number: u64) -> usize {
        ethernet::HEADER_LEN + usize::from(self.shapes[number as usize % PERIOD].len)
    }

    #[inline]
    fn write(&self, number: u64, stamp: u64, frame: &mut [u8]) {
        let Shape { terminal, len, dscp } = self.shapes[number as usize % PERIOD];
        frame.copy_from_slice(&self.template[..frame.len()]);
        let (packet, destination) = (&mut frame[ethernet::HEADER_LEN..], address(terminal).to_bits() + 1);
        // From the template and the fields, as reading back what was just written would stall.
        let sum = checksum::Sum::default().with(&self.template[ethernet::HEADER_LEN..][..ip::V4_HEADER_LEN]);
        let [high, low] = len.to_be_bytes();
        let sum = sum.with(&[0, dscp << 2, high, low]).with(&destination.to_be_bytes()).checksum();
        packet[1] = dscp << 2;
        packet[2..4].copy_from_slice(&len.to_be_bytes());
        packet[10..12].copy_from_slice(&sum.to_be_bytes());
        packet[16..20].copy_from_slice(&destination.to_be_bytes());
        packet[24..26].copy_from_slice(&(len - 20).to_be_bytes());
        packet[NUMBER].copy_from_slice(&number.to_le_bytes());
        packet[STAMP].copy_from_slice(&stamp.to_le_bytes());
    }

    /// The next `count` at most, unless the pool is empty.
    #[inline]
    pub fn burst(&mut self, pool: &Pool, count: usize, stamp: u64) -> Burst {
        let mut burst = Burst::new();
        pool.fill_to(&mut burst, count);
        for buffer in &mut burst {
            assert!(buffer.select(0, self.frame_len(self.sent)));
            self.write(self.sent, stamp, buffer.as_mut());
            self.sent += 1;
        }
        burst
    }

    /// That an IP packet is one of ours, without a stamp, after so many routers. Gives its number.
    pub fn check(&self, packet: &[u8], routers: usize) -> anyhow::Result<u64> {
        let number = field(packet, NUMBER).context("a packet came back cut short")?;
        let mut scratch = self.scratch.borrow_mut();
        let expected = &mut scratch[..self.frame_len(number)];
        self.write(number, 0, expected);
        (0..routers).for_each(|_| ip::decrement_ttl(&mut expected[ethernet::HEADER_LEN..]));
        ensure!(packet == &expected[ethernet::HEADER_LEN..], "packet {number} came back changed");
        Ok(number)
    }
}

/// Reads the datagrams of a carrier.
pub struct Demodulator {
    deframer: Deframer,
    pub receiver: Receiver,
}

impl Demodulator {
    pub fn new() -> Self {
        Self {
            deframer: Deframer::new(None),
            receiver: Receiver::new(ReceiverConfig::default(), Simd::detect()),
        }
    }

    #[inline]
    pub fn handle(
        &mut self,
        ethernet_frame: &[u8],
        mut see: impl FnMut(&Frame<'_>),
        mut deliver: impl FnMut(Received<'_>),
    ) {
        // The hub also announces its address.
        if let Ok((ethernet::Header { ethertype: ethernet::IPV4, .. }, _)) =
            ethernet::Header::parse(ethernet_frame)
        {
            self.deframer.push_datagram(ethernet_frame.get(HEADERS_LEN..).unwrap_or_default(), |frame| {
                see(&frame);
                self.receiver.handle_frame(&frame, &mut deliver);
            });
        }
    }
}
