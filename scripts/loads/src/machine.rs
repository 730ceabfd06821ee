// SPDX-License-Identifier: GPL-2.0

//! Sets up the guest's file systems and swap on its RAM disks, and accesses its knobs and counters.

use crate::sys;
use std::{
    fmt::Display,
    fs,
    io::{Error, Result},
    path::Path,
    process::{self, Command, Stdio},
};

pub const THP: &str = "/sys/kernel/mm/transparent_hugepage";
pub const SWAP: &str = "/dev/ram0";
pub const RAW_DEVICE: &str = "/dev/ram3";
pub const CGROUP: &str = "/run/loads/cgroup/loads";
/// A cgroup whose memory limit is 0, so that every charge fails.
pub const NO_MEMORY: &str = "/run/loads/cgroup/no-memory";
/// The slow devices are loop devices. Unlike a RAM disk, they complete their I/O asynchronously.
pub const SLOW_SWAP: &str = "/dev/loop0";
const SLOW_DISK: &str = "/dev/loop1";
pub const TMPFS: &str = "/run/loads/tmpfs";
pub const HUGE_TMPFS: &str = "/run/loads/huge";
pub const EXT2: &str = "/run/loads/ext2";
pub const EXT4: &str = "/run/loads/ext4";
pub const HUGETLBFS: &str = "/run/loads/hugetlbfs";
pub const SURPLUS: &str = "/proc/sys/vm/nr_overcommit_hugepages";
pub const MOST_SURPLUS: u32 = 32;
const PREPARED: &str = "/run/loads/prepared";

pub fn has(path: &str) -> bool {
    Path::new(path).exists()
}

pub fn set(path: &str, value: impl Display) -> Result<()> {
    let written = fs::write(path, value.to_string());
    written.map_err(|error| Error::new(error.kind(), format!("{path}: {error}")))
}

/// Returns the number that follows `name` in a file, or the file's last number if `name` is empty.
pub fn number(path: &str, name: &str) -> Result<u64> {
    let text = fs::read_to_string(path)?;
    let words = text.split_whitespace();
    let found = match name {
        "" => words.last(),
        _ => words
            .skip_while(|it| it.trim_end_matches(':') != name)
            .nth(1),
    };
    let parsed = found.and_then(|it| it.parse().ok());
    parsed.ok_or_else(|| Error::other(format!("{path} has no number for '{name}'")))
}

/// Returns by how much a counter of `/proc/vmstat` rises during `work`.
pub fn vmstat_increase(counter: &str, work: impl FnOnce() -> Result<()>) -> Result<u64> {
    let before = number("/proc/vmstat", counter)?;
    work()?;
    Ok(number("/proc/vmstat", counter)?.saturating_sub(before))
}

/// Reclaims up to `amount` of the loads' memory, if the kernel has cgroups.
pub fn reclaim(amount: &str) {
    // The write fails whenever it reclaims less than it was asked for.
    let _ = set(&format!("{CGROUP}/memory.reclaim"), amount);
}

/// Runs the shrinkers, which also free the huge zero folio and split huge folios that are unused.
pub fn shrink() -> Result<()> {
    const SLABS: u32 = 2;

    set("/proc/sys/vm/drop_caches", SLABS)
}

/// Drains every CPU's folio batches, which hold references. It needs a kernel with NUMA.
pub fn drain_batches() {
    // SAFETY: With no pages, the call drains the batches and reads no array.
    let _ = unsafe { sys::call(libc::SYS_move_pages, &[0, 0, 0, 1]) };
}

fn run(program: &str, arguments: &str) -> Result<()> {
    let mut command = Command::new(program);
    let status = command
        .args(arguments.split(' '))
        .stdout(Stdio::null())
        .status()?;
    match status.success() {
        true => Ok(()),
        false => Err(Error::other(format!("{program} {arguments} failed"))),
    }
}

fn mount_all() -> Result<()> {
    let known = fs::read_to_string("/proc/filesystems")?;
    let knows = |kind: &str| known.split_whitespace().any(|it| it == kind);
    sys::mount("none", TMPFS, "tmpfs", "size=128m")?;
    if has(THP) {
        sys::mount("none", HUGE_TMPFS, "tmpfs", "size=128m,huge=always")?;
    }
    if knows("hugetlbfs") {
        sys::mount("none", HUGETLBFS, "hugetlbfs", "")?;
    }
    let mut second = "/dev/ram2";
    if has(SLOW_DISK) && has(second) {
        run("losetup", &format!("--direct-io=on {SLOW_DISK} {second}"))?;
        run("losetup", &format!("--direct-io=on {SLOW_SWAP} /dev/ram4"))?;
        run("mkswap", &format!("-q {SLOW_SWAP}"))?;
        second = SLOW_DISK;
    }
    // With small blocks, a folio of ext2 has several buffers.
    for (kind, device, block, path) in [
        ("ext2", "/dev/ram1", 1024, EXT2),
        ("ext4", second, 4096, EXT4),
    ] {
        if knows(kind) && has(device) {
            let options = "-qF -N 256 -E nodiscard,lazy_journal_init=1";
            run(
                "mke2fs",
                &format!("{options} -b {block} -t {kind} {device}"),
            )?;
            sys::mount(device, path, kind, "")?;
        }
    }
    if knows("cgroup2") {
        sys::mount("none", "/run/loads/cgroup", "cgroup2", "")?;
        if set("/run/loads/cgroup/cgroup.subtree_control", "+memory").is_ok() {
            fs::create_dir(CGROUP)?;
            fs::create_dir(NO_MEMORY)?;
            set(&format!("{NO_MEMORY}/memory.max"), 0)?;
        }
    }
    Ok(())
}

/// Sets the guest up, if that has not been done since it booted, and joins the loads' cgroup.
pub fn prepare() -> Result<()> {
    if !has(PREPARED) {
        mount_all()?;
        if has(SWAP) && has("/proc/swaps") {
            run("mkswap", &format!("-q {SWAP}"))?;
            sys::swap(SWAP, Some(0))?;
        }
        if has(THP) {
            set(&format!("{THP}/enabled"), "madvise")?;
            set(&format!("{THP}/hugepages-64kB/enabled"), "madvise")?;
            set(&format!("{THP}/shmem_enabled"), "advise")?;
        }
        if has(HUGETLBFS) {
            // Unlike those of a fixed pool, surplus pages are made and dissolved while a load runs.
            set(SURPLUS, MOST_SURPLUS)?;
            let _ = set("/proc/sys/vm/hugetlb_optimize_vmemmap", 1);
        }
        fs::write(PREPARED, "")?;
    }
    if has(CGROUP) {
        set(&format!("{CGROUP}/cgroup.procs"), process::id())?;
    }
    Ok(())
}

/// Returns the files that the loads have made.
pub fn files() -> impl Iterator<Item = fs::DirEntry> {
    let folders = [TMPFS, HUGE_TMPFS, EXT2, EXT4, HUGETLBFS].into_iter();
    let entries = folders.flat_map(fs::read_dir).flatten().flatten();
    entries.filter(|it| it.file_name() != "lost+found")
}

/// Removes the files that a step has left.
pub fn remove_files() {
    for entry in files() {
        let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
    }
}
