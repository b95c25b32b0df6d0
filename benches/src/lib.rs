//! What `gsehub bench` measures, and the harness of all other benchmarks.

pub mod codec;
pub mod compression;
mod figures;
#[cfg(feature = "dpdk")]
pub mod rig;
mod timing;
mod traffic;
pub mod transport;

pub use figures::*;
pub use timing::{Lap, Spread, Timing, race, race_laps};
pub use traffic::{MODCODS, Size, noise};

pub fn processor() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        info.lines().find(|line| line.starts_with("model name")).and_then(|line| line.split_once(": "));
    model.map_or("unknown processor", |(_, name)| name).to_owned()
}
