//! Every reason to drop something, and every deviation that is tolerated, declared once.
//!
//! These names index the counters, the JSON reports and the tables of the manual.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::ops::{AddAssign, Index};

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// An enum whose variants are counted.
pub trait Counted: Copy + 'static {
    const ALL: &[Self];
    fn index(self) -> usize;
    /// The stable name, as reports show it.
    fn name(self) -> &'static str;
    /// What happened, and what an operator can do about it.
    fn meaning(self) -> &'static str;
}

macro_rules! counted {
    ($(#[$doc:meta])* $type:ident { $($variant:ident $name:literal $meaning:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum $type {
            $(#[doc = $meaning] $variant,)*
        }

        impl Counted for $type {
            const ALL: &[Self] = &[$(Self::$variant),*];

            #[inline]
            fn index(self) -> usize {
                self as usize
            }

            fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning),* }
            }
        }
    };
}

counted! {
    /// Why a frame, a PDU or a packet went no further.
    DropReason {
        FrameGarbage "frame_garbage" "A run of bytes held no valid BBHEADER. Check that the source sends baseband frames, and look for loss on the way.",
        FrameTruncated "frame_truncated" "A frame ended before its DFL said it would. Look for lost datagrams, or a file that was cut.",
        StreamFiltered "stream_filtered" "The frame or PDU belongs to another stream than the ISI or PID chosen.",
        NotGse "not_gse" "The frame carries a format that is not read: neither GSE nor a transport stream of 188-byte packets.",
        SliceLost "slice_lost" "Part of a GSE-HEM or transport packet was in a frame that did not arrive.",
        GseLengthOverrun "gse_length_overrun" "A GSE_Length ran past the data field, so the rest of the frame was unusable.",
        GseMalformed "gse_malformed" "A GSE_Length was too small for the packet's own header.",
        LabelFiltered "label_filtered" "The PDU is for another label. This is normal on a shared carrier.",
        LabelZero "label_zero" "The label was 00:00:00:00:00:00, which no sender may use.",
        LabelReuseInvalid "label_reuse_invalid" "A packet re-used a label at the start of a frame, or after a packet with none.",
        FragIdReopened "frag_id_reopened" "A new PDU took the Frag_ID of an unfinished one, whose end was lost.",
        FragIdUnknown "frag_id_unknown" "A middle or last fragment came without its first. A few are normal when reception starts; more mean lost frames.",
        PduTooLong "pdu_too_long" "The fragments of a PDU outgrew its Total_Length.",
        PduTooShort "pdu_too_short" "A PDU ended short of its Total_Length, most likely because a frame was lost.",
        TotalLengthHigh "total_length_high" "Total_Length was 2 too high but the CRC was right, as some equipment sends it. Accept these with `--lenient`, or `lenient = true` on a receiver.",
        CrcMismatch "crc_mismatch" "A reassembled PDU, an SNDU or a section failed its CRC-32.",
        ReassemblyTimeout "reassembly_timeout" "A PDU was not complete within 255 frames.",
        ReassemblyFull "reassembly_full" "Every reassembly buffer was taken, so the oldest PDU gave way. For GSE, raise the receiver's `reassembly_buffers`; in a transport stream, choose a `pid`.",
        Unfinished "unfinished" "The input ended in the middle of a fragmented packet.",
        ExtensionUnknown "extension_unknown" "The PDU has a mandatory extension header that is not implemented.",
        ExtensionMalformed "extension_malformed" "An extension header ran past the end of its PDU.",
        TestPdu "test_pdu" "A test PDU, which every receiver discards.",
        LlcSignalling "llc_signalling" "DVB LLC signalling (type 0x0087), which is passed over.",
        ConcatMismatch "concat_mismatch" "The lengths inside a PDU-Concat did not add up, or it held another PDU-Concat.",
        BridgedMalformed "bridged_malformed" "A bridged frame was shorter than its Ethernet header or its LLC length.",
        TsConcatMismatch "ts_concat_mismatch" "A TS-Concat did not hold a whole number of transport packets.",
        TsGarbage "ts_garbage" "A run of bytes held no whole transport packet, so the next sync byte was searched for.",
        TsCrcMismatch "ts_crc_mismatch" "A transport packet in a baseband frame failed its CRC-8.",
        TsErrorIndicator "ts_error_indicator" "A demodulator marked the transport packet as damaged.",
        TsMalformed "ts_malformed" "A transport packet had the reserved adaptation control, or an adaptation field longer than itself.",
        TsContinuity "ts_continuity" "The continuity counter of a data PID jumped: packets were lost, and with them any PDU that they touched.",
        TsDuplicate "ts_duplicate" "A transport packet repeated the one before, as a multiplexer may have it do.",
        Scrambled "scrambled" "The transport packet or section is scrambled.",
        PointerMismatch "pointer_mismatch" "A payload pointer lay outside its packet, or disagreed with the length of the SNDU or section before it.",
        LengthInvalid "length_invalid" "An SNDU or section stated a length that cannot be.",
        SectionChecksum "section_checksum" "A section's checksum was neither zero nor right in either reading.",
        SectionMalformed "section_malformed" "A section's flags or numbers contradicted each other, or it held neither a whole IP packet nor an EtherType in LLC/SNAP.",
        SectionMissing "section_missing" "A datagram of several sections lacked one of them.",
        CompressionMalformed "compression_malformed" "A ROHC or HCfB packet was cut short, or of no known type.",
        CompressionUnsupported "compression_unsupported" "The flow uses what is not implemented: a ROHC profile above 3, reliable mode, ESP inside a list, or over 255 bytes of headers.",
        CompressionNoContext "compression_no_context" "The context of a compressed packet was unknown or in doubt. Some are normal until a refresh comes, after joining or after loss.",
        CompressionCrc "compression_crc" "A ROHC header failed its check, most likely because more packets were lost than the sender's `window`.",
        CompressionRepair "compression_repair" "A ROHC context was repaired, and this packet was held back until two more had confirmed it.",
        CompressionSegment "compression_segment" "The segments of a ROHC packet were interrupted, too long, or failed their CRC.",
        MultiplexEnded "multiplex_ended" "The multiplex ended before its null packets had taken the packet. Give a longer one, or one with more of them.",
        Malformed "malformed" "An Ethernet, ARP, IP, ICMP or UDP header was cut short or inconsistent.",
        BadChecksum "bad_checksum" "An IPv4, ICMP or UDP checksum was wrong. Behind a veth, turn off the sender's checksum offload.",
        OtherMac "other_mac" "The Ethernet frame was addressed to another station.",
        UnknownVlan "unknown_vlan" "The frame's VLAN is not configured on the port or receiver.",
        Unhandled "unhandled" "The packet was for this machine or its link, but of a kind that it does not answer, and the port has no kernel twin.",
        Martian "martian" "The source or destination is an address that a router must not forward.",
        NoRoute "no_route" "No route or bridge entry matches the destination.",
        TtlExpired "ttl_expired" "The TTL or hop limit ran out. Look for a routing loop, unless it is traceroute.",
        TooBig "too_big" "The packet exceeds the next link's limit and may not be fragmented.",
        NoNeighbour "no_neighbour" "The next hop did not answer ARP or neighbour discovery. Check its address and cable.",
        IpFragmentInvalid "ip_fragment_invalid" "IP fragments overlapped, repeated or went past 65,535 bytes.",
        IpFragmentLost "ip_fragment_lost" "An IP-fragmented datagram stayed incomplete until it timed out or its buffer was needed.",
        QueueDelay "queue_delay" "CoDel found a standing queue, and the packet could not be marked by ECN instead. This is how TCP learns its share.",
        QueueFull "queue_full" "The queue of this class, or all of this terminal's, were at their limit: more is offered than the terminal's share of the air.",
        CarrierFull "carrier_full" "The carrier was short of memory, and this queue was the longest. Raise `queue.buffers`, or offer less.",
        TerminalRemoved "terminal_removed" "The terminal was deleted or moved while the packet waited.",
        PoolEmpty "pool_empty" "No packet buffer was free.",
        RingFull "ring_full" "The ring to another worker was full: that core is overloaded or stalled.",
        TxFull "tx_full" "The port or socket did not take the packet: it is down, or slower than the traffic.",
        OutputDown "output_down" "The carrier has no `output`, or its socket is not connected or refused the frame.",
        Shutdown "shutdown" "The packet arrived during shutdown, or was still queued when the drain time ran out.",
        Standby "standby" "In a cluster, the carrier does not run on this node now. Its idle frames count too.",
    }
}

impl DropReason {
    /// Whether a healthy link shows it too, so that it calls for no warning.
    pub fn is_routine(self) -> bool {
        use DropReason::*;
        matches!(
            self,
            LabelFiltered
                | StreamFiltered
                | TestPdu
                | LlcSignalling
                | TsDuplicate
                | OtherMac
                | Unhandled
                | QueueDelay
                | Standby
        )
    }
}

counted! {
    /// A deviation of real equipment that is counted and accepted.
    Quirk {
        FragmentLabelType "fragment_label_type" "A middle or last fragment had a label type other than 11.",
        TotalLengthHigh "total_length_high" "Total_Length was 2 too high, and lenient mode accepted the PDU.",
        Multistream "multistream" "The frame signals several streams. Each ISI is followed unless one is chosen.",
        FrameCrc "frame_crc" "SYNC was 1, and the CRC-32 that ends the data field was verified and removed.",
        FrameCrcMismatch "frame_crc_mismatch" "SYNC was 1, but the CRC-32 matched neither the data field nor the whole frame. The frame was kept.",
        VendorBytes "vendor_bytes" "Bytes of an unknown format stood before the BBHEADER, and were skipped.",
        FramePadding "frame_padding" "Padding followed the data field, and was skipped.",
        UleAdaptation "ule_adaptation" "A packet of a ULE stream had an adaptation field, which RFC 4326 forbids. Its payload was read.",
        ChecksumAbsent "checksum_absent" "A section had a checksum of zero, and so was delivered unchecked.",
        ChecksumXor "checksum_xor" "A section had a checksum by exclusive-or in place of a CRC.",
        ChecksumSum "checksum_sum" "A section had a checksum by ones' complement addition in place of a CRC.",
        MultiSection "multi_section" "A datagram came in several sections, which were joined.",
    }
}

counted! {
    /// Why a report of a link or of a modulator's buffer was ignored.
    Rejection {
        Malformed "malformed" "The datagram was not a report of a known version and kind.",
        Unauthentic "unauthentic" "The tag was wrong. Make the sender's key again with `gsehub key`.",
        Replayed "replayed" "The report was no newer than the last one from its sender.",
        Untimely "untimely" "The report's time was before the hub started, or further from the hub's than `reports.max_age`. Check both clocks.",
        UnknownName "unknown_name" "No terminal or carrier has the name in the report.",
        Absurd "absurd" "The value was not a number, an Es/N0 outside -30 to 50 dB, or a buffer level outside 0 to 10 s.",
        NotAdaptive "not_adaptive" "The terminal's MODCOD is fixed or follows its members, or the carrier has no `pacing.buffer_target`.",
    }
}

/// One counter for each variant of `K`. As JSON it is a map of those that are not zero.
#[derive(Clone, PartialEq, Eq)]
pub struct Counts<K, const N: usize> {
    counts: [u64; N],
    key: PhantomData<K>,
}

pub type Drops = Counts<DropReason, { DropReason::ALL.len() }>;
pub type Quirks = Counts<Quirk, { Quirk::ALL.len() }>;
pub type Rejections = Counts<Rejection, { Rejection::ALL.len() }>;

impl<K: Counted, const N: usize> Counts<K, N> {
    #[inline]
    pub fn count(&mut self, key: K) {
        self.add(key, 1);
    }

    #[inline]
    pub fn add(&mut self, key: K, count: u64) {
        self.counts[key.index()] += count;
    }

    pub fn total(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The counters that are not zero.
    pub fn iter(&self) -> impl Iterator<Item = (K, u64)> + '_ {
        K::ALL.iter().copied().zip(self.counts).filter(|&(_, count)| count != 0)
    }
}

impl<K, const N: usize> Default for Counts<K, N> {
    fn default() -> Self {
        Self { counts: [0; N], key: PhantomData }
    }
}

impl<K: Counted, const N: usize> Index<K> for Counts<K, N> {
    type Output = u64;

    fn index(&self, key: K) -> &u64 {
        &self.counts[key.index()]
    }
}

impl<K, const N: usize> AddAssign<&Self> for Counts<K, N> {
    fn add_assign(&mut self, other: &Self) {
        for (count, more) in self.counts.iter_mut().zip(other.counts) {
            *count += more;
        }
    }
}

impl<K: Counted, const N: usize> std::fmt::Debug for Counts<K, N> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_map().entries(self.iter().map(|(key, count)| (key.name(), count))).finish()
    }
}

impl<K: Counted, const N: usize> Serialize for Counts<K, N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(key, count)| (key.name(), count)))
    }
}

impl<'de, K: Counted, const N: usize> Deserialize<'de> for Counts<K, N> {
    /// Names that only a later release knows are passed over.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let named = BTreeMap::<String, u64>::deserialize(deserializer)?;
        let mut counts = Self::default();
        for &key in K::ALL {
            counts.add(key, named.get(key.name()).copied().unwrap_or(0));
        }
        Ok(counts)
    }
}

impl<K: Counted, const N: usize> JsonSchema for Counts<K, N> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Counts".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        BTreeMap::<String, u64>::json_schema(generator)
    }
}

impl std::fmt::Display for DropReason {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(self.meaning())
    }
}

impl std::error::Error for DropReason {}
