// SPDX-License-Identifier: GPL-2.0

//! The protocols for a folio's `_refcount`, which this module calls the *word*, and related
//! designs.
//!
//! Everything here is generic over [`Word`] or a trait like it, and uses neither kernel types nor
//! `unsafe`, so that the module and the model checker compile the very same files.

#![forbid(unsafe_code)]

pub(crate) mod cas;
pub(crate) mod guess;
pub(crate) mod handoff;
pub(crate) mod locked_bit;
pub(crate) mod lookup;
pub(crate) mod page_lock;
pub(crate) mod planted;
pub(crate) mod vma_lock;

/// The ordering of one access, in the terms of the Linux kernel memory model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Relaxed,
    Acquire,
    Release,
    /// As if between two `smp_mb()`. A compare-and-swap that fails orders nothing.
    Full,
}

/// A slow path that a protocol took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// A compare-and-swap loop went round again.
    CasRetry,
    /// A get moved a word off zero.
    Revival,
    /// A put reached zero, and a get came before its claim.
    LostClaim,
    /// A failed get took a drifted word back to the frozen value.
    Reset,
}

/// One operation, as a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Count,
    TryGet(u32),
    TryGetGuarded(u32),
    Get(u32),
    Put(u32),
    Dec(u32),
    Freeze(u32),
    Unfreeze(u32),
    Set(u32),
}

/// A 32-bit atomic word. Arithmetic wraps. Every access is a pause point.
pub(crate) trait Word {
    fn load(&self, order: Order) -> u32;
    fn store(&self, value: u32, order: Order);
    /// Returns the old value.
    fn fetch_add(&self, n: u32, order: Order) -> u32;
    /// Returns the old value.
    fn fetch_sub(&self, n: u32, order: Order) -> u32;
    /// A fully ordered subtract that says only whether it reached zero.
    #[inline(always)]
    fn sub_and_test(&self, n: u32) -> bool {
        self.fetch_sub(n, Order::Full) == n
    }
    /// Fails with the value found. Never fails spuriously.
    fn cmpxchg(&self, old: u32, new: u32, order: Order) -> Result<(), u32>;
    /// Counts a slow path. This is not an access to the word.
    fn note(&self, _event: Event) {}
}

/// A refcount protocol. Every `n` is at least 1.
pub(crate) trait Protocol {
    /// The word of a frozen or free page.
    const FROZEN: u32;

    /// The word from which a failed get resets it to [`Self::FROZEN`], if failed gets write at all.
    const RESET_AT: Option<u32>;

    /// The number of references that `word` stands for.
    fn decode(word: u32) -> u32;

    /// Takes `n` references on a page that may be frozen or free.
    fn try_get(word: &impl Word, n: u32) -> bool;

    /// Drops `n` references. Returns whether the caller must free the page.
    fn put(word: &impl Word, n: u32) -> bool;

    /// Whether the guard turns a getter away from `word`.
    #[inline(always)]
    fn guards(word: u32) -> bool {
        Self::decode(word) == 0
    }

    /// [`Self::try_get`] that does not write to a page that it finds dead.
    #[inline(always)]
    fn try_get_guarded(word: &impl Word, n: u32) -> bool {
        !Self::guards(word.load(Order::Acquire)) && Self::try_get(word, n)
    }

    #[inline(always)]
    fn count(word: &impl Word) -> u32 {
        Self::decode(word.load(Order::Relaxed))
    }

    /// Takes `n` more references. The caller holds one.
    #[inline(always)]
    fn get(word: &impl Word, n: u32) {
        word.fetch_add(n, Order::Relaxed);
    }

    /// Drops `n` references that are not the last.
    #[inline(always)]
    fn dec(word: &impl Word, n: u32) {
        word.fetch_sub(n, Order::Relaxed);
    }

    /// Shuts getters out, if the caller's `expected` references are the only ones.
    #[inline(always)]
    fn freeze(word: &impl Word, expected: u32) -> bool {
        word.cmpxchg(expected, Self::FROZEN, Order::Full).is_ok()
    }

    /// Publishes a frozen page with `n` references, wiping whatever failed gets added.
    #[inline(always)]
    fn unfreeze(word: &impl Word, n: u32) {
        word.store(n, Order::Release);
    }

    #[inline(always)]
    fn set(word: &impl Word, n: u32) {
        word.store(n, Order::Relaxed);
    }
}

/// Marks a branch as `unlikely()` does in C, so that the fast path falls straight through.
#[cold]
#[inline]
fn rarely() {}

/// Keeps failed gets from wrapping a dead word; `seen` is what the caller's add left there.
///
/// A store would not do: the page may have been unfrozen since.
#[inline(always)]
fn reset(word: &impl Word, mut seen: u32, reset_at: u32, frozen: u32) {
    while seen >= reset_at {
        match word.cmpxchg(seen, frozen, Order::Relaxed) {
            Ok(()) => return word.note(Event::Reset),
            Err(found) => seen = found,
        }
        word.note(Event::CasRetry);
    }
}

/// Adds `n` for as long as `live` accepts the word, which is first taken to be `seen`.
#[inline(always)]
fn add_while(word: &impl Word, mut seen: u32, n: u32, live: impl Fn(u32) -> bool) -> bool {
    while live(seen) {
        match word.cmpxchg(seen, seen.wrapping_add(n), Order::Full) {
            Ok(()) => return true,
            Err(found) => seen = found,
        }
        word.note(Event::CasRetry);
    }
    false
}
