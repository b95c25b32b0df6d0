//! A folder to work in, and packets and captures made without our own code.

use std::path::PathBuf;
use std::process::Command;

use etherparse::PacketBuilder;
use serde_json::Value;

pub use crate::common::*;

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path(name), bytes).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// A shell command, in which `gsehub` is the program under test.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = Command::new("bash");
        command
            .args(["-o", "pipefail", "-c", &format!("gsehub() {{ \"$0\" \"$@\"; }}; {line}"), GSEHUB])
            .current_dir(&self.0);
        command
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        succeed(&mut self.shell(line))
    }

    #[track_caller]
    pub fn report(&self, arguments: &str) -> Value {
        json(&self.run(&format!("gsehub {arguments} --json")))
    }

    /// Runs what must end with `status`, and say each of `phrases`.
    #[track_caller]
    pub fn fails(&self, arguments: &str, status: i32, phrases: &[&str]) {
        let output = self.shell(&format!("gsehub {arguments}")).output().unwrap();
        let message = text(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{arguments}: {message}");
        assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{arguments}: {message}");
    }

    /// The PDUs that `decap` finds, and its report.
    #[track_caller]
    pub fn decap(&self, arguments: &str) -> (Vec<Vec<u8>>, Value) {
        let report = self.report(&format!("decap {arguments} -o pdus.pcap"));
        (bodies(&self.read("pdus.pcap")), report)
    }
}

/// The time in microseconds and the bytes of each record of a little-endian pcap.
pub fn timed_records(capture: &[u8]) -> Vec<(u64, Vec<u8>)> {
    let (_, parsed) = pcap_parser::parse_pcap(capture).unwrap();
    parsed
        .blocks
        .iter()
        .map(|block| (u64::from(block.ts_sec) * 1_000_000 + u64::from(block.ts_usec), block.data.to_vec()))
        .collect()
}

pub fn records(capture: &[u8]) -> Vec<Vec<u8>> {
    timed_records(capture).into_iter().map(|(_, bytes)| bytes).collect()
}

/// The records without their Ethernet header, if they have one.
pub fn bodies(capture: &[u8]) -> Vec<Vec<u8>> {
    records(capture)
        .into_iter()
        .map(|record| record[if capture[20] == 1 { 14 } else { 0 }..].to_vec())
        .collect()
}

/// A record every 10 µs.
pub fn pcap(link_type: u32, records: &[impl AsRef<[u8]>]) -> Vec<u8> {
    timed_pcap(link_type, (0..).step_by(10).zip(records))
}

/// Each record with its microseconds.
pub fn timed_pcap(link_type: u32, records: impl IntoIterator<Item = (u32, impl AsRef<[u8]>)>) -> Vec<u8> {
    let mut file = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 262_144, link_type].map(u32::to_le_bytes).concat();
    for (time, record) in records {
        let len = record.as_ref().len() as u32;
        file.extend(
            [1_700_000_000 + time / 1_000_000, time % 1_000_000, len, len].map(u32::to_le_bytes).concat(),
        );
        file.extend(record.as_ref());
    }
    file
}

pub fn raw_ip(packets: &[impl AsRef<[u8]>]) -> Vec<u8> {
    pcap(101, packets)
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut state = seed as u64 * 2 + 1;
    let next = || {
        state = state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(0x1405_7B7E);
        (state >> 56) as u8
    };
    std::iter::repeat_with(next).take(len).collect()
}

pub fn udp(destination: [u8; 4], ports: [u16; 2], payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 2], destination, 64)
        .udp(ports[0], ports[1])
        .write(&mut bytes, payload)
        .unwrap();
    bytes
}

pub fn udp6(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    PacketBuilder::ipv6([0x20; 16], [0x21; 16], 64).udp(port, port).write(&mut bytes, payload).unwrap();
    bytes
}

/// An IPv4 packet of `len` bytes.
pub fn packet(len: usize) -> Vec<u8> {
    udp([10, 17, 0, 5], [9000, 9000], &noise(len, len - 28))
}

/// Both families, in sizes that fragment.
pub fn sample() -> Vec<Vec<u8>> {
    (0..40)
        .map(
            |index| {
                if index % 4 == 3 { udp6(9000, &noise(index, 31 * index)) } else { packet(28 + 37 * index) }
            },
        )
        .collect()
}

pub fn ethernet(tags: &[u8], packet: &[u8]) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2], tags, &ethertype(packet), packet].concat()
}

pub fn ethertype(packet: &[u8]) -> [u8; 2] {
    if packet[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xDD] }
}

#[track_caller]
pub fn assert_mentions(list: &Value, phrase: &str) {
    assert!(list.as_array().unwrap().iter().any(|item| item.as_str().unwrap().contains(phrase)), "{list}");
}
