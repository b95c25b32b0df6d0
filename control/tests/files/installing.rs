//! `init`, `doctor`, `generate`, and the Debian package.

use std::os::unix::fs::symlink;

use serde_json::Value;

use crate::support::*;

/// The first configuration, with every key of it in use.
fn filled_in() -> Folder {
    let folder = Folder::new();
    folder.run("gsehub init; sed -E '/^#idle/d; s/^#([^ ])/\\1/' hub.toml > full.toml");
    folder
}

#[test]
fn the_first_configuration_is_valid_as_it_is_and_filled_in() {
    let folder = filled_in();
    assert_eq!(folder.run("gsehub check -c hub.toml 2>&1 >/dev/null"), "");
    assert!(folder.run("gsehub check -c full.toml").contains("beam1"));
    folder.fails("init -o full.toml", 1, &["full.toml exists"]);
    assert!(
        folder
            .run("gsehub init -o - --state-dir 'a\"b' | tee quoted.toml; gsehub check -c quoted.toml")
            .contains("state_dir = 'a\"b'")
    );
}

#[test]
fn another_validator_takes_the_examples_by_the_schema_and_refuses_mistakes() {
    if !has_tools(&["check-jsonschema"]) {
        return;
    }
    let (folder, validate) = (filled_in(), "check-jsonschema --schemafile schema.json");
    let examples = repository().join("examples");
    folder.run(&format!("gsehub generate schema > schema.json; {validate} hub.toml full.toml {examples:?}/{{hub,plans,rig,ship,television}}.toml"));
    for (edit, phrase) in [
        ("s/pilots/pilot/", "pilot"),
        ("s/^mtu = 9000/mtu = 90000/", "90000"),
        ("s/^symbol_rate.*//", "symbol_rate"),
    ] {
        assert!(
            folder.run(&format!("sed '{edit}' full.toml > bad.toml; ! {validate} bad.toml")).contains(phrase)
        );
    }
}

/// A server of two nodes, as it comes from its maker.
fn server() -> Folder {
    let folder = filled_in();
    let (nic, huge) = ("sys/bus/pci/devices/0000:3b:00", "hugepages/hugepages-2048kB");
    for (path, text) in [
        ("proc/cpuinfo", "vendor_id\t: GenuineIntel\nflags\t: sse4_2 pclmulqdq avx2"),
        ("proc/meminfo", "Hugepagesize:    2048 kB"),
        ("proc/self/status", "CapEff:\t0000000000000000"),
        ("sys/devices/system/cpu/online", "0-7"),
        ("sys/devices/system/cpu/cpu1/topology/thread_siblings_list", "1,3"),
        ("sys/devices/system/node/node0/cpulist", "0-3"),
        ("sys/devices/system/node/node1/cpulist", "4-7"),
        (&format!("sys/kernel/mm/{huge}/nr_hugepages"), "10"),
        (&format!("sys/kernel/mm/{huge}/free_hugepages"), "0"),
        (&format!("{nic}.0/numa_node"), "1"),
        (&format!("{nic}.0/net/ens1f0/mtu"), "1500"),
    ] {
        std::fs::create_dir_all(folder.path(path).parent().unwrap()).unwrap();
        folder.write(path, format!("{text}\n"));
    }
    symlink("../../drivers/i40e", folder.path(&format!("{nic}.0/driver"))).unwrap();
    folder
}

fn findings(folder: &Folder, status: i32) -> Vec<String> {
    let output = folder.shell("gsehub doctor --root . -c full.toml --json").output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{}", text(&output.stdout));
    let line = |finding: &Value| {
        ["level", "check", "mend"].map(|key| finding[key].as_str().unwrap_or("-")).join(" ")
    };
    let report = json(&text(&output.stdout));
    report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|finding| finding["level"] != "ok")
        .map(line)
        .collect()
}

#[test]
fn the_doctor_names_each_fault_of_a_host_with_its_mend_and_none_once_they_are_mended() {
    let folder = server();
    folder.run("sed -i 's/^mtu = 9000//' full.toml");
    let found = findings(&folder, 1);
    let expected = [
        ("advice processor", "-"),
        ("problem huge pages", "vm.nr_hugepages="),
        ("problem IOMMU", "intel_iommu=on"),
        ("problem drivers", "ip link set ens1f0 down && driverctl set-override 0000:3b:00.0 vfio-pci"),
        ("problem drivers", "lspci"),
        ("advice cores", "isolcpus=1,3 "),
        ("advice NUMA", "node0/hugepages"),
        ("advice NUMA", "put 7 in"),
        ("advice MTU", "mtu = 9000"),
        ("problem permissions", "systemctl"),
    ];
    let agrees =
        |(line, (start, phrase)): (&String, (&str, &str))| line.starts_with(start) && line.contains(phrase);
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(agrees), "{found:#?}");

    let pages: u32 = found[1].split(['=', '>']).nth(1).unwrap().trim().parse().unwrap();
    let mend = |free: u32| {
        folder.run(&format!(
            "set -e; sed -i 's/cores = .1./cores = [7]/; s/framing = \"l2\"/segment = 1400/' full.toml
            sed -i 's/avx2/& vpclmulqdq/' proc/cpuinfo; echo 'CapEff: 4000' > proc/self/status; cd sys
            echo {free} > kernel/mm/hugepages/*/free_hugepages; cp -r kernel/mm/hugepages devices/system/node/node1
            mkdir -p kernel/iommu_groups/5 bus/pci/devices/0000:3b:00.1; echo 6-7 > devices/system/cpu/isolated
            for nic in bus/pci/devices/*; do ln -sfn vfio-pci $nic/driver; done"
        ))
    };
    mend(pages - 11);
    assert!(findings(&folder, 1)[0].starts_with("problem huge pages"));
    mend(pages - 10);
    assert_eq!(findings(&folder, 0), [""; 0]);
}

#[test]
fn the_doctor_reads_this_host() {
    let printed = Folder::new().run("gsehub doctor");
    assert!(
        ["processor", "huge pages", "IOMMU", "drivers", "cores", "NUMA", "permissions"]
            .iter()
            .all(|check| printed.contains(check))
    );
}

#[test]
fn the_package_holds_a_sound_service_manual_pages_and_completions() {
    if !has_tools(&["dpkg-shlibdeps", "systemd-analyze", "man"]) {
        return;
    }
    let folder = Folder::new();
    let package =
        folder.run(&format!("DEB_COMPRESSION=none {:?} {GSEHUB} .", repository().join("scripts/deb")));
    folder.run(&format!("dpkg-deb -R {} tree; gsehub check -c tree/etc/gsehub/hub.toml", package.trim()));
    assert_eq!(
        text(&folder.read("tree/DEBIAN/control")).contains("librte-mempool-ring"),
        cfg!(feature = "dpdk")
    );
    folder.run(
        "sed \"s|=/usr/bin/|=$PWD/tree/usr/bin/|\" tree/lib/systemd/system/gsehub.service > gsehub.service",
    );
    assert_eq!(
        folder.run("MANPATH=$PWD/tree/usr/share/man systemd-analyze verify ./gsehub.service 2>&1"),
        ""
    );
    assert!(folder.run("man -M tree/usr/share/man gsehub-ctl-import").contains("--encoding"));
    let complete = "COMP_WORDS=(gsehub do); COMP_CWORD=1; _gsehub gsehub do gsehub; echo ${COMPREPLY[@]}";
    assert_eq!(
        folder.run(&format!(". tree/usr/share/bash-completion/completions/gsehub; {complete}")),
        "doctor\n"
    );
}
