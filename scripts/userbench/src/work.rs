// SPDX-License-Identifier: GPL-2.0

//! The benchmarks. Each checks what it reads.

use crate::{
    sys::{self, Mapping},
    workers::{self, Plan, Step},
};
use std::{
    fs::{self, File},
    io::{Error, Result, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process,
    time::Instant,
};

/// The number of reads between two reads of the clock.
const READS: u64 = 256;
/// What one worker maps at a time.
const CHUNK: usize = 8 << 20;
const SPARSE_BYTES: u64 = 1 << 40;
const SPARSE_READ: usize = 256 << 10;
const FILLER: u8 = 0x5a;

fn ensure(right: bool, otherwise: &str) -> Result<()> {
    right.then_some(()).ok_or_else(|| Error::other(otherwise))
}

fn whole(ops: usize) -> Result<Step> {
    Ok(Step {
        ops: ops as u64,
        timed: None,
    })
}

/// A new file, which is removed again.
struct Scratch(PathBuf, File);

impl Scratch {
    fn new(directory: &Path, bytes: usize) -> Result<Self> {
        let path = directory.join(format!("userbench-{}", process::id()));
        let file = File::create_new(&path)?;
        let mut this = Self(path, file);
        this.1.write_all(&vec![FILLER; bytes])?;
        Ok(this)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// The benchmark published with the locked bit: 64 bytes at offset 0 of one file.
fn pread(directory: &Path, plan: &Plan) -> Result<String> {
    let scratch = Scratch::new(directory, sys::page_size())?;
    workers::run(plan, |_| {
        // Each worker opens the file itself, or threads would contend for the refcount of one
        // `struct file`.
        let file = File::open(&scratch.0)?;
        Ok(move || {
            let mut bytes = [0; 64];
            (0..READS).try_for_each(|_| file.read_exact_at(&mut bytes, 0))?;
            ensure(bytes == [FILLER; 64], "read the wrong bytes")?;
            whole(READS as usize)
        })
    })
}

/// Each worker maps its own chunk of one cached file, touches every page and unmaps it.
fn fault(directory: &Path, plan: &Plan) -> Result<String> {
    let (page, chunks) = (sys::page_size(), plan.cpus.len().min(32));
    let scratch = Scratch::new(directory, CHUNK * chunks)?;
    workers::run(plan, |id| {
        let file = File::open(&scratch.0)?;
        Ok(move || {
            let mapping = Mapping::file(&file, id % chunks * CHUNK, CHUNK)?;
            let mut offsets = (0..CHUNK).step_by(page);
            let right = offsets.all(|offset| mapping.read(offset) == FILLER);
            ensure(right, "mapped the wrong page")?;
            whole(CHUNK / page)
        })
    })
}

/// Times only the unmapping, in which every page has its last put.
fn munmap(plan: &Plan) -> Result<String> {
    let ops = (CHUNK / sys::page_size()) as u64;
    workers::run(plan, |_| {
        Ok(move || {
            let mapping = Mapping::populated(CHUNK)?;
            let start = Instant::now();
            drop(mapping);
            let timed = Some(start.elapsed());
            Ok(Step { ops, timed })
        })
    })
}

fn reclaimed_pages() -> Result<u64> {
    let vmstat = fs::read_to_string("/proc/vmstat")?;
    let count = vmstat.lines().find_map(|l| l.strip_prefix("pgsteal_file "));
    crate::number(count.ok_or_else(|| Error::other("/proc/vmstat has no pgsteal_file"))?)
}

/// Returns a step that reads the next part of a sparse file each time it is called.
fn sparse_reader(path: &Path, mut offset: u64) -> Result<impl FnMut() -> Result<Step>> {
    let (file, page) = (File::open(path)?, sys::page_size());
    let mut bytes = vec![FILLER; SPARSE_READ];
    Ok(move || {
        file.read_exact_at(&mut bytes, offset)?;
        offset += SPARSE_READ as u64;
        ensure(
            bytes.iter().step_by(page).all(|&b| b == 0),
            "a hole has data",
        )?;
        whole(SPARSE_READ / page)
    })
}

/// Reads a sparse file far larger than memory, so that each page read needs one reclaimed.
fn reclaim(directory: &Path, plan: &Plan) -> Result<String> {
    // The file is not removed, so that the next run finds memory already full.
    let path = directory.join(format!("sparse-{}", process::id()));
    File::create_new(&path)?.set_len(SPARSE_BYTES)?;
    let share = SPARSE_BYTES / (plan.cpus.len() as u64 + 1).next_power_of_two();

    // Fill memory first.
    let (idle, mut fill) = (reclaimed_pages()?, sparse_reader(&path, 0)?);
    let mut filled = 0;
    while reclaimed_pages()? == idle {
        (0..16).try_for_each(|_| fill().map(drop))?;
        filled += 16 * SPARSE_READ as u64;
        ensure(filled < share, "reading holes caused no reclaim")?;
    }

    let before = reclaimed_pages()?;
    let fields = workers::run(plan, |id| sparse_reader(&path, (id as u64 + 1) * share))?;
    let reclaimed = reclaimed_pages()? - before;
    Ok(format!(
        r#"{fields},"counters":{{"reclaimed":{reclaimed}}}"#
    ))
}

pub fn run(name: &str, directory: &Path, plan: &Plan) -> Result<String> {
    let fields = match name {
        "pread" => pread(directory, plan),
        "fault" => fault(directory, plan),
        "munmap" => munmap(plan),
        "reclaim" => reclaim(directory, plan),
        _ => Err(Error::other(format!("there is no benchmark '{name}'"))),
    }?;
    Ok(format!("{{{fields}}}"))
}
