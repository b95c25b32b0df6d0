//! Packs two PDUs into a baseband frame, and reads its GSE packets back.

use gsehub_wire::Simd;
use gsehub_wire::bbframe::{BbHeader, Frame};
use gsehub_wire::gse::{self, Packet, Pdu, Put, Sender, SenderOptions, Split};
use gsehub_wire::modcod::ModcodName;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (modcod, label) = ("QPSK 1/2".parse::<ModcodName>()?.longest(), "02:00:00:00:00:11".parse()?);
    let mut bytes = vec![0; BbHeader::LEN + modcod.data_field_len()];
    let (header, field) = bytes.split_at_mut(BbHeader::LEN);

    let mut sender = Sender::new(SenderOptions::default(), Simd::detect());
    let mut writer = sender.begin(field);
    for data in [b"first", b"other"] {
        assert_eq!(writer.put(Pdu { protocol: 0x0800, label, data }, 0), Put::Whole);
    }
    header.copy_from_slice(&writer.finish().header.to_bytes());

    let frame = Frame::parse(&bytes)?;
    let mut field = frame.data_field();
    while let Split::Packet { packet, rest } = gse::split(field) {
        println!("{:?}", Packet::parse(packet)?);
        field = rest;
    }
    Ok(())
}
