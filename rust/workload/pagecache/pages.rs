// SPDX-License-Identifier: GPL-2.0

//! A file whose every page names its index and generation, and the books of what each should hold.

use super::orphans::Orphans;
use crate::{
    checker::{Finding, Kind},
    engine::Worker,
    plan::{choices, keys, refuse, Keys, Plan, Refusal},
    sys::{cpu, pagecache::PageFile},
    util::display,
};
use core::ops::Range;
use kernel::{
    new_mutex,
    page::PAGE_SIZE,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full, Relaxed, Release},
        Mutex,
    },
};

choices! {
    Fs {
        Tmpfs "tmpfs",
        Ramfs "ramfs",
        /// Whatever the writer's directory is on. Its pages may be reclaimed at any time.
        Cwd "cwd",
    }
}

keys! {
    struct FileKeys {
        fs: Fs = Fs::Tmpfs, Choice(Fs::NAMES), "the file system; cwd is the current directory";
        pages: usize = 4096, Number(1, 1 << 24), "the file's size in pages";
    }
}

/// The keys of a workload on [`Pages`].
pub(in crate::workload) const FILE_KEYS: Keys = FileKeys::KEYS.and_settings(&["node"]);

/// The start of a page that holds data. Never 0, which is what a hole reads as.
#[inline(always)]
pub(crate) fn stamp(page: usize, generation: u32) -> u64 {
    ((page as u64 + 1) << 32) | u64::from(generation)
}

/// The generations that a page may have had during one call. Even ones are holes.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    /// The last change to end before the call.
    pub(crate) from: u32,
    /// The last to begin before it returned.
    pub(crate) to: u32,
}

impl Span {
    fn always_had_data(self) -> bool {
        self.from == self.to && self.from % 2 == 1
    }

    /// Judges a lookup that found nothing, on a file system that cannot drop data.
    pub(crate) fn judge_miss(self) -> Option<Finding> {
        let detail = "a lookup missed a page that was there throughout";
        self.always_had_data()
            .then(|| Finding::new(Kind::WrongFolio, detail))
    }

    pub(crate) fn judge_content(self, page: usize, found: u64) -> Option<Finding> {
        let expected = stamp(page, self.from);
        let (kind, detail) = if (found & !expected) >> 32 != 0 {
            (
                Kind::WrongFolio,
                "the data belongs to another page of the file",
            )
        } else if self.from != self.to {
            // A read that races with a write or a zeroing may see some bytes of each.
            return None;
        } else if found == if self.always_had_data() { expected } else { 0 } {
            return None;
        } else {
            (
                Kind::StalePayload,
                "the data is not what was last written to the page",
            )
        };
        Some(Finding::new(kind, detail).expected(expected, found))
    }
}

struct Generations {
    begun: Atomic<u32>,
    ended: Atomic<u32>,
}

/// One thread changes the file, and any may read it.
pub(in crate::workload) struct Pages {
    pub(in crate::workload) file: PageFile,
    pub(in crate::workload) fs: Fs,
    generations: KVVec<Generations>,
    orphans: Pin<KBox<Mutex<Orphans>>>,
    /// The file could not be emptied at the end.
    unbalanced: Atomic<u32>,
}

impl Pages {
    /// Every page starts with data, in generation 1. `large` asks tmpfs for large folios.
    pub(in crate::workload) fn new(plan: &Plan, large: bool) -> Result<Self, Refusal> {
        let FileKeys { fs, pages: count } = FileKeys::of(&plan.params);
        plan.afford(Self::bytes(count))?;
        let file = match fs {
            Fs::Tmpfs => {
                let huge = large && cfg!(CONFIG_TRANSPARENT_HUGEPAGE);
                let node = plan.node.filter(|_| cfg!(CONFIG_NUMA));
                let options = display(|f| {
                    // Without swap a page that has data cannot leave, so a miss is wrong.
                    f.write_str(if huge { "noswap,huge=always" } else { "noswap" })?;
                    node.map_or(Ok(()), |node| write!(f, ",mpol=bind:{node}"))
                });
                PageFile::on_new_mount(c"tmpfs", options)
            }
            _ if plan.node.is_some() => {
                refuse!("'node': only fs=tmpfs can place its folios on a node")
            }
            Fs::Ramfs => PageFile::on_new_mount(c"ramfs", ""),
            Fs::Cwd => PageFile::in_cwd(),
        };
        let cannot = |errno| {
            Refusal::new(
                errno,
                format_args!("'fs': cannot create the file (errno {})", -errno.to_errno()),
            )
        };
        let orphans = Orphans::new(count)?;
        let mut pages = Self {
            file: file.map_err(cannot)?,
            fs,
            generations: KVVec::with_capacity(count, GFP_KERNEL)?,
            orphans: KBox::pin_init(new_mutex!(orphans), GFP_KERNEL)?,
            unbalanced: Atomic::new(0),
        };
        pages.file.truncate(count).map_err(cannot)?;
        for page in 0..count {
            if current!().signal_pending() {
                return Err(EINTR.into());
            }
            let (begun, ended) = (Atomic::new(0), Atomic::new(0));
            pages
                .generations
                .push(Generations { begun, ended }, GFP_KERNEL)?;
            pages.write(page).map_err(cannot)?;
            cpu::cond_resched();
        }
        Ok(pages)
    }

    fn bytes(count: usize) -> u64 {
        (count * (PAGE_SIZE + size_of::<Generations>()) + Orphans::bytes(count)) as u64
    }

    pub(in crate::workload) fn memory_bytes(&self) -> u64 {
        Self::bytes(self.count())
    }

    pub(in crate::workload) fn count(&self) -> usize {
        self.generations.len()
    }

    /// Call before a lookup, and give the result to [`Self::span`] after it.
    pub(super) fn before(&self, page: usize) -> u32 {
        self.generations[page].ended.load(Acquire)
    }

    pub(super) fn span(&self, page: usize, from: u32) -> Span {
        // Pairs with the exchange in `change`: whoever saw the change sees that it began.
        cpu::read_barrier();
        let to = self.generations[page].begun.load(Relaxed);
        Span { from, to }
    }

    /// Takes `pages` to their next generation with data, or without. If `work` fails they stay
    /// changing, since it may have done part.
    fn change(&self, pages: Range<usize>, data: bool, work: impl FnOnce() -> Result) -> Result {
        for page in &self.generations[pages.clone()] {
            let last = page.begun.load(Relaxed);
            let step = if (last % 2 == 1) == data { 2 } else { 1 };
            page.begun.xchg(last.wrapping_add(step), Full);
        }
        work()?;
        for page in &self.generations[pages] {
            page.ended.store(page.begun.load(Relaxed), Release);
        }
        Ok(())
    }

    pub(super) fn write(&self, page: usize) -> Result {
        self.change(page..page + 1, true, || {
            let generation = self.generations[page].begun.load(Relaxed);
            self.file
                .write(page, &stamp(page, generation).to_ne_bytes())
        })
    }

    fn remove(&self, pages: Range<usize>, work: impl FnOnce() -> Result) -> Result {
        let watched = pages.clone();
        self.orphans
            .lock()
            .watch(&self.file, watched, || self.change(pages, false, work))
    }

    pub(super) fn punch(&self, pages: Range<usize>) -> Result {
        self.remove(pages.clone(), || self.file.punch(pages.start, pages.len()))
    }

    /// Cuts the file at `page`, and grows it back as a hole.
    pub(super) fn truncate(&self, page: usize) -> Result {
        self.remove(page..self.count(), || {
            self.file.truncate(page)?;
            self.file.truncate(self.count())
        })
    }

    /// Empties the file, and reports every folio that has left it and is not freed.
    pub(in crate::workload) fn settle(&self, controller: &Worker<'_>) {
        const PATIENCE_MS: u64 = 2000;

        let mut orphans = self.orphans.lock();
        let emptied = orphans.watch(&self.file, 0..self.count(), || self.file.truncate(0));
        self.unbalanced.store(emptied.is_err().into(), Relaxed);
        orphans
            .leaks(PATIENCE_MS)
            .for_each(|leak| controller.report(leak));
    }

    /// Returns a reason if [`Self::settle`] could not look for leaks.
    pub(in crate::workload) fn missing_balance(&self) -> Option<&'static str> {
        (self.unbalanced.load(Relaxed) != 0).then_some("the file could not be emptied at the end")
    }
}
