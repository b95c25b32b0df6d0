//! What an ordinary user gets.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use gsehub_wire::modcod::ModcodName;

use crate::common::*;

const NOBODY: u32 = 65_534;

/// Root hands over to nobody, with a copy of the program that nobody may run.
fn as_ordinary_user(folder: &tempfile::TempDir) -> Command {
    let mut command = Command::new(GSEHUB);
    if rustix::process::geteuid().is_root() {
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        // By another process: a file that this one has open for writing cannot be run by its children.
        succeed(Command::new("install").arg(GSEHUB).arg(folder.path()));
        command = Command::new(folder.path().join("gsehub"));
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

#[test]
fn the_demo_delivers_everything_without_root() {
    let report = json(&succeed(as_ordinary_user(&tempfile::tempdir().unwrap()).args([
        "demo",
        "--seconds",
        "5",
        "--json",
    ])));
    assert_eq!((&report["backend"], &report["delivered"]), (&"dpdk".into(), &report["sent"]));
    assert_eq!(["corrupt", "reordered", "lost", "buffers_leaked"].map(|key| &report[key]), [0; 4]);
    assert!(
        report["terminals"]
            .as_array()
            .unwrap()
            .iter()
            .all(|terminal| terminal["delivered"].as_u64().unwrap() >= 200)
    );
    // It starts at the most robust MODCOD, rises with its first report, and follows the rain down.
    let school = report["terminals"][2]["modcods"].as_array().unwrap().iter();
    let thresholds =
        school.map(|name| name.as_str().unwrap().parse::<ModcodName>().unwrap().longest().threshold_db());
    assert!(matches!(Vec::from_iter(thresholds)[..], [-2.35, first, .., last] if last < first), "{report:#}");
    assert_eq!(report["hub"]["reports"]["ignored"], serde_json::json!({}));
}

#[test]
fn a_missing_privilege_or_driver_is_named() {
    for (device, phrase) in [
        ("tun:gsehub-test", "CAP_NET_ADMIN"),
        ("net_tap0", "CAP_NET_ADMIN"),
        ("net_nonsense0", "driver is installed"),
        ("eth9", "net_af_packet0,iface=eth9"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("hub.toml"), format!("[ports.core]\ndevice = '{device}'")).unwrap();
        let output =
            as_ordinary_user(&folder).args(["run", "-c", "hub.toml", "--seconds", "0.1"]).output().unwrap();
        let message = text(&output.stderr);
        assert!(
            output.status.code() == Some(1)
                && message.contains("hub.toml, line 2")
                && message.contains(phrase),
            "{message}"
        );
    }
}
