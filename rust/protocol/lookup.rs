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

use super::planted::Bug;
use core::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    /// Today's: a remover freezes the count.
    Freeze,
    /// Piggin's of 2006: a remover sets a flag, and getters wait for it to clear.
    NoNewRefs,
    /// Before that: a reader-writer lock around the whole tree.
    TreeLock,
}

/// Why a lookup goes round again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    FailedGet,
    Flag,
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
}

/// [`Cache::retry`] refused.
pub(crate) struct GaveUp;

/// The slots and the pages in them.
pub(crate) trait Cache {
    type Page: Copy + PartialEq;
    type Slot: Copy;

    fn scheme(&self) -> Scheme;
    fn bug(&self) -> Option<Bug>;

    fn walk(&self, index: usize) -> Self::Slot;
    /// The first of `indices` whose slot is not empty.
    fn next(&self, indices: Range<usize>) -> Option<usize>;
    fn load(&self, slot: Self::Slot) -> Option<Self::Page>;
    /// A release.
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
    /// Frees the page if the reference was the last.
    fn put(&self, page: Self::Page);
    /// An acquire.
    fn count(&self, page: Self::Page) -> u32;
    fn freeze(&self, page: Self::Page) -> bool;
    fn unfreeze(&self, page: Self::Page);
    fn free_frozen(&self, page: Self::Page);

    fn flag(&self, page: Self::Page) -> bool;
    fn set_flag(&self, page: Self::Page);
    /// A release.
    fn clear_flag(&self, page: Self::Page);
    fn read_barrier(&self);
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
        let mut slot = cache.walk(index);
        let Some(page) = cache.load(slot) else {
            return Ok(None);
        };
        if cache.bug() == Some(Bug::SplitHead) {
            slot = cache.walk(cache.span(page).start);
        }
        cache.sighted(page);
        if !cache.try_get(page) {
            cache.retry(Retry::FailedGet)?;
            continue;
        }
        if cache.scheme() == Scheme::NoNewRefs {
            // The get is fully ordered: either the remover sees it, or we see the flag.
            while cache.flag(page) {
                cache.retry(Retry::Flag).inspect_err(|_| cache.put(page))?;
            }
            // Pairs with the release that clears the flag.
            cache.read_barrier();
        }
        if cache.bug() == Some(Bug::NoRecheck) || cache.load(slot) == Some(page) {
            return Ok(Some(page));
        }
        cache.put(page);
        cache.retry(Retry::Recheck)?;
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
        cache.put(page);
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
        Scheme::Freeze => cache.freeze(page),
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
    };
    if alone {
        cache.note(page, Step::Excluded);
    }
    alone
}

fn admit<C: Cache>(cache: &C, page: C::Page) {
    cache.note(page, Step::Admitted);
    match cache.scheme() {
        Scheme::Freeze => cache.unfreeze(page),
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
    cache.put(page);
}

/// Migration, or without a `successor` reclaim. Fails if somebody holds the page.
pub(crate) fn replace<C: Cache>(cache: &C, page: C::Page, successor: Option<C::Page>) -> bool {
    let stays_frozen = cache.scheme() == Scheme::Freeze;
    let change = || {
        if !exclude(cache, page) {
            return false;
        }
        vacate(cache, page, successor);
        if !stays_frozen {
            admit(cache, page);
        }
        true
    };
    let done = cache.page_locked(page, || changing(cache, change));
    match (done, stays_frozen) {
        (false, _) => {}
        (true, true) => cache.free_frozen(page),
        (true, false) => cache.put(page),
    }
    done
}

/// Gives the second slot of a large page to `tail`. Fails if somebody holds the page.
pub(crate) fn split<C: Cache>(cache: &C, head: C::Page, tail: C::Page) -> bool {
    let early = cache.bug() == Some(Bug::WrongSlot);
    let change = || {
        if !exclude(cache, head) {
            return false;
        }
        cache.shrink(head);
        if early {
            admit(cache, head);
        }
        cache.store(cache.span(tail).start, Some(tail));
        if !early {
            admit(cache, head);
        }
        true
    };
    cache.page_locked(head, || changing(cache, change))
}
