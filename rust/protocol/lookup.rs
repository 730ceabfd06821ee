// SPDX-License-Identifier: GPL-2.0

//! Page cache lookups, and the changes that they race with.
//!
//! A lookup owes its caller three things. *Existence*: the page is not free. *Accuracy*: it was in
//! that slot at some time during the call. *No new reference*: nobody gets a page between a
//! remover's look at the count and the end of its change. A [`Scheme`] is one way to provide them.
//!
//! Without a lock, the pointer is stale by the time that the get lands:
//!
//! ```text
//! lookup                              remover
//! read the slot: P
//!                                     shut getters out of P, empty the slot, free P
//!                                     allocate P for another slot
//! get P
//! read the slot again: not P, so put P and start again
//! ```
//!
//! Had P gone back into the same slot, the second read would accept it, and rightly: the lookup
//! might as well have begun then. So the recheck needs only this of whoever changes a page: no
//! wrong slot points at it when getters are let in again.
//!
//! A slot owns one reference. The caller keeps changes to the same slots apart.
//!
//! Under [`hazard`] and [`rcu_free`] a short [`read`] takes no reference. Whoever keeps or locks a
//! page still takes one, and removers still freeze.

pub(crate) mod hazard;
pub(crate) mod rcu_free;

use core::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    /// The current scheme, in which a remover freezes the count.
    Freeze,
    /// Piggin's scheme of 2006, in which a remover sets a flag and getters wait for it to clear.
    NoNewRefs,
    /// The scheme before lockless lookups: a reader-writer lock around the whole tree.
    TreeLock,
    /// Freezing, and readers that a remover finds by their [`hazard`] pointers.
    Hazard,
    /// Freezing, and readers that nobody can see: [`rcu_free`].
    RcuFree,
}

impl Scheme {
    pub(crate) fn freezes(self) -> bool {
        !matches!(self, Self::NoNewRefs | Self::TreeLock)
    }
}

/// Why a lookup goes round again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    FailedGet,
    Flag,
    /// A read without a reference met a freeze.
    Frozen,
    Recheck,
}

/// A step of a change, for the books.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// No lookup holds the page, and none will return it.
    Excluded,
    /// Lookups may return it again.
    Admitted,
    /// It is about to leave its slots.
    Leaving,
    /// It has left them, and stays frozen until it is freed.
    Abandoned,
    /// Its freeze is about to be undone, for a reader without a reference.
    Spared,
    /// Its free must wait for such a reader.
    Awaited,
}

/// The error of a lookup that [`Cache::retry`] did not allow to try again.
pub(crate) struct GaveUp;

/// One thread's interface to the slots and the pages in them. No method orders memory unless it
/// says so, except that the operations on the count are those of a [`super::Protocol`].
pub(crate) trait Cache {
    type Page: Copy + PartialEq;
    type Slot: Copy;

    fn scheme(&self) -> Scheme;

    fn walk(&self, index: usize) -> Self::Slot;
    /// The first of `indices` whose slot is not empty.
    fn next(&self, indices: Range<usize>) -> Option<usize>;
    fn load(&self, slot: Self::Slot) -> Option<Self::Page>;
    /// Returns whether the slot still holds `page`. This is a lookup's recheck.
    #[inline(always)]
    fn still_holds(&self, slot: Self::Slot, page: Self::Page) -> bool {
        self.load(slot) == Some(page)
    }
    /// This is a release operation.
    fn store(&self, index: usize, page: Option<Self::Page>);
    fn read_locked<T>(&self, section: impl FnOnce() -> T) -> T;
    fn write_locked<T>(&self, section: impl FnOnce() -> T) -> T;

    /// The slots that the page belongs in. A reference keeps them from changing.
    fn span(&self, page: Self::Page) -> Range<usize>;
    /// Makes a large page belong in its first slot only.
    fn shrink(&self, page: Self::Page);
    fn page_locked<T>(&self, page: Self::Page, section: impl FnOnce() -> T) -> T;

    fn try_get(&self, page: Self::Page) -> bool;
    fn get(&self, page: Self::Page);
    /// Returns whether the reference was the last.
    fn put(&self, page: Self::Page) -> bool;
    /// Reads the count, with acquire ordering.
    fn count(&self, page: Self::Page) -> u32;
    fn freeze(&self, page: Self::Page) -> bool;
    fn unfreeze(&self, page: Self::Page);
    fn free(&self, page: Self::Page);

    fn flag(&self, page: Self::Page) -> bool;
    fn set_flag(&self, page: Self::Page);
    /// This is a release operation.
    fn clear_flag(&self, page: Self::Page);

    /// Sets this thread's hazard pointer. A full barrier follows the store.
    fn protect(&self, page: Self::Page);
    /// Clears this thread's hazard pointer, with release ordering.
    fn unprotect(&self);
    /// Returns whether any thread's hazard pointer points to the page.
    fn is_protected(&self, page: Self::Page) -> bool;
    /// Whether the count is that of a frozen or free page.
    fn is_frozen(&self, page: Self::Page) -> bool;
    /// Lets others run, if need be.
    fn wait_for_reader(&self);

    fn rcu_locked<T>(&self, section: impl FnOnce() -> T) -> T;
    /// Frees the page once every [`Self::rcu_locked`] section that is under way has ended.
    fn free_after_grace(&self, page: Self::Page);
    fn sequence(&self, page: Self::Page) -> u32;
    fn set_sequence(&self, page: Self::Page, sequence: u32);

    fn read_barrier(&self);
    fn write_barrier(&self);
    fn full_barrier(&self);

    /// A lockless lookup has read `page` from its slot, and has no reference yet.
    fn sighted(&self, page: Self::Page);
    fn note(&self, page: Self::Page, step: Step);
    /// Lets others run, if need be.
    fn retry(&self, why: Retry) -> Result<(), GaveUp>;
}

/// Returns the page in slot `index`, with a reference.
#[inline(always)]
pub(crate) fn find<C: Cache>(cache: &C, index: usize) -> Result<Option<C::Page>, GaveUp> {
    if cache.scheme() == Scheme::TreeLock {
        let get = |&page: &C::Page| cache.get(page);
        return Ok(cache.read_locked(|| cache.load(cache.walk(index)).inspect(get)));
    }
    loop {
        let slot = cache.walk(index);
        let Some(page) = cache.load(slot) else {
            return Ok(None);
        };
        cache.sighted(page);
        if !cache.try_get(page) {
            cache.retry(Retry::FailedGet)?;
            continue;
        }
        if cache.scheme() == Scheme::NoNewRefs {
            // The get is fully ordered: either the remover sees it, or we see the flag.
            while cache.flag(page) {
                cache.retry(Retry::Flag).inspect_err(|_| put(cache, page))?;
            }
            // Pairs with the release that clears the flag.
            cache.read_barrier();
        }
        if cache.still_holds(slot, page) {
            return Ok(Some(page));
        }
        put(cache, page);
        cache.retry(Retry::Recheck)?;
    }
}

/// Drops a reference, and frees the page if that was the last.
#[inline(always)]
pub(crate) fn put<C: Cache>(cache: &C, page: C::Page) {
    if cache.put(page) {
        free(cache, page);
    }
}

#[cold]
#[inline(never)]
fn free<C: Cache>(cache: &C, page: C::Page) {
    match cache.scheme() {
        Scheme::Hazard => hazard::free(cache, page),
        Scheme::RcuFree => cache.free_after_grace(page),
        _ => cache.free(page),
    }
}

/// Returns what `copy` made of the page in slot `index`. It may be called more than once.
pub(crate) fn read<C: Cache, T>(
    cache: &C,
    index: usize,
    copy: impl Fn(C::Page) -> T,
) -> Result<Option<T>, GaveUp> {
    match cache.scheme() {
        Scheme::Hazard => hazard::read(cache, index, copy),
        Scheme::RcuFree => rcu_free::read(cache, index, copy),
        _ => Ok(find(cache, index)?.map(|page| {
            let copied = copy(page);
            put(cache, page);
            copied
        })),
    }
}

/// Calls `visit` with the page in slot `index`, which stays there meanwhile, or with none.
pub(crate) fn find_locked<C: Cache>(
    cache: &C,
    index: usize,
    mut visit: impl FnMut(Option<C::Page>),
) -> Result<(), GaveUp> {
    while let Some(page) = find(cache, index)? {
        // A truncation does not wait for references, only for the lock.
        let in_slot = || cache.load(cache.walk(index)) == Some(page);
        let visited = cache.page_locked(page, || in_slot().then(|| visit(Some(page))));
        put(cache, page);
        if visited.is_some() {
            return Ok(());
        }
        cache.retry(Retry::Recheck)?;
    }
    visit(None);
    Ok(())
}

/// Hands `take` each page among `indices`, with a reference and the index that it was found at.
///
/// The contract holds page by page: the result is no snapshot.
pub(crate) fn find_gang<C: Cache>(
    cache: &C,
    mut indices: Range<usize>,
    mut take: impl FnMut(usize, C::Page),
) -> Result<(), GaveUp> {
    while let Some(index) = cache.next(indices.clone()) {
        indices.start = index + 1;
        if let Some(page) = find(cache, index)? {
            indices.start = indices.start.max(cache.span(page).end);
            take(index, page);
        }
    }
    Ok(())
}

fn changing<T>(cache: &impl Cache, change: impl FnOnce() -> T) -> T {
    match cache.scheme() {
        Scheme::TreeLock => cache.write_locked(change),
        _ => change(),
    }
}

/// Shuts lookups out, if the slot's reference is the only one.
fn exclude<C: Cache>(cache: &C, page: C::Page) -> bool {
    let alone = match cache.scheme() {
        Scheme::Freeze | Scheme::RcuFree => cache.freeze(page),
        Scheme::NoNewRefs => {
            cache.set_flag(page);
            // Pairs with the ordering of the get in `find`.
            cache.full_barrier();
            let alone = cache.count(page) == 1;
            if !alone {
                cache.clear_flag(page);
            }
            alone
        }
        Scheme::TreeLock => cache.count(page) == 1,
        Scheme::Hazard => hazard::freeze(cache, page),
    };
    if alone {
        if cache.scheme() == Scheme::RcuFree {
            rcu_free::begin_change(cache, page);
        }
        cache.note(page, Step::Excluded);
    }
    alone
}

fn admit<C: Cache>(cache: &C, page: C::Page) {
    cache.note(page, Step::Admitted);
    match cache.scheme() {
        Scheme::Freeze | Scheme::Hazard => cache.unfreeze(page),
        Scheme::RcuFree => {
            rcu_free::end_change(cache, page);
            cache.unfreeze(page);
        }
        Scheme::NoNewRefs => cache.clear_flag(page),
        Scheme::TreeLock => {}
    }
}

fn vacate<C: Cache>(cache: &C, page: C::Page, successor: Option<C::Page>) {
    cache.note(page, Step::Leaving);
    cache
        .span(page)
        .for_each(|index| cache.store(index, successor));
}

/// Puts a new page into its slots, which are empty and take over the caller's reference.
pub(crate) fn insert<C: Cache>(cache: &C, page: C::Page) {
    let fill = |index| cache.store(index, Some(page));
    changing(cache, || cache.span(page).for_each(fill));
}

/// Takes a page out of its slots, whoever holds it.
pub(crate) fn truncate<C: Cache>(cache: &C, page: C::Page) {
    cache.page_locked(page, || changing(cache, || vacate(cache, page, None)));
    put(cache, page);
}

/// Migrates the page to `successor`, or reclaims it if that is `None`. Fails if anyone else holds a
/// reference.
pub(crate) fn replace<C: Cache>(cache: &C, page: C::Page, successor: Option<C::Page>) -> bool {
    let change = || {
        if !exclude(cache, page) {
            return false;
        }
        vacate(cache, page, successor);
        match cache.scheme().freezes() {
            true => cache.note(page, Step::Abandoned),
            false => admit(cache, page),
        }
        true
    };
    let done = cache.page_locked(page, || changing(cache, change));
    match cache.scheme() {
        _ if !done => {}
        Scheme::NoNewRefs | Scheme::TreeLock => put(cache, page),
        Scheme::Freeze | Scheme::Hazard => cache.free(page),
        Scheme::RcuFree => {
            rcu_free::end_change(cache, page);
            cache.free_after_grace(page);
        }
    }
    done
}

/// Gives the second slot of a large page to `tail`. Fails if somebody holds the page.
pub(crate) fn split<C: Cache>(cache: &C, head: C::Page, tail: C::Page) -> bool {
    let change = || {
        if !exclude(cache, head) {
            return false;
        }
        cache.shrink(head);
        cache.store(cache.span(tail).start, Some(tail));
        admit(cache, head);
        true
    };
    cache.page_locked(head, || changing(cache, change))
}
