//! One pipeline for a profiler to look at: `cargo bench --bench profile -- encap 64 5`.

use std::time::Duration;

use anyhow::Context;
use gsehub_benches::Size;
use gsehub_benches::rig::Rig;
use gsehub_benches::rig::pipeline::Bench;

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [way, size, seconds, ..] = &arguments[..] else {
        anyhow::bail!("give encap, decap or forward, a size, and the seconds")
    };
    let size =
        Size::USUAL.into_iter().find(|usual| usual.to_string() == *size).context("give 64, imix or 1518")?;
    let (rig, time) = (Rig::start(None)?, Duration::try_from_secs_f64(seconds.parse()?)?);
    let mut bench = Bench::new(&rig)?;
    let time =
        if way == "forward" { bench.circulate(time) } else { bench.spin(size, way == "encap", time)? };
    println!("{time:.1} ns a packet");
    Ok(())
}
