//! `decap` and `inspect` find frames however they travel, and among other traffic.

use etherparse::PacketBuilder;
use gsehub::decode::{Observer, Options, decode};
use gsehub::input::Input;
use proptest::prelude::*;
use serde_json::json;

use crate::support::*;

/// The sample's frames, each with its L.2 prefix.
fn frames(settings: &str) -> Vec<Vec<u8>> {
    let folder = Folder::new();
    folder.write("in.pcap", raw_ip(&sample())).report(&format!("encap in.pcap -o out.pcap {settings}"));
    records(&folder.read("out.pcap")).into_iter().map(|record| record[42..].to_vec()).collect()
}

fn tcp(sequence: u32, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64)
        .tcp(4000, 50_000, sequence, 1000)
        .write(&mut bytes, payload)
        .unwrap();
    bytes
}

/// Random bytes, and bytes that look like a BBHEADER by chance.
fn other_traffic(seed: usize) -> Vec<u8> {
    let decoy = [&noise(seed, 20)[..], &[0x72, 0, 0, 0, 0x02, 0xF0, 0, 0, 0, 0x15], &[0; 200]].concat();
    udp(
        [10, 9, (seed >> 8) as u8, seed as u8],
        [53, 5000],
        &if seed.is_multiple_of(5) { decoy } else { noise(seed, 200) },
    )
}

#[track_caller]
fn assert_finds_the_sample(file: Vec<u8>) {
    let (pdus, report) = Folder::new().write("in", file).decap("in");
    assert!(pdus == sample() && report["drops"] == json!({}), "{report}");
}

#[test]
fn frames_are_found_among_other_traffic_however_they_are_cut() {
    for (settings, size) in [
        ("", 9000),
        ("--framing l1", 510),
        ("--framing l3", 7),
        ("--framing l4", 1),
        ("--encapsulation gse-hem --short", 510),
    ] {
        let pieces: Vec<Vec<u8>> = frames(settings)
            .iter()
            .flat_map(|frame| frame.chunks(size))
            .map(|piece| udp6(61_234, piece))
            .collect();
        let others = 1 + 3000 / pieces.len();
        assert_finds_the_sample(raw_ip(
            &pieces
                .into_iter()
                .enumerate()
                .flat_map(|(index, piece)| {
                    (0..others).map(move |n| other_traffic(index * others + n)).chain([piece])
                })
                .collect::<Vec<_>>(),
        ));
    }
}

#[test]
fn ip_fragments_and_vendor_bytes_are_seen_through() {
    let folder = Folder::new();
    folder.write("in.pcap", raw_ip(&sample())).report("encap in.pcap -o out.pcap --mtu 576");
    assert_finds_the_sample(folder.read("out.pcap"));
    let with_vendor_bytes: Vec<Vec<u8>> =
        frames("--framing l1").iter().map(|frame| [&noise(1, 18), &frame[..]].concat()).collect();
    assert_finds_the_sample(with_vendor_bytes.concat());
    assert_finds_the_sample(raw_ip(
        &with_vendor_bytes.iter().map(|frame| udp6(7, frame)).collect::<Vec<_>>(),
    ));
}

#[test]
fn a_tcp_stream_is_read_through_repeats_and_reordering() {
    let stream = frames("--framing b8").concat();
    let mut segments: Vec<Vec<u8>> = (0..)
        .zip(stream.chunks(1000))
        .map(|(index, bytes)| tcp((u32::MAX - 9000).wrapping_add(1000 * index), bytes))
        .collect();
    let mut lossy = segments.clone();
    segments.swap(1, 2);
    segments.swap(10, 13);
    segments.insert(20, segments[15].clone());
    segments.insert(1, segments[0].clone());
    assert_finds_the_sample(raw_ip(&segments));

    lossy.remove(10);
    let (pdus, report) = Folder::new().write("in", raw_ip(&lossy)).decap("in");
    assert!(
        pdus.len() > 30
            && pdus.iter().all(|pdu| sample().contains(pdu))
            && report["drops"]["frame_truncated"] == 1,
        "{report}"
    );
}

#[test]
fn flows_do_not_share_frag_ids_and_one_can_be_chosen() {
    let folder = Folder::new();
    folder.write(
        "in",
        raw_ip(&frames("").iter().flat_map(|frame| [udp6(1, frame), udp6(2, frame)]).collect::<Vec<_>>()),
    );
    assert_eq!(folder.decap("in").0.len(), 80);
    assert!(folder.decap("in --port 2").0 == sample());
}

#[test]
fn inspect_tells_what_was_sent_and_what_went_wrong() {
    let folder = Folder::new();
    let mut datagrams: Vec<Vec<u8>> =
        frames("--modcod 8psk3/4 --short --pilots --isi 9 --roll-off 0.1 --label 00:00:11")
            .iter()
            .map(|frame| udp6(5, frame))
            .collect();
    let report = folder.write("in", raw_ip(&datagrams)).report("inspect in");
    let (stream, modcod) = (&report["streams"][0], &report["modcods"][0]);
    assert_eq!(
        json!([stream["isi"], stream["roll_off"], modcod["modcod"], modcod["pilots"], report["problems"]]),
        json!([9, 0.1, "8PSK 3/4 short", true, []])
    );
    let (bytes, sent) =
        (sample().concat().len(), datagrams.iter().map(|datagram| datagram.len() - 50).sum::<usize>());
    assert_eq!(report["labels"], json!({ "00:00:11": { "count": 40, "bytes": bytes } }));
    assert!(
        (report["overhead_percent"].as_f64().unwrap() - 100.0 * (sent - bytes) as f64 / sent as f64).abs()
            < 1e-9
    );

    datagrams.remove(4);
    assert!(
        folder
            .write("in", raw_ip(&datagrams))
            .run("gsehub inspect in")
            .contains("frag_id_unknown, first in record 5. A middle or last fragment")
    );
    assert_mentions(&folder.decap("in --isi 3").1["warnings"], "nothing passed --isi");
}

#[test]
fn a_total_length_two_too_high_names_lenient() {
    use gsehub_wire::{Simd, bbframe::BbHeader, crc::Crc32};
    let covered = [0, 6, 8, 0, b'a', b'b'];
    let crc = Crc32::START.update(Simd::PORTABLE, &covered).value().to_be_bytes();
    let field = [&[0xA0, 6, 1], &covered[..5], &[0x70, 6, 1, b'b'], &crc].concat();
    let folder = Folder::new();
    folder.write("in", [&BbHeader { data_field_len: 16, ..BbHeader::GSE }.to_bytes()[..], &field].concat());
    assert_mentions(&folder.decap("in").1["warnings"], "--lenient");
    assert_eq!(folder.decap("in --lenient").0, [b"ab"]);
}

struct Collect(Vec<Vec<u8>>);

impl Observer for Collect {
    fn pdu(&mut self, _: u64, pdu: gsehub_engine::reassemble::Received<'_>) -> anyhow::Result<()> {
        self.0.push(pdu.payload.data.to_vec());
        Ok(())
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn whatever_tcp_segments_are_captured_only_sent_packets_come_out(segments in prop::collection::vec((0..12_000usize, 1..3000usize), 0..60)) {
        static STREAM: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| frames("--short").concat());
        let packets: Vec<Vec<u8>> = segments.iter().map(|&(start, len)| tcp(start as u32, &STREAM[start..start + len])).collect();
        let mut found = Collect(Vec::new());
        decode(Input::new("test".into(), std::io::Cursor::new(raw_ip(&packets))).unwrap(), &Options::default(), &mut found).unwrap();
        let mut sent = sample().into_iter();
        prop_assert!(found.0.iter().all(|pdu| sent.any(|packet| packet == *pdu)));
    }
}
