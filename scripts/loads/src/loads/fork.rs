// SPDX-License-Identifier: GPL-2.0

//! Fork, and copy on write.

use super::{in_child, step, Step};
use crate::{
    machine,
    mapping::expect,
    memory::{Kind, Kind::*, Memory, ANON, FIRST},
};
use std::io::Result;

const FILES: &[Kind] = &[Tmpfs, HugeTmpfs, Ext2, Ext4];

pub const STEPS: &[Step] = &[
    step("copy on write after a fork", ANON, copy),
    step("reuse on write once the child has gone", ANON, reuse),
    step("copy on write in a private mapping", FILES, copy_from_file),
    step("replace the zero page on write", &[Anon, Thp], zero_page),
    step("move page tables", &[Anon, Thp, Tmpfs, Ext4], remap),
];

pub fn copy(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let before = memory.pfns()?;
    let copied = in_child(|| {
        memory.verify(FIRST)?;
        memory.fill(2);
        memory.verify(2)?;
        memory.has_moved(&before)
    })?;
    memory.verify(FIRST).map(|()| copied)
}

/// Reuse depends on an exact count, so a wrong one makes every write copy.
pub fn reuse(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    in_child(|| memory.verify(FIRST).map(|()| true))?;
    machine::drain_batches();
    let before = memory.pfns()?;
    memory.fill(2);
    memory.verify(2)?;
    Ok(!memory.has_moved(&before)?)
}

pub fn copy_from_file(kind: Kind) -> Result<bool> {
    let shared = Memory::new(kind)?;
    let private = shared.alias(libc::MAP_PRIVATE)?;
    // Half of the pages are mapped before the write, and the others by it.
    private.verify_pages(FIRST, 0..private.pages().len() / 2)?;
    private.fill(2);
    in_child(|| private.verify(2).and(shared.verify(FIRST)).map(|()| true))?;
    shared.verify(FIRST)?;
    private.has_moved(&shared.pfns()?)
}

fn zero_page(kind: Kind) -> Result<bool> {
    let memory = Memory::empty(kind)?;
    let all_zero = || {
        memory
            .pages()
            .try_for_each(|it| expect(it, memory.read(it), 0))
    };
    all_zero()?;
    let before = memory.pfns()?;
    in_child(|| all_zero().map(|()| true))?;
    memory.fill(2);
    memory.verify(2)?;
    memory.has_moved(&before)
}

fn remap(kind: Kind) -> Result<bool> {
    let mut memory = Memory::new(kind)?;
    let before = memory.pfns()?;
    memory.remap()?;
    memory.verify(FIRST)?;
    Ok(!memory.has_moved(&before)?)
}
