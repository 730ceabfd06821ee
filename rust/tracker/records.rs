// SPDX-License-Identifier: GPL-2.0

//! The table that has a record for each online page. Holes in the physical address space get no
//! records.

use crate::{
    checker::track::Record,
    sys::{
        cpu,
        irq::TinyLock,
        memory,
        page::{end_pfn, Page},
    },
};
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*, sync::SetOnce};

/// The number of pages in a chunk of records. A chunk that is partly a hole wastes at most 256 KiB.
const CHUNK: usize = 2048;
/// Memory can come online in units as small as a subsection.
const SUBSECTION: usize = (2 << 20) / PAGE_SIZE;
/// Hot-added memory is tracked if it lies within this many pages of the end of memory, as that was
/// when the tracker started.
const HEADROOM: usize = (64 << 30) / PAGE_SIZE;

/// One page's record and lock, in two cache lines that no other page shares.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Slot(pub(super) TinyLock<Record>);

static_assert!(size_of::<Slot>() == 128);

pub(super) struct Records(KVVec<SetOnce<KVVec<Slot>>>);

impl Records {
    pub(super) fn new() -> Result<Self> {
        let chunks = (end_pfn() + HEADROOM).div_ceil(CHUNK);
        memory::table(chunks, SetOnce::new).map(Self)
    }

    /// Allocates the records of all online pages. May sleep.
    pub(super) fn cover_online(&self) -> Result {
        let online = (0..end_pfn()).step_by(SUBSECTION);
        let mut online = online.filter(|&pfn| Page::at(pfn).is_some());
        online.try_for_each(|pfn| self.cover(pfn..pfn + 1))
    }

    /// Allocates the records of `pfns`, unless they exist already. May sleep.
    pub(super) fn cover(&self, pfns: Range<usize>) -> Result {
        for index in pfns.start / CHUNK..pfns.end.div_ceil(CHUNK) {
            let chunk = self.0.get(index).ok_or(ERANGE)?;
            if chunk.as_ref().is_none() {
                chunk.populate(memory::table(CHUNK, Slot::default)?);
                cpu::cond_resched();
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn get(&self, pfn: usize) -> Option<&TinyLock<Record>> {
        Some(&self.0.get(pfn / CHUNK)?.as_ref()?.get(pfn % CHUNK)?.0)
    }

    /// Returns the PFNs that have a record, in ranges that are short enough to walk with interrupts
    /// off.
    pub(super) fn runs(&self) -> impl Iterator<Item = Range<usize>> + '_ {
        const RUN: usize = 128;

        let chunks = self.0.iter().enumerate();
        let chunks = chunks.filter_map(|(index, it)| it.as_ref().map(|_| index * CHUNK));
        let starts = chunks.flat_map(|start| (start..start + CHUNK).step_by(RUN));
        starts.map(|start| start..start + RUN)
    }

    pub(super) fn bytes(&self) -> usize {
        let chunks = self.0.iter().filter(|it| it.as_ref().is_some()).count();
        chunks * CHUNK * size_of::<Slot>() + size_of_val(self.0.as_slice())
    }
}
