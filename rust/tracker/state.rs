// SPDX-License-Identifier: GPL-2.0

//! The state that the probes, the tracker's thread and the debugfs files share.

use super::{
    cpus::{Cpu, SiteCounts, Tally},
    findings::Findings,
    records::Records,
    schedule::Schedule,
    stacks::Stacks,
};
use crate::{
    checker::track::{Record, Site, Sites},
    sys::{
        cpu,
        hotplug::Observer,
        irq::{without_irqs, IrqsOff, Word},
        memory,
        page::Page,
    },
};
use core::{
    ops::Range,
    sync::atomic::{compiler_fence, Ordering},
};
use kernel::{cpu::nr_cpu_ids, page::PAGE_SIZE, prelude::*};

/// The stacks and their per-CPU counters may take 1/160 of memory. The records take another 3.1%.
const SITES_SHARE: usize = 160;
const FEWEST_SITES: usize = 1024;

// The values of `Cpu::busy`.
const OUTSIDE: u32 = 0;
const INSIDE: u32 = 1;
const INSIDE_NMI: u32 = 2;

pub(super) struct State {
    pub(super) records: Records,
    pub(super) sites: Stacks,
    pub(super) cpus: KVVec<Cpu>,
    pub(super) findings: Findings,
    pub(super) schedule: Schedule,
    /// Not 0 once every probe is attached. Before that, the tracker could miss the start or the end
    /// of a life.
    pub(super) listening: Word,
    /// Not 0 during a storm or a replay, either of which changes counts without firing a
    /// tracepoint.
    pub(super) storming: Word,
    pub(super) began_ns: u64,
}

/// Proof that this CPU is running the tracker's code, with interrupts off.
pub(super) struct Inside<'a> {
    pub(super) irqs: &'a IrqsOff,
    pub(super) cpu: &'a Cpu,
}

fn site_bytes() -> usize {
    Stacks::ENTRY_BYTES + nr_cpu_ids() as usize * size_of::<SiteCounts>()
}

impl State {
    pub(super) fn new() -> Result<Self> {
        let room = memory::total_pages() / SITES_SHARE * PAGE_SIZE / site_bytes();
        let sites = 1 << room.clamp(FEWEST_SITES, Stacks::MOST).ilog2();
        let mut cpus = KVVec::with_capacity(nr_cpu_ids() as usize, GFP_KERNEL)?;
        for _ in 0..nr_cpu_ids() {
            cpus.push(Cpu::new(sites)?, GFP_KERNEL)?;
        }
        Ok(Self {
            records: Records::new()?,
            sites: Stacks::new(sites)?,
            cpus,
            findings: Findings::new()?,
            schedule: Schedule::new(),
            listening: Word::default(),
            storming: Word::default(),
            began_ns: cpu::now_ns(),
        })
    }

    /// Runs `work` with interrupts off. Does nothing if this CPU is already running the tracker's
    /// code.
    #[inline(always)]
    pub(super) fn enter<T>(&self, work: impl FnOnce(&Inside<'_>) -> Option<T>) -> Option<T> {
        without_irqs(|irqs| {
            let cpu = self.cpus.get(irqs.cpu() as usize)?;
            if cpu.busy.get() != OUTSIDE {
                if irqs.in_nmi() && cpu.busy.get() == INSIDE {
                    cpu.count(Tally::Dropped);
                }
                return None;
            }
            cpu.busy
                .set(if irqs.in_nmi() { INSIDE_NMI } else { INSIDE });
            // An NMI must see the flag before this CPU takes a lock, and until it has dropped it.
            compiler_fence(Ordering::SeqCst);
            let result = work(&Inside { irqs, cpu });
            compiler_fence(Ordering::SeqCst);
            cpu.busy.set(OUTSIDE);
            result
        })
    }

    /// Runs `work` on the page's locked record. Does nothing unless the page is online and has a
    /// record.
    pub(super) fn with_record<T>(
        &self,
        inside: &Inside<'_>,
        pfn: usize,
        work: impl FnOnce(Page, &mut Record) -> Option<T>,
    ) -> Option<T> {
        let page = Page::at(pfn)?;
        let lock = self.records.get(pfn)?;
        lock.with(inside.irqs, |record| work(page, record))
    }

    /// Calls `visit` for every page, with interrupts off. May sleep.
    pub(super) fn walk(&self, mut visit: impl FnMut(Page, &mut Record)) {
        for run in self.records.runs() {
            self.enter(|inside| {
                for pfn in run {
                    self.with_record(inside, pfn, |page, record| {
                        visit(page, record);
                        Some(())
                    });
                }
                Some(())
            });
            cpu::cond_resched();
        }
    }

    pub(super) fn tally(&self, tally: Tally) -> u64 {
        self.cpus.iter().map(|cpu| cpu.tally(tally)).sum()
    }

    pub(super) fn bytes(&self) -> usize {
        let cpus = self.cpus.len() * Cpu::FIXED_BYTES;
        self.records.bytes() + self.sites.capacity() * site_bytes() + cpus
    }
}

impl Sites for State {
    fn clean_frees(&self, site: Site) -> u32 {
        let counts = self.cpus.iter().map(|cpu| cpu.clean_frees(site));
        counts.fold(0, u32::saturating_add)
    }

    fn are_related(&self, one: Site, other: Site) -> bool {
        self.sites.are_related(one, other)
    }
}

/// An event reads only its own CPU's counters, to avoid cache lines that other CPUs write.
impl Sites for (&State, &Cpu) {
    fn clean_frees(&self, site: Site) -> u32 {
        self.1.clean_frees(site)
    }

    fn are_related(&self, one: Site, other: Site) -> bool {
        self.0.are_related(one, other)
    }
}

impl Observer for State {
    fn going_online(&self, pfns: Range<usize>) {
        // The tracker must not make hotplug fail. Events on pages without a record count as
        // dropped.
        let _ = self.records.cover(pfns);
    }
}
