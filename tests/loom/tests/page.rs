// SPDX-License-Identifier: GPL-2.0

//! A page under loom, with a refcount, a payload, a page cache slot and an allocator.
//!
//! The page's true state and its number of holders are kept in cells that loom cannot see. loom
//! switches threads only just before an atomic access. So those cells change in one step with the
//! access before them, and add no ordering of their own.

use crate::checker::books::{Entry, Incarnation, Phase};
use crate::explore::judge;
use crate::lkmm::{Atomic, Plain};
use crate::protocol::planted::{Bug, Tampered};
use crate::protocol::{Order, Protocol, Word};
use loom::sync::atomic::{fence, Ordering};
use std::cell::{Cell, RefCell};
use std::marker::PhantomData;

/// What varies between runs of one model.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Setup {
    pub(crate) bug: Option<Bug>,
    pub(crate) guard: bool,
    /// Fixes the locked bit's unordered claim, which would otherwise mask its other defects.
    pub(crate) acquire_claim: bool,
}

/// The state of the page when a model starts.
#[derive(Clone, Copy)]
pub(crate) enum Start {
    /// Live with this many references, which the actors drop.
    Live(u32),
    /// Frozen by an actor, with the word one failed get short of the reset.
    FrozenAtBrink,
    /// Free, with the word at 0 whatever the protocol's dead value is.
    FreeAtZero,
}

/// Returns the raw value at which the next failed get resets a dead page. For a protocol that has
/// no reset, returns the frozen value.
pub(crate) fn brink<P: Protocol>() -> u32 {
    P::RESET_AT.map_or(P::FROZEN, |at| at - 1)
}

struct Refcount {
    word: Atomic,
    acquire_claim: bool,
}

impl Word for Refcount {
    fn load(&self, order: Order) -> u32 {
        self.word.load(order)
    }

    fn store(&self, value: u32, order: Order) {
        self.word.store(value, order);
    }

    fn fetch_add(&self, n: u32, order: Order) -> u32 {
        self.word.fetch_add(n, order)
    }

    fn fetch_sub(&self, n: u32, order: Order) -> u32 {
        self.word.fetch_sub(n, order)
    }

    fn cmpxchg(&self, old: u32, new: u32, order: Order) -> Result<(), u32> {
        let upgrade = self.acquire_claim && old == 0;
        self.word
            .cmpxchg(old, new, if upgrade { Order::Acquire } else { order })
    }
}

pub(crate) struct Page<P> {
    refcount: Refcount,
    /// 1 while the page cache has the page.
    slot: Atomic,
    /// 1 while the allocator has the page.
    pool: Atomic,
    /// Holders read this. Only a thread that has the page to itself writes it.
    contents: Plain<()>,
    /// Each holder writes to its own cell. A thread that has the page to itself reads them all.
    holder_writes: RefCell<Vec<Plain<()>>>,

    phase: Cell<Phase>,
    held: Cell<u32>,
    life: Cell<Incarnation>,

    setup: Setup,
    protocol: PhantomData<P>,
}

impl<P: Protocol> Page<P> {
    pub(crate) fn new(start: Start, setup: Setup) -> Self {
        let (word, phase, held) = match start {
            Start::Live(n) => (n, Phase::Live, n),
            Start::FrozenAtBrink => (brink::<P>(), Phase::Frozen, 0),
            Start::FreeAtZero => (0, Phase::Free, 0),
        };
        Self {
            refcount: Refcount {
                word: Atomic::new(word),
                acquire_claim: setup.acquire_claim,
            },
            slot: Atomic::new(1),
            pool: Atomic::new(0),
            contents: Plain::new(()),
            holder_writes: RefCell::default(),
            phase: Cell::new(phase),
            held: Cell::new(held),
            life: Cell::new(Incarnation::first(0)),
            setup,
            protocol: PhantomData,
        }
    }

    fn ops(&self) -> Tampered<'_, P, Refcount> {
        Tampered::new(&self.refcount, self.setup.bug)
    }

    fn enter(&self, phase: Phase, held: u32) {
        self.phase.set(phase);
        self.held.set(held);
    }

    /// Touches all of the payload, as only a thread that has the page to itself may.
    fn rewrite(&self) {
        self.holder_writes.borrow().iter().for_each(Plain::get);
        self.contents.set(());
    }

    /// Uses the payload as any holder may.
    pub(crate) fn touch(&self) {
        self.contents.get();
        let cell = Plain::new(());
        cell.set(());
        self.holder_writes.borrow_mut().push(cell);
    }

    pub(crate) fn try_get(&self, n: u32) -> bool {
        let got = self.ops().try_get(n, self.setup.guard);
        if got {
            judge(Entry::new(self.life.get(), self.phase.get()).judge_get());
            self.held.set(self.held.get() + n);
        }
        got
    }

    /// Drops `n` references. If they are the last, frees the page as what it was before the put.
    pub(crate) fn put(&self, n: u32) {
        let life = self.life.get();
        self.held.set(self.held.get() - n);
        if !self.ops().put(n) {
            return;
        }
        assert!(self.phase.get() == Phase::Live, "double_free");
        assert!(self.held.get() == 0, "use_after_free: freed while held");
        assert!(self.life.get() == life, "wrong_destructor");
        self.rewrite();
        self.free();
    }

    fn free(&self) {
        self.enter(Phase::Free, 0);
        self.pool.store(1, Order::Release);
    }

    /// Takes the page from the allocator, if it is there, with one reference.
    pub(crate) fn alloc(&self) -> bool {
        if self.pool.cmpxchg(1, 0, Order::Acquire).is_err() {
            return false;
        }
        // The allocator's lock: LKMM orders all before an unlock with all after the next lock.
        fence(Ordering::Release);
        P::set(&self.refcount, 1);
        self.life.set(self.life.get().next(0));
        self.enter(Phase::Live, 1);
        true
    }

    pub(crate) fn freeze(&self, n: u32) -> bool {
        let frozen = self.ops().freeze(n);
        if frozen {
            assert!(self.held.get() == n, "freeze_while_shared");
            self.enter(Phase::Frozen, 0);
        }
        frozen
    }

    /// Rewrites a frozen page, and publishes it with `n` references.
    pub(crate) fn rewrite_and_unfreeze(&self, n: u32) {
        let early = self.setup.bug == Some(Bug::EarlyUnfreeze);
        if !early {
            self.rewrite();
        }
        self.ops().unfreeze(n);
        self.enter(Phase::Live, n);
        if early {
            self.rewrite();
        }
    }

    /// Reclaim: frees the page if the slot's reference is the only one, and else truncates it.
    pub(crate) fn evict(&self) {
        let frozen = self.freeze(1);
        self.slot.store(0, Order::Relaxed);
        if frozen {
            self.rewrite();
            self.free();
        } else {
            self.put(1);
        }
    }

    /// The page cache's lookup. On success the caller holds one reference.
    pub(crate) fn lookup(&self) -> bool {
        if self.slot.load(Order::Relaxed) == 0 || !self.try_get(1) {
            return false;
        }
        if self.setup.bug != Some(Bug::NoRecheck) && self.slot.load(Order::Relaxed) == 0 {
            self.put(1);
            return false;
        }
        assert!(self.life.get().number() == 0, "wrong_folio");
        true
    }

    /// Checks the end of a model: every reference was dropped, so the page must be dead for good.
    pub(crate) fn audit(&self) {
        assert!(self.held.get() == 0, "the model keeps a reference");
        assert!(self.phase.get() != Phase::Live, "leak");
        let word = self.refcount.load(Order::Relaxed);
        let rests = P::FROZEN..P::RESET_AT.unwrap_or(P::FROZEN + 1);
        assert!(rests.contains(&word), "drift: a dead page at {word:#x}");
    }
}
