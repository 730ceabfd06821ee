// SPDX-License-Identifier: GPL-2.0

//! Swap and reclaim, and the walkers that look for what to reclaim.

use super::{in_child, step, Step};
use crate::{
    machine::{self, CGROUP},
    mapping::{expect, stamp, Mapping},
    memory::{Kind, Kind::*, Memory, ANON, DISK, FIRST, SHMEM},
    sys,
};
use std::{
    fs::{self, File},
    io::Result,
    os::unix::fs::FileExt,
};

const HAS_SWAP: &[&str] = &["/proc/swaps", machine::SWAP];
const IDLE: &str = "/sys/kernel/mm/page_idle/bitmap";
const SOME: &[Kind] = &[Anon, Thp, Tmpfs, Ext2, Ext4];

pub const SWAP: &[Step] = &[
    step("swap out and in", ANON, page_out).needing(HAS_SWAP),
    step("swap out and in", SHMEM, page_out).needing(HAS_SWAP),
    step("share swap entries with a child", &[Anon, Mthp], fork).needing(HAS_SWAP),
    step("free swap entries", &[Anon, Tmpfs, HugeTmpfs], discard).needing(HAS_SWAP),
    step("swap in for swapoff", &[Anon, Tmpfs], swap_off).needing(HAS_SWAP),
    step("swap to a slow device", &[Anon, Mthp, Tmpfs], slow).needing(&[machine::SLOW_SWAP]),
];

pub const STEPS: &[Step] = &[
    step("reclaim", DISK, page_out),
    step("discard after MADV_FREE", ANON, lazy_free),
    step("reclaim for a cgroup", SOME, cgroup).needing(&[CGROUP, "/proc/swaps"]),
    step("keep what is locked", SOME, locked),
    step("keep a page in a pipe", SOME, referenced).needing(HAS_SWAP),
    step("track idleness", SOME, walk).needing(&[IDLE]),
];

fn is_mostly_gone(memory: &Mapping) -> Result<bool> {
    Ok(2 * memory.resident()? < memory.pages().len())
}

/// Pages the memory out. Returns whether the folios were freed, and not only unmapped.
pub fn push_out(memory: &Memory) -> Result<bool> {
    memory.sync()?;
    machine::drain_batches();
    memory.advise(libc::MADV_PAGEOUT)?;
    is_mostly_gone(memory)
}

fn page_out(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let gone = push_out(&memory)?;
    memory.verify(FIRST)?;
    push_out(&memory)?;
    memory.advise(libc::MADV_WILLNEED)?;
    memory.fill(2);
    push_out(&memory)?;
    memory.fill(3);
    memory.verify(3).map(|()| gone)
}

fn fork(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let gone = push_out(&memory)?;
    in_child(|| {
        memory.verify_pages(FIRST, memory.pages().step_by(2))?;
        memory.fill(2);
        memory.verify(2).map(|()| true)
    })?;
    // mincore() and smaps look up the folios that the child has left in the swap cache.
    memory.resident()?;
    fs::read("/proc/self/smaps")?;
    memory.verify(FIRST).map(|()| gone)
}

fn discard(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let gone = push_out(&memory)?;
    memory.advise_pages(libc::MADV_WILLNEED, 0..16)?;
    let advice = if kind == Anon {
        libc::MADV_DONTNEED
    } else {
        libc::MADV_REMOVE
    };
    memory.advise_pages(advice, memory.part())?;
    memory
        .part()
        .try_for_each(|it| expect(it, memory.read(it), 0))
        .map(|()| gone)
}

fn swap_off(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let gone = push_out(&memory)?;
    sys::swap(machine::SWAP, None)?;
    // An injected fault must not leave the guest without swap.
    while sys::swap(machine::SWAP, Some(0)).is_err() {}
    let back = !is_mostly_gone(&memory)?;
    memory.verify(FIRST).map(|()| gone && back)
}

/// Swaps to a slow device, so that faults, readahead and swapoff find folios in the swap cache.
fn slow(kind: Kind) -> Result<bool> {
    // An earlier try that was killed may have left the device on.
    let _ = sys::swap(machine::SLOW_SWAP, Some(1));
    let memory = Memory::new(kind)?;
    let written = machine::vmstat_increase("pswpout", || push_out(&memory).map(drop))?;
    memory.verify_pages(FIRST, memory.pages().step_by(5))?;
    machine::reclaim("1M");
    push_out(&memory)?;
    memory.verify_pages(FIRST, memory.pages().step_by(9))?;
    sys::swap(machine::SLOW_SWAP, None)?;
    memory.verify(FIRST).map(|()| written > 0)
}

fn lazy_free(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    machine::drain_batches();
    memory.advise(libc::MADV_FREE)?;
    machine::reclaim("2M");
    push_out(&memory)?;
    let discarded = memory.pages().filter(|&it| memory.read(it) == 0).count();
    // A write after MADV_FREE takes the advice back.
    memory.fill(2);
    machine::drain_batches();
    memory.advise(libc::MADV_FREE)?;
    memory.write(0, stamp(3, 0));
    push_out(&memory)?;
    memory
        .verify_pages(3, 0..1)
        .map(|()| 2 * discarded > memory.pages().len())
}

fn cgroup(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.verify(FIRST)?;
    memory.sync()?;
    machine::drain_batches();
    for _ in 0..2 {
        machine::reclaim("8M");
    }
    let gone = is_mostly_gone(&memory)?;
    memory.verify(FIRST).map(|()| gone)
}

fn locked(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.apply(libc::SYS_mlock, memory.pages(), &[])?;
    machine::reclaim("1M");
    let stayed = !is_mostly_gone(&memory)?;
    memory.apply(libc::SYS_munlock, memory.part(), &[])?;
    memory.advise_pages(libc::MADV_COLD, memory.part())?;
    // These folios are mlocked from the moment that they are allocated.
    let fresh = Memory::empty(kind)?;
    fresh.apply(libc::SYS_mlock, 0..16, &[])?;
    memory.verify(FIRST).map(|()| stayed)
}

/// Reclaim unmaps these folios, fails to freeze them, and has to put them back.
fn referenced(kind: Kind) -> Result<bool> {
    let (memory, (_from, to)) = (Memory::new(kind)?, sys::pipe()?);
    let before = memory.pfns()?;
    memory.vmsplice(&to, memory.pages())?;
    push_out(&memory)?;
    memory.verify(FIRST)?;
    Ok(!memory.has_moved(&before)?)
}

fn walk(kind: Kind) -> Result<bool> {
    let (memory, bitmap) = (
        Memory::new(kind)?,
        File::options().read(true).write(true).open(IDLE)?,
    );
    machine::drain_batches();
    let (pfn, mut word) = (memory.pfns()?[0], [0xff; 8]);
    bitmap.write_all_at(&word, pfn / 64 * 8)?;
    bitmap.read_exact_at(&mut word, pfn / 64 * 8)?;
    machine::set("/proc/self/clear_refs", 1)?;
    fs::read("/proc/self/smaps_rollup")?;
    memory
        .verify(FIRST)
        .map(|()| u64::from_ne_bytes(word) >> (pfn % 64) & 1 == 1)
}
