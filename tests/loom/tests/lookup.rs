// SPDX-License-Identifier: GPL-2.0

//! Races a lookup of the second of two page cache slots against one change, under every scheme.

use crate::checker::books::{Entry, Incarnation, Phase};
use crate::explore::{assert_finds, catches, explore, judge, race, DATA_RACE};
use crate::lkmm::{Atomic, Plain};
use crate::protocol::lookup::{self, Cache, GaveUp, Retry, Scheme, Step};
use crate::protocol::planted::{lookup::TamperedCache, Bug};
use crate::protocol::{cas::Cas, handoff::Handoff, Order, Protocol, Word};
use loom::sync::atomic::{fence, Ordering};
use loom::sync::{Mutex, RwLock};
use std::{cell::Cell, marker::PhantomData, ops::Range, rc::Rc};

const EMPTY: u32 = u32::MAX;
const OLD: usize = 0;
const NEW: usize = 1;

const FITS: u32 = 0;
const TORN: u32 = 1;
/// The page does not belong in the second slot.
const MISFIT: u32 = 2;

struct Page {
    refcount: Atomic,
    flag: Atomic,
    lock: Mutex<()>,
    sequence: Atomic,
    /// Holders read this. Only a thread that has the page to itself writes it.
    contents: Plain<()>,
    /// Readers under RCU read this. They may race with a freezer, so only a free writes it.
    memory: Plain<()>,
    /// What a reader under RCU finds in the page. Unlike the cells below, a load may be stale.
    state: Atomic,

    span: Cell<(usize, usize)>,
    phase: Cell<Phase>,
    left: Cell<bool>,
    life: Cell<Incarnation>,
    holders: Cell<u32>,
}

struct Tree<P> {
    slots: [Atomic; 2],
    pages: [Page; 2],
    tree_lock: RwLock<()>,
    /// The page that the one lookup has protected, or [`EMPTY`].
    hazard: Atomic,
    /// Stands for RCU: readers take the read lock, and a grace period takes the write lock.
    rcu: RwLock<()>,
    /// 1 while the allocator has the old page.
    pool: Atomic,
    /// The page's incarnation at the moment when the lookup read the slot.
    sighting: Cell<u64>,
    /// Whether some page is in the second slot throughout.
    never_empty: bool,
    setup: Setup,
    protocol: PhantomData<P>,
}

#[derive(Clone, Copy)]
struct Setup {
    scheme: Scheme,
    bug: Option<Bug>,
    /// Whether to fail if a lookup accepts a later incarnation than it first saw. A test uses this
    /// to show that the model reaches that case.
    spot_reuse: bool,
    /// A barrier to leave out, to show that it is needed.
    without: Option<Barrier>,
}

#[derive(Clone, Copy, PartialEq)]
enum Barrier {
    Protect,
    Unprotect,
    Read,
    Write,
}

impl<P: Protocol> Cache for Tree<P> {
    type Page = usize;
    type Slot = usize;

    fn scheme(&self) -> Scheme {
        self.setup.scheme
    }

    fn walk(&self, index: usize) -> usize {
        index
    }

    fn next(&self, mut indices: Range<usize>) -> Option<usize> {
        indices.find(|&index| self.slots[index].load(Order::Relaxed) != EMPTY)
    }

    fn load(&self, slot: usize) -> Option<usize> {
        let entry = self.slots[slot].load(Order::Relaxed);
        (entry != EMPTY).then_some(entry as usize)
    }

    fn store(&self, index: usize, page: Option<usize>) {
        self.slots[index].store(page.map_or(EMPTY, |page| page as u32), Order::Release);
    }

    fn read_locked<T>(&self, section: impl FnOnce() -> T) -> T {
        let _guard = self.tree_lock.read().unwrap();
        section()
    }

    fn write_locked<T>(&self, section: impl FnOnce() -> T) -> T {
        let _guard = self.tree_lock.write().unwrap();
        section()
    }

    fn span(&self, page: usize) -> Range<usize> {
        let (start, end) = self.pages[page].span.get();
        start..end
    }

    fn shrink(&self, page: usize) {
        self.pages[page].span.set((0, 1));
    }

    fn page_locked<T>(&self, page: usize, section: impl FnOnce() -> T) -> T {
        let _guard = self.pages[page].lock.lock().unwrap();
        section()
    }

    fn try_get(&self, page: usize) -> bool {
        let got = P::try_get(&self.pages[page].refcount, 1);
        if self.scheme() == Scheme::NoNewRefs {
            // The get is fully ordered, but `Atomic` gives only `AcqRel`.
            fence(Ordering::SeqCst);
        }
        got
    }

    fn get(&self, page: usize) {
        P::get(&self.pages[page].refcount, 1);
    }

    fn put(&self, page: usize) -> bool {
        P::put(&self.pages[page].refcount, 1)
    }

    fn count(&self, page: usize) -> u32 {
        self.pages[page].refcount.load(Order::Acquire)
    }

    fn freeze(&self, page: usize) -> bool {
        P::freeze(&self.pages[page].refcount, 1)
    }

    fn unfreeze(&self, page: usize) {
        P::unfreeze(&self.pages[page].refcount, 1);
    }

    fn free(&self, index: usize) {
        let page = &self.pages[index];
        assert!(
            page.phase.replace(Phase::Free) != Phase::Free,
            "double_free"
        );
        assert!(page.holders.get() == 0 && page.left.get(), "use_after_free");
        page.contents.set(());
        page.memory.set(());
        self.pool.store(1, Order::Release);
    }

    fn flag(&self, page: usize) -> bool {
        self.pages[page].flag.load(Order::Relaxed) != 0
    }

    fn set_flag(&self, page: usize) {
        self.pages[page].flag.store(1, Order::Relaxed);
    }

    fn clear_flag(&self, page: usize) {
        self.pages[page].flag.store(0, Order::Release);
    }

    fn protect(&self, page: usize) {
        self.hazard.store(page as u32, Order::Relaxed);
        self.fence(Barrier::Protect, Ordering::SeqCst);
    }

    fn unprotect(&self) {
        self.fence(Barrier::Unprotect, Ordering::Release);
        self.hazard.store(EMPTY, Order::Relaxed);
    }

    fn is_protected(&self, page: usize) -> bool {
        // The freeze or the put was fully ordered, but `Atomic` gives only `AcqRel`.
        fence(Ordering::SeqCst);
        self.hazard.load(Order::Relaxed) == page as u32
    }

    fn is_frozen(&self, page: usize) -> bool {
        P::count(&self.pages[page].refcount) == 0
    }

    fn wait_for_reader(&self) {
        loom::thread::yield_now();
    }

    fn rcu_locked<T>(&self, section: impl FnOnce() -> T) -> T {
        let _guard = self.rcu.read().unwrap();
        section()
    }

    fn free_after_grace(&self, page: usize) {
        drop(self.rcu.write().unwrap());
        self.free(page);
    }

    fn sequence(&self, page: usize) -> u32 {
        self.pages[page].sequence.load(Order::Relaxed)
    }

    fn set_sequence(&self, page: usize, sequence: u32) {
        self.pages[page].sequence.store(sequence, Order::Relaxed);
    }

    fn read_barrier(&self) {
        self.fence(Barrier::Read, Ordering::Acquire);
    }

    fn write_barrier(&self) {
        self.fence(Barrier::Write, Ordering::Release);
    }

    fn full_barrier(&self) {
        fence(Ordering::SeqCst);
    }

    fn sighted(&self, page: usize) {
        self.sighting.set(self.pages[page].life.get().number());
    }

    fn note(&self, page: usize, step: Step) {
        let page = &self.pages[page];
        match step {
            Step::Excluded => {
                assert!(page.holders.get() == 0, "freeze_while_shared");
                page.contents.set(());
                page.phase.set(Phase::Frozen);
                self.show(page, TORN);
            }
            Step::Admitted => {
                self.show_span(page);
                page.phase.set(Phase::Live);
            }
            Step::Abandoned | Step::Spared | Step::Awaited => {}
            Step::Leaving => page.left.set(true),
        }
    }

    fn retry(&self, _: Retry) -> Result<(), GaveUp> {
        loom::thread::yield_now();
        Ok(())
    }
}

impl<P: Protocol> Tree<P> {
    fn tampered(&self) -> TamperedCache<'_, Self> {
        TamperedCache::new(self, self.setup.bug)
    }

    fn fence(&self, barrier: Barrier, ordering: Ordering) {
        if self.setup.without != Some(barrier) {
            fence(ordering);
        }
    }

    fn show(&self, page: &Page, state: u32) {
        if self.scheme() == Scheme::RcuFree {
            page.state.store(state, Order::Relaxed);
        }
    }

    fn show_span(&self, page: &Page) {
        self.show(page, if page.span.get().1 == 2 { FITS } else { MISFIT });
    }

    /// Reads a page under RCU. Returns the violation that accepting this read would be, if any.
    fn read_under_rcu(&self, found: usize) -> Option<&'static str> {
        let page = &self.pages[found];
        let state = page.state.load(Order::Relaxed);
        assert!(page.phase.get() != Phase::Free, "use_after_free");
        page.memory.get();
        match state {
            TORN => Some("freeze_while_shared: a torn read"),
            MISFIT => Some("wrong_folio"),
            _ => None,
        }
    }

    /// Judges and uses what a lookup of slot `index` returned.
    fn receive(&self, index: usize, found: Option<usize>) {
        let Some(found) = found else {
            return assert!(!self.never_empty, "wrong_folio: a miss");
        };
        let page = &self.pages[found];
        judge(Entry::new(page.life.get(), page.phase.get()).judge_get());
        assert!(self.span(found).contains(&index), "wrong_folio");
        let reused = page.life.get().number() != self.sighting.get();
        assert!(!(reused && self.setup.spot_reuse), "reuse_accepted");
        page.holders.set(page.holders.get() + 1);
        page.contents.get();
        // This access lets loom switch threads while the page is held.
        page.refcount.load(Order::Relaxed);
        page.holders.set(page.holders.get() - 1);
    }

    /// Reclaims the old page and, if that frees it, puts it into slot `index`.
    fn recycle(&self, index: usize) {
        if lookup::replace(&self.tampered(), OLD, None)
            && self.pool.cmpxchg(1, 0, Order::Acquire).is_ok()
        {
            let page = &self.pages[OLD];
            page.life.set(page.life.get().next(0));
            page.span.set((index, index + 1));
            page.left.set(false);
            page.phase.set(Phase::Live);
            self.show_span(page);
            self.unfreeze(OLD);
            lookup::insert(self, OLD);
        }
    }
}

fn plain<P: Protocol>(tree: &Tree<P>) {
    let copy = |found| match tree.scheme() {
        Scheme::RcuFree => tree.read_under_rcu(found),
        _ => {
            tree.receive(1, Some(found));
            None
        }
    };
    match lookup::read(&tree.tampered(), 1, copy).ok().unwrap() {
        None => tree.receive(1, None),
        Some(Some(fault)) => panic!("{fault}"),
        Some(None) => {}
    }
}

fn locking<P: Protocol>(tree: &Tree<P>) {
    let visit = |found: Option<usize>| {
        tree.receive(1, found);
        let left = found.is_some_and(|page| tree.pages[page].left.get());
        assert!(!left, "wrong_folio: locked after it left");
    };
    assert!(lookup::find_locked(&tree.tampered(), 1, visit).is_ok());
}

fn gang<P: Protocol>(tree: &Tree<P>) {
    let mut pages = Vec::new();
    let take = |index, page| {
        tree.receive(index, Some(page));
        pages.push(page);
    };
    assert!(lookup::find_gang(&tree.tampered(), 0..2, take).is_ok());
    if !pages.iter().any(|&page| tree.span(page).contains(&1)) {
        tree.receive(1, None);
    }
    for page in pages {
        lookup::put(&tree.tampered(), page);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Truncate,
    Migrate,
    Split,
    ReuseInPlace,
    ReuseElsewhere,
}

fn check<P: Protocol + 'static>(setup: Setup, change: Change) -> Result<(), String> {
    let lookups: [fn(&Tree<P>); 3] = [plain, locking, gang];
    let mut lookups = lookups.into_iter();
    lookups.try_for_each(|lookup| check_one(setup, change, lookup))
}

fn check_one<P: Protocol + 'static>(
    setup: Setup,
    change: Change,
    lookup: fn(&Tree<P>),
) -> Result<(), String> {
    let changer: fn(&Tree<P>) = match change {
        Change::Truncate => |tree| lookup::truncate(&tree.tampered(), OLD),
        Change::Migrate => |tree| _ = lookup::replace(&tree.tampered(), OLD, Some(NEW)),
        Change::Split => |tree| _ = lookup::split(&tree.tampered(), OLD, NEW),
        Change::ReuseInPlace => |tree| tree.recycle(1),
        Change::ReuseElsewhere => |tree| tree.recycle(0),
    };
    let page = |start| Page {
        refcount: Atomic::new(1),
        flag: Atomic::new(0),
        lock: Mutex::new(()),
        sequence: Atomic::new(0),
        contents: Plain::new(()),
        memory: Plain::new(()),
        state: Atomic::new(FITS),
        span: Cell::new((start, 2)),
        phase: Cell::new(Phase::Live),
        left: Cell::new(false),
        life: Cell::new(Incarnation::first(0)),
        holders: Cell::new(0),
    };
    let large = change == Change::Split;
    explore(None, move || {
        let first = if large { OLD as u32 } else { EMPTY };
        let tree = Rc::new(Tree {
            slots: [Atomic::new(first), Atomic::new(OLD as u32)],
            pages: [page(usize::from(!large)), page(1)],
            tree_lock: RwLock::new(()),
            hazard: Atomic::new(EMPTY),
            rcu: RwLock::new(()),
            pool: Atomic::new(0),
            sighting: Cell::new(0),
            never_empty: large || change == Change::Migrate,
            setup,
            protocol: PhantomData,
        });
        race(&tree, &[lookup, changer]);
        for page in &tree.pages {
            let count = P::count(&page.refcount);
            let free = page.phase.get() == Phase::Free;
            assert!(free == page.left.get() && count == u32::from(!free), "leak");
        }
    })
}

const FREEZE: Setup = Setup {
    scheme: Scheme::Freeze,
    bug: None,
    spot_reuse: false,
    without: None,
};
const HAZARD: Setup = Setup {
    scheme: Scheme::Hazard,
    ..FREEZE
};
const RCU_FREE: Setup = Setup {
    scheme: Scheme::RcuFree,
    ..FREEZE
};

fn every_change<P: Protocol + 'static>(scheme: Scheme) {
    use Change::*;
    for change in [Truncate, Migrate, Split, ReuseInPlace, ReuseElsewhere] {
        let outcome = check::<P>(Setup { scheme, ..FREEZE }, change);
        assert_eq!(outcome, Ok(()), "{change:?}");
    }
}

#[test]
fn freezing() {
    every_change::<Cas>(Scheme::Freeze);
    every_change::<Handoff>(Scheme::Freeze);
}

#[test]
fn no_new_refs() {
    every_change::<Cas>(Scheme::NoNewRefs);
}

#[test]
fn tree_lock() {
    every_change::<Cas>(Scheme::TreeLock);
}

#[test]
fn hazard() {
    every_change::<Cas>(Scheme::Hazard);
}

#[test]
fn rcu_free() {
    every_change::<Cas>(Scheme::RcuFree);
}

#[test]
fn reads_without_a_reference_need_each_barrier() {
    for (setup, barrier, change, kind) in [
        (HAZARD, Barrier::Protect, Change::Truncate, DATA_RACE),
        (HAZARD, Barrier::Unprotect, Change::Truncate, DATA_RACE),
        (HAZARD, Barrier::Read, Change::Truncate, DATA_RACE),
        (
            RCU_FREE,
            Barrier::Read,
            Change::Split,
            "freeze_while_shared",
        ),
        (
            RCU_FREE,
            Barrier::Write,
            Change::Split,
            "freeze_while_shared",
        ),
    ] {
        let without = Some(barrier);
        assert_finds(
            check_one::<Cas>(Setup { without, ..setup }, change, plain),
            kind,
        );
    }
}

#[test]
fn a_page_reused_in_the_same_slot_is_accepted() {
    let setup = Setup {
        spot_reuse: true,
        ..FREEZE
    };
    assert_finds(check::<Cas>(setup, Change::ReuseInPlace), "reuse_accepted");
}

#[test]
fn planted_in_lookup() {
    for (bug, change) in [
        (Bug::NoRecheck, Change::ReuseElsewhere),
        (Bug::SplitHead, Change::Split),
        (Bug::WrongSlot, Change::Split),
    ] {
        let setup = Setup {
            bug: Some(bug),
            ..FREEZE
        };
        catches(bug, "wrong_folio", || check::<Handoff>(setup, change));
    }
}

/// Runs only the plain read, since the other lookups take references as they do under freezing.
#[test]
fn planted_in_reads_without_a_reference() {
    use Change::*;
    for (setup, bug, change, kind) in [
        (HAZARD, Bug::LateHazard, Truncate, "use_after_free"),
        (HAZARD, Bug::BlindFreeze, Split, DATA_RACE),
        (HAZARD, Bug::BlindFree, Truncate, DATA_RACE),
        (HAZARD, Bug::NoRecheck, ReuseElsewhere, "wrong_folio"),
        (HAZARD, Bug::WrongSlot, Split, "wrong_folio"),
        (RCU_FREE, Bug::NoGrace, Truncate, DATA_RACE),
        (RCU_FREE, Bug::NoSequence, Split, "freeze_while_shared"),
        (RCU_FREE, Bug::NoRecheck, Split, "wrong_folio"),
        (RCU_FREE, Bug::WrongSlot, Split, "wrong_folio"),
    ] {
        let setup = Setup {
            bug: Some(bug),
            ..setup
        };
        catches(bug, kind, || check_one::<Cas>(setup, change, plain));
    }
}
