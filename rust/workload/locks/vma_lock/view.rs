// SPDX-License-Identifier: GPL-2.0

//! One thread's interface to the objects and their owners.

use super::{Vma, VmaLock};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    protocol::{
        planted::vma_lock::TamperedWorld,
        vma_lock::{Lockdep, World},
        Word,
    },
    refcount::{Hooks, KernelWord},
    sys::barrier,
    workload::locks::sleep_unless,
};
use kernel::sync::atomic::Relaxed;

/// An object and its index.
pub(super) type Handle<'a> = (&'a Vma, usize);

pub(super) struct View<'a, H> {
    pub(super) all: &'a VmaLock,
    pub(super) worker: &'a Worker<'a>,
    pub(super) hooks: H,
}

impl<'a, H: Hooks> View<'a, H> {
    /// What the writer runs on: this view, with the planted bug.
    #[inline(always)]
    pub(super) fn world(&self) -> TamperedWorld<'_, Self> {
        TamperedWorld::of_writer(self, self.hooks.bug())
    }

    pub(super) fn report(&self, (vma, index): Handle<'a>, kind: Kind, detail: &'static str) {
        let finding = Finding::new(kind, detail).on(index, vma.refcnt.load(Relaxed));
        self.worker.report(finding);
    }
}

impl<'a, H: Hooks> World for View<'a, H> {
    type Vma = Handle<'a>;
    type Mm = u32;

    #[inline(always)]
    fn refcnt(&self, vma: Handle<'a>) -> impl Word {
        KernelWord(&vma.0.refcnt, self.hooks)
    }

    #[inline(always)]
    fn vma_seq(&self, vma: Handle<'a>) -> impl Word {
        KernelWord(&vma.0.seq, self.hooks)
    }

    #[inline(always)]
    fn mm_seq(&self, mm: u32) -> impl Word {
        KernelWord(&self.all.owner(mm).seq, self.hooks)
    }

    #[inline(always)]
    fn owner(&self, vma: Handle<'a>) -> u32 {
        vma.0.owner.load(Relaxed)
    }

    fn all_vmas(&self, mm: u32, visit: impl FnMut(Handle<'a>) -> bool) -> bool {
        let vmas = self.all.vmas.iter().map(|vma| &**vma).zip(0..);
        // The semaphore's writer always takes it, so an old number can only turn readers away.
        self.all.baseline || vmas.filter(|&vma| self.owner(vma) == mm).all(visit)
    }

    #[inline(always)]
    fn pinned(&self, mm: u32, section: impl FnOnce()) {
        let owner = self.all.owner(mm);
        owner.users.add(1, Relaxed);
        section();
        owner.put();
    }

    fn wait(&self, vma: Handle<'a>, drained: impl Fn() -> bool) -> bool {
        let queue = &self.all.owner(self.owner(vma)).writer;
        // Pairs with the barrier in `wake`.
        barrier::full();
        while !drained() {
            if !sleep_unless(self.worker, queue, vma.1, &drained) {
                return false;
            }
        }
        true
    }

    #[inline(never)]
    fn wake(&self, mm: u32) {
        let owner = self.all.owner(mm);
        // Pairs with the barrier in `sleep_unless`.
        barrier::full();
        if owner.name.load(Relaxed) != mm {
            let detail = "a reader woke a writer through an owner that was freed";
            self.worker.report(Finding::new(Kind::UseAfterFree, detail));
        } else if owner.writer.is_active() {
            self.hooks.counters().bump(Counter::Wakeups);
            owner.writer.wake_one();
        }
    }

    #[inline(always)]
    fn annotate(&self, vma: Handle<'a>, event: Lockdep) {
        if H::PAUSES && matches!(event, Lockdep::Release) {
            // From here on it may owe a wake-up. Readers that are turned away never do.
            self.worker.hold(Some(vma.1));
        }
        // SAFETY: The algorithm releases in the call that acquires, but for a successful
        // `try_read`, and `View::read` follows each of those with `end_read`.
        unsafe { vma.0.lockdep.annotate(event) }
    }
}
