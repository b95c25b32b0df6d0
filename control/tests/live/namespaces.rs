//! Network namespaces, and programs in them, that go away with the test.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::{Pid, Signal};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::Value;

use crate::common::*;

pub struct Namespace {
    pub name: String,
}

impl Namespace {
    pub fn new(role: &str) -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = format!("gsehub-{}-{}-{role}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        succeed(Command::new("ip").args(["netns", "add", &name]));
        let namespace = Self { name };
        namespace.run("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad");
        namespace
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name, program]);
        command
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        succeed(self.command("timeout").args(["60", "sh", "-ec", script]))
    }

    /// For a namespace whose kernel only carries frames, and should not speak itself.
    pub fn silenced(self) -> Self {
        self.run("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6");
        self
    }

    /// Without offloads, so that what crosses it is as it would be on a wire.
    pub fn cable(&self, here: &str, other: &Self, there: &str) {
        self.run(&format!("ip link add {here} type veth peer name {there} netns {}", other.name));
        for (namespace, end) in [(self, here), (other, there)] {
            namespace.run(&format!("ethtool -K {end} tx off tso off gso off; ip link set {end} up"));
        }
    }

    pub fn bridge(&self, name: &str, members: &[&str]) {
        self.run(&format!("ip link add {name} up type bridge mcast_snooping 0; for link in {}; do ip link set $link master {name} up; done", members.join(" ")));
    }

    /// Sockets that `work` opens stay in the namespace.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let handle = File::open(format!("/run/netns/{}", self.name)).unwrap();
        let enter = || {
            move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network))
                .map(|()| work())
                .unwrap()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }

    /// Returns once the workers turn.
    pub fn gsehub(&self, config: &str) -> Gsehub {
        let folder = tempfile::tempdir().unwrap();
        let [path, log, report] = ["gsehub.toml", "log", "report"].map(|name| folder.path().join(name));
        std::fs::write(&path, config).unwrap();
        let mut command = self.command(GSEHUB);
        command
            .args(["run", "--json", "--seconds", "180", "-c"])
            .arg(&path)
            .stderr(File::create(&log).unwrap())
            .stdout(File::create(&report).unwrap());
        let gsehub =
            Gsehub { process: Process(command.spawn().unwrap()), config: path, log, report, _folder: folder };
        gsehub.wait_for_log("running");
        gsehub
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.name]).status();
    }
}

pub struct Gsehub {
    process: Process,
    pub config: PathBuf,
    log: PathBuf,
    report: PathBuf,
    _folder: tempfile::TempDir,
}

impl Gsehub {
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, phrase: &str) {
        assert!(comes_true(|| self.log().contains(phrase)), "no {phrase:?} in:\n{}", self.log());
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.process.0), signal).unwrap();
    }

    /// The cores that each worker's thread may run on.
    pub fn worker_cores(&self) -> Vec<String> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.0.id())).unwrap();
        let statuses =
            threads.map(|thread| std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap());
        let workers = statuses.filter(|status| status.starts_with("Name:\tworker"));
        workers
            .map(|status| {
                status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().to_owned()
            })
            .collect()
    }

    /// Stops it with SIGTERM, and checks that its books balance.
    pub fn stop(mut self) -> Value {
        self.signal(Signal::TERM);
        assert!(self.process.0.wait().unwrap().success(), "{}", self.log());
        let report = json(&std::fs::read_to_string(&self.report).unwrap());
        let count = |key: &str| report["packets"][key].as_u64().unwrap();
        let by_reason: u64 =
            report["drops"].as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum();
        assert_eq!(
            (count("in"), count("queued"), &report["buffers_in_use"]),
            (count("out") + by_reason, 0, &0.into()),
            "{report:#}"
        );
        report
    }
}

impl Drop for Gsehub {
    /// A failed test shows what each program had counted.
    fn drop(&mut self) {
        if std::thread::panicking() && matches!(self.process.0.try_wait(), Ok(None)) {
            self.signal(Signal::USR1);
            comes_true(|| self.log().contains("counters"));
            eprintln!("{}", self.log());
        }
    }
}
