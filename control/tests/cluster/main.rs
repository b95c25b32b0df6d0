//! Clusters, with real etcd and real keepalived.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "other suites use the rest")]
#[path = "../manage/hub.rs"]
mod hub;
#[allow(dead_code, reason = "other suites use the rest")]
#[path = "../live/namespaces.rs"]
mod namespaces;

mod failover;
mod gateway;
mod sharing;
mod traffic;

/// VRRP and leases take a machine that is too busy for one that has failed, so each test has it alone.
fn alone() -> std::sync::MutexGuard<'static, ()> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    TURN.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
