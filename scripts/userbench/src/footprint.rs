// SPDX-License-Identifier: GPL-2.0

//! Measures the memory that a storm takes from the page allocator, without relying on the module's
//! own accounting.

use crate::{number, sys};
use std::{
    fs,
    io::{Error, Result},
    path::Path,
    sync::mpsc::{channel, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

const PERIOD: Duration = Duration::from_millis(100);

/// Unlike `MemFree`, this includes the per-CPU lists, which hold megabytes.
fn free_pages() -> Result<u64> {
    fs::write("/proc/sys/vm/stat_refresh", "1")?;
    let zones = fs::read_to_string("/proc/zoneinfo")?;
    let counts = zones.lines().filter_map(|line| {
        let line = line.trim_start();
        line.strip_prefix("pages free")
            .or(line.strip_prefix("count:"))
    });
    counts.map(|count| number::<u64>(count.trim())).sum()
}

/// Writes `text` to `file`, and meanwhile watches how far free memory falls.
pub fn measure(file: &Path, text: &str) -> Result<String> {
    thread::scope(|scope| {
        let ((ready, watching), (running, ended)) = (channel(), channel::<()>());
        let watcher = scope.spawn(move || -> Result<Option<u64>> {
            // The first reading faults in the memory that a reading needs.
            let before = free_pages().and_then(|_| free_pages())?;
            let mut peak = None;
            ready.send(()).map_err(Error::other)?;
            while ended.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                peak = peak.max(Some(before.saturating_sub(free_pages()?)));
            }
            Ok(peak.map(|pages| pages * sys::page_size() as u64))
        });
        // If the watcher has failed, joining it says why.
        let _ = watching.recv();
        let start = Instant::now();
        let written = fs::write(file, text);
        let wall = start.elapsed().as_nanos();
        drop(running);
        let peak = watcher
            .join()
            .map_err(|_| Error::other("a thread died"))??;
        // A run shorter than the period was never looked at.
        let peak = peak.map_or("null".into(), |bytes| bytes.to_string());
        written.map(|()| format!(r#"{{"wall_ns":{wall},"peak_bytes":{peak}}}"#))
    })
}
