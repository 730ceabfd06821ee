// SPDX-License-Identifier: GPL-2.0

//! The loads for the page cache of tmpfs and of disks.

use super::{step, Step};
use crate::{
    machine,
    mapping::{expect, stamp, Mapping, HUGE, PAGE},
    memory::{self, Kind, Kind::*, Memory, Scratch, FIRST, SHMEM},
    sys,
};
use std::{
    fs::{self, File},
    io::{Read, Result},
    os::unix::fs::{symlink, FileExt, OpenOptionsExt},
};

const FILE_SYSTEMS: &[Kind] = &[Ext2, Ext4];

pub const TMPFS: &[Step] = &[
    step("read what was written", SHMEM, write_and_read),
    step("splice", SHMEM, splice),
    step("punch a hole", SHMEM, punch),
    step("truncate", SHMEM, truncate),
    step("allocate and seek", SHMEM, allocate),
    step("store names and links", &[Tmpfs], names),
];

pub const DISK: &[Step] = &[
    step("read what was written", memory::DISK, write_and_read),
    step("evict, and read ahead", memory::DISK, evict),
    step(
        "write back what a mapping has changed",
        memory::DISK,
        write_back,
    ),
    step("invalidate for direct I/O", memory::DISK, invalidate),
    step("splice", memory::DISK, splice),
    step("punch a hole", &[Ext4], punch),
    step("truncate", FILE_SYSTEMS, truncate),
    step("store names and links", FILE_SYSTEMS, names),
];

fn write_and_read(kind: Kind) -> Result<bool> {
    let (memory, source) = (Memory::new(kind)?, Mapping::private(kind.size())?);
    memory.verify_file(FIRST)?;
    // This makes fault-around meet some pages that are mapped already.
    for page in [3, 9, 10] {
        memory.advise_pages(libc::MADV_DONTNEED, page..page + 1)?;
    }
    memory.verify(FIRST)?;
    source.fill(2);
    // The pieces start and end inside pages.
    let third = source.length / 3 / 8 * 8;
    for bytes in [0..third, third..source.length] {
        source.transfer(
            libc::SYS_pwrite64,
            memory.file()?,
            bytes.clone(),
            bytes.start,
        )?;
    }
    memory.verify(2).and(memory.verify_file(2)).map(|()| true)
}

/// Leaves the file's data only on the disk. Returns whether that worked.
fn drop_cache(memory: &Memory) -> Result<bool> {
    memory.advise(libc::MADV_DONTNEED)?;
    memory.sync()?;
    sys::fadvise(memory.file()?, libc::POSIX_FADV_DONTNEED)?;
    Ok(2 * memory.resident()? < memory.pages().len())
}

fn evict(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let evicted = drop_cache(&memory)?;
    memory.verify_file(FIRST)?;
    for advice in [
        libc::MADV_NORMAL,
        libc::MADV_RANDOM,
        libc::MADV_SEQUENTIAL,
        libc::MADV_WILLNEED,
    ] {
        drop_cache(&memory)?;
        memory.advise(advice)?;
        memory.verify_pages(FIRST, memory.pages().step_by(3))?;
    }
    Ok(evicted)
}

fn write_back(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.apply(libc::SYS_msync, memory.pages(), &[libc::MS_SYNC as usize])?;
    memory.fill(2);
    let evicted = drop_cache(&memory)?;
    memory.fill(3);
    drop_cache(&memory)?;
    memory.verify_file(3).map(|()| evicted)
}

fn invalidate(kind: Kind) -> Result<bool> {
    let (memory, source) = (Memory::new(kind)?, Mapping::private(kind.size())?);
    let direct = File::options()
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(memory.path())?;
    source.fill(2);
    source.transfer(libc::SYS_pwrite64, &direct, 0..source.length, 0)?;
    // Direct I/O may leave a busy folio in the cache, so the old data is not wrong.
    Ok(memory.pages().all(|it| memory.read(it) == stamp(2, it)))
}

fn splice(kind: Kind) -> Result<bool> {
    const PAGES: usize = 24;

    let (memory, (mut from, to)) = (Memory::new(kind)?, sys::pipe()?);
    let spliced = sys::splice(memory.file()?, &to, PAGES * PAGE)?;
    let mut page = [0; PAGE];
    for number in 0..spliced / PAGE {
        from.read_exact(&mut page)?;
        let word = u64::from_ne_bytes(page[..8].try_into().unwrap_or_default());
        expect(number, word, stamp(FIRST, number))?;
    }
    Ok(spliced == PAGES * PAGE)
}

fn punch(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    sys::punch(memory.file()?, 4 * PAGE + 1000, 40 * PAGE)?;
    (5..45).try_for_each(|it| expect(it, memory.read(it), 0))?;
    memory
        .verify_pages(FIRST, (0..5).chain(45..memory.pages().end))
        .map(|()| true)
}

fn truncate(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let file = memory.file()?;
    file.set_len(37 * PAGE as u64 + 1000)?;
    // The read and the splice reach the end of the file in the middle of a page.
    file.read_at(&mut [0; 8], 37 * PAGE as u64 + 1000)?;
    let (_from, to) = sys::pipe()?;
    sys::splice(file, &to, memory.length)?;
    file.set_len(memory.length as u64)?;
    file.write_all_at(&[1], 2 * memory.length as u64)?;
    memory.verify_pages(FIRST, 0..38)?;
    (38..memory.pages().end)
        .try_for_each(|it| expect(it, memory.read(it), 0))
        .map(|()| true)
}

fn allocate(kind: Kind) -> Result<bool> {
    let scratch = Scratch::new(kind)?;
    let file = &scratch.file;
    sys::on_file(libc::SYS_fallocate, file, &[0, 0, kind.size()])?;
    file.write_all_at(&[1], HUGE as u64)?;
    let mut zeroes = vec![1; 3 * PAGE];
    file.read_exact_at(&mut zeroes, 0)?;
    expect(0, zeroes.iter().map(|&it| u64::from(it)).sum(), 0)?;
    let data = sys::on_file(
        libc::SYS_lseek,
        file,
        &[kind.size(), libc::SEEK_DATA as usize],
    )?;
    sys::on_file(libc::SYS_lseek, file, &[0, libc::SEEK_HOLE as usize])?;
    Ok(data == HUGE)
}

/// Exercises directories and long symbolic links, which are kept in folios too.
fn names(kind: Kind) -> Result<bool> {
    let (folder, target) = (format!("{}/folder", kind.home()), "x".repeat(300));
    fs::create_dir_all(format!("{folder}/inner"))?;
    for number in 0..8 {
        symlink(&target, format!("{folder}/{number}"))?;
    }
    fs::rename(format!("{folder}/0"), format!("{folder}/1"))?;
    fs::rename(format!("{folder}/inner"), format!("{folder}-moved"))?;
    let is_kept = fs::read_link(format!("{folder}/1"))?.as_os_str() == &*target;
    let is_missed = fs::metadata(format!("{folder}/2")).is_err();
    let names = fs::read_dir(&folder)?.count();
    machine::remove_files();
    Ok(is_kept && is_missed && names == 7)
}
