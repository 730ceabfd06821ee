// SPDX-License-Identifier: GPL-2.0

//! Migration, as system calls, compaction and memory hotplug ask for it.

use super::{in_child, step, Step};
use crate::{
    machine,
    mapping::{Mapping, HUGE, PAGE},
    memory::{Kind, Kind::*, Memory, ALL, FIRST},
    sys,
};
use std::{fs, io::Result};

pub const TWO_NODES: &[&str] = &["/sys/devices/system/node/node1"];
const BLOCKS: &str = "/sys/devices/system/memory";
const MPOL_MF_MOVE_ALL: usize = 4;

pub const STEPS: &[Step] = &[
    step("migrate", ALL, migrate).needing(TWO_NODES),
    step("migrate what a child shares", &[Anon, Thp, Hugetlb], shared).needing(TWO_NODES),
    step("migrate in the swap cache", &[Anon], swap_cache).needing(TWO_NODES),
    step("migrate for mbind()", &[Anon, Thp, Ext2, Hugetlb], bind).needing(TWO_NODES),
    step(
        "refuse to migrate a page in a pipe",
        &[Anon, Thp, Tmpfs, Ext2, Hugetlb],
        busy,
    )
    .needing(TWO_NODES),
];
pub const COMPACTION: &[Step] = &[step("compact", &[Anon], compact)];
pub const HOTPLUG: &[Step] = &[step("take memory offline", &[Thp], offline).needing(&[BLOCKS])];

/// Moves the pages to `nodes`, if any are given. Returns each page's node, or its error.
fn move_pages(memory: &Mapping, pages: usize, nodes: Option<&[i32]>) -> Result<Vec<i32>> {
    let addresses: Vec<_> = (0..pages).map(|it| memory.at(it)).collect();
    let (mut status, nodes) = (
        vec![0; pages],
        nodes.map_or(0, |it| it[..pages].as_ptr() as usize),
    );
    let (addresses, to) = (addresses.as_ptr() as usize, status.as_mut_ptr() as usize);
    // SAFETY: Each array has an entry for each page.
    unsafe {
        sys::call(
            libc::SYS_move_pages,
            &[0, pages, addresses, nodes, to, MPOL_MF_MOVE_ALL],
        )
    }?;
    Ok(status)
}

fn other_node(memory: &Mapping) -> Result<i32> {
    Ok(i32::from(move_pages(memory, 1, None)?[0] == 0))
}

/// Sends each page to the node that it is not on. Returns whether most of them moved.
pub fn migrate_to_other_node(memory: &Mapping) -> Result<bool> {
    let before = memory.pfns()?;
    // One page stands for a whole huge folio.
    let pages = before.len().min(HUGE / 4 / PAGE);
    let nodes = move_pages(memory, pages, None)?;
    let others: Vec<_> = nodes.iter().map(|&it| i32::from(it == 0)).collect();
    move_pages(memory, pages, Some(&others))?;
    memory.has_moved(&before)
}

fn migrate(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let dirty = migrate_to_other_node(&memory)?;
    memory.verify(FIRST)?;
    memory.sync()?;
    let clean = migrate_to_other_node(&memory)?;
    memory.verify(FIRST).map(|()| dirty && clean)
}

fn shared(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let moved =
        in_child(|| Ok(migrate_to_other_node(&memory)? && memory.verify(FIRST).map(|()| true)?))?;
    memory.verify(FIRST).map(|()| moved)
}

fn swap_cache(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    super::reclaim::push_out(&memory)?;
    memory.verify(FIRST)?;
    let moved = migrate_to_other_node(&memory)?;
    memory.verify(FIRST).map(|()| moved)
}

fn bind(kind: Kind) -> Result<bool> {
    const MPOL_BIND: usize = 2;

    let memory = Memory::new(kind)?;
    let (before, mask) = (memory.pfns()?, 1_usize << other_node(&memory)?);
    let arguments = [MPOL_BIND, &raw const mask as usize, 64, MPOL_MF_MOVE_ALL];
    memory.apply(libc::SYS_mbind, memory.pages(), &arguments)?;
    memory.verify(FIRST)?;
    memory.has_moved(&before)
}

fn busy(kind: Kind) -> Result<bool> {
    let (memory, (_from, to)) = (Memory::new(kind)?, sys::pipe()?);
    let before = memory.pfns()?[0];
    memory.vmsplice(&to, 0..1)?;
    move_pages(&memory, 1, Some(&[other_node(&memory)?]))?;
    memory.verify(FIRST)?;
    Ok(memory.pfns()?[0] == before)
}

/// Returns memory of several kinds, for compaction and hotplug, which move whatever they find.
fn assortment() -> Result<Vec<Memory>> {
    let kinds = [Anon, Mthp, Tmpfs, Ext2, Ext4].into_iter();
    kinds
        .filter(|it| it.is_available())
        .map(Memory::new)
        .collect()
}

fn compact(_: Kind) -> Result<bool> {
    const LISTS: &str = "/proc/sys/vm/percpu_pagelist_high_fraction";

    // Compaction cannot fill holes that are on the per-CPU lists, so those are kept short.
    machine::set(LISTS, 1_000_000)?;
    let (sparse, others) = (Mapping::private(2 * HUGE)?, assortment()?);
    sparse.fill(FIRST);
    for page in sparse.pages().step_by(8) {
        sparse.advise_pages(libc::MADV_DONTNEED, page + 1..page + 8)?;
    }
    let moved = machine::vmstat_increase("pgmigrate_success", || {
        machine::set("/proc/sys/vm/compact_memory", 1)
    });
    machine::set(LISTS, 0)?;
    sparse.verify_pages(FIRST, sparse.pages().step_by(8))?;
    others.iter().try_for_each(|it| it.verify(FIRST))?;
    Ok(moved? >= 32)
}

/// Returns the sysfs directory of the first page's memory block, if that block can go offline.
///
/// The block must be in the movable zone, which `movablecore=` creates. It must not be the last
/// block of its node, which has reserved pages.
fn removable_block(memory: &Mapping) -> Result<Option<String>> {
    let size = fs::read_to_string(format!("{BLOCKS}/block_size_bytes"))?;
    let pages = u64::from_str_radix(size.trim(), 16).map_or(1, |it| it / PAGE as u64);
    let number = memory.pfns_of(0..1)?[0] / pages;
    let blocks = [number, number + 1].map(|it| format!("{BLOCKS}/memory{it}"));
    let zones = |block| fs::read_to_string(format!("{block}/valid_zones"));
    let are_movable = blocks
        .iter()
        .all(|it| zones(it).is_ok_and(|it| it.trim() == "Movable"));
    Ok(blocks.into_iter().next().filter(|_| are_movable))
}

fn offline(kind: Kind) -> Result<bool> {
    const MOST_FILLERS: usize = 200;
    const PATIENCE_SECONDS: u32 = 10;

    // A process cannot choose where its folios go, so allocate until one lands in such a block.
    let mut fillers = Vec::new();
    while fillers.len() < MOST_FILLERS {
        let memory = Memory::new(kind)?;
        let Some(block) = removable_block(&memory)? else {
            fillers.push(memory);
            continue;
        };
        let (others, before) = (assortment()?, memory.pfns()?);
        drop(fillers);
        // The kernel never gives up on a folio that it cannot move.
        sys::alarm(PATIENCE_SECONDS);
        machine::set(&format!("{block}/state"), "offline")?;
        sys::alarm(0);
        // An injected fault must not leave the guest short of memory.
        while machine::set(&format!("{block}/state"), "online_movable").is_err() {}
        others.iter().try_for_each(|it| it.verify(FIRST))?;
        return memory.verify(FIRST).and(memory.has_moved(&before));
    }
    Ok(false)
}
