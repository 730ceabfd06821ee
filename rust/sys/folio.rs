// SPDX-License-Identifier: GPL-2.0

//! Real folios, and the running kernel's own refcount functions.

use super::memory::Node;
use crate::bindings;
use core::{
    marker::PhantomData,
    ptr::{null_mut, NonNull},
};
use kernel::{
    bindings::folio,
    page::PAGE_SIZE,
    prelude::*,
    sync::atomic::{Atomic, Full, Relaxed, Release},
};

/// The order of a PMD, or the allocator's largest if that is smaller.
pub(crate) fn max_order() -> u32 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_max_order() }
}

/// A folio whose references the module takes and drops.
///
/// # Invariants
///
/// The pointer is into the memory map. For `'a`, either the folio is private to the module, so that
/// its word and payload may hold anything, or whoever gave it up or lent it has promised that it is
/// used only as the running kernel's protocol allows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Folio<'a>(NonNull<folio>, PhantomData<&'a FolioCell>);

impl<'a> Folio<'a> {
    /// # Safety
    ///
    /// `folio` is in the memory map, and for `'a` is used only as the kernel's protocol allows.
    #[inline(always)]
    pub(super) unsafe fn from_raw(folio: NonNull<folio>) -> Self {
        // INVARIANT: By the safety requirements.
        Self(folio, PhantomData)
    }

    pub(crate) fn pfn(self) -> usize {
        // SAFETY: By the type invariants, the pointer is into the memory map.
        unsafe { bindings::storm_folio_pfn(self.as_ptr()) }
    }

    /// Returns the mark that the module put on the folio. If the folio has since been back to the
    /// page allocator, the result is 0 or a value that is not a mark.
    #[inline(always)]
    pub(super) fn mark(self) -> usize {
        // SAFETY: The helper only reads the `struct page`, which anyone may do.
        unsafe { bindings::storm_folio_cookie(self.as_ptr()) }
    }

    #[inline(always)]
    pub(super) fn as_non_null(self) -> NonNull<folio> {
        self.0
    }

    #[inline(always)]
    pub(super) fn as_ptr(self) -> *mut folio {
        self.0.as_ptr()
    }

    /// The raw `_refcount`.
    #[inline(always)]
    pub(crate) fn word(self) -> &'a Atomic<u32> {
        // SAFETY: `_refcount` is an aligned `atomic_t` at that offset, only ever used atomically.
        unsafe {
            Atomic::from_ptr(
                self.as_ptr()
                    .byte_add(bindings::STORM_OFFSETOF_REFCOUNT)
                    .cast(),
            )
        }
    }

    /// The first eight bytes of page `index`, or of the last page if there are fewer.
    #[inline(always)]
    pub(crate) fn payload(self, index: usize) -> &'a Atomic<u64> {
        // SAFETY: By the type invariants the folio is private or the caller holds a reference, so
        // its size is stable and its memory, which is not highmem, is mapped. The offset is within
        // it and aligned, and the module only accesses it atomically.
        unsafe {
            let index = match index {
                0 => 0,
                _ => index.min(bindings::storm_folio_nr_pages(self.as_ptr()) - 1),
            };
            let base = bindings::storm_folio_address(self.as_ptr());
            Atomic::from_ptr(base.byte_add(index * PAGE_SIZE).cast())
        }
    }

    #[inline(always)]
    pub(crate) fn ref_count(self) -> u32 {
        // SAFETY: Only reads the word.
        unsafe { bindings::storm_folio_ref_count(self.as_ptr()) as u32 }
    }

    #[inline(always)]
    pub(crate) fn ref_try_add(self, n: u32) -> bool {
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_folio_ref_try_add(self.as_ptr(), n as i32) }
    }

    #[inline(always)]
    pub(crate) fn ref_add(self, n: u32) {
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_folio_ref_add(self.as_ptr(), n as i32) }
    }

    #[inline(always)]
    pub(crate) fn ref_sub(self, n: u32) {
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_folio_ref_sub(self.as_ptr(), n as i32) }
    }

    /// Does not free the folio: see [`Folio::destroy`].
    #[inline(always)]
    pub(crate) fn ref_sub_and_test(self, n: u32) -> bool {
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_folio_ref_sub_and_test(self.as_ptr(), n as i32) }
    }

    #[inline(always)]
    pub(crate) fn ref_freeze(self, expected: u32) -> bool {
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_folio_ref_freeze(self.as_ptr(), expected as i32) }
    }

    /// Unfreezes like [`Self::unfreeze`], but uses a plain release store where `CONFIG_DEBUG_VM`
    /// would hit `BUG()`. A race may ask for such an unfreeze.
    #[inline(always)]
    pub(crate) fn ref_unfreeze(self, n: u32) {
        if n == 0 || self.ref_count() != 0 {
            return self.word().store(n, Release);
        }
        self.unfreeze(n);
    }

    /// `folio_ref_unfreeze()`, which may assert that the folio is frozen and `n` is not 0.
    #[inline(always)]
    pub(crate) fn unfreeze(self, n: u32) {
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_folio_ref_unfreeze(self.as_ptr(), n as i32) }
    }

    #[inline(always)]
    pub(crate) fn set_count(self, n: u32) {
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_folio_set_count(self.as_ptr(), n as i32) }
    }

    /// Calls `put_page_testzero()`, which may assert that the count is not 0. For a batch it calls
    /// `folio_ref_sub_and_test()`.
    #[inline(always)]
    pub(crate) fn put_testzero(self, n: u32) -> bool {
        if n != 1 {
            return self.ref_sub_and_test(n);
        }
        // SAFETY: Only changes the word, which the type invariants allow.
        unsafe { bindings::storm_put_page_testzero(self.as_ptr()) }
    }

    /// Drops `n` references, and frees the folio if they were the last. The caller is not told
    /// whether it was freed.
    ///
    /// # Safety
    ///
    /// The caller holds `n` references under the running kernel's protocol. If a [`FolioCell`] owns
    /// the folio and the folio loses [its mark](FolioCell::has_marked), the caller disowns the
    /// folio before the cell is dropped.
    pub(crate) unsafe fn put(self, n: u32, via: PutFunction) {
        let folio = self.as_ptr();
        // SAFETY: By the safety requirements.
        unsafe {
            match via {
                PutFunction::FolioPut => {
                    if n > 1 {
                        bindings::storm_folio_put_refs(folio, n as i32 - 1);
                    }
                    bindings::storm_folio_put(folio);
                }
                PutFunction::FolioPutRefs => bindings::storm_folio_put_refs(folio, n as i32),
                PutFunction::FoliosPutRefs => bindings::storm_folios_put_refs(folio, n),
            }
        }
    }

    /// Frees the folio, as the end of `folio_put()` does.
    ///
    /// # Safety
    ///
    /// The caller's put was the last under the running kernel's protocol, and no [`FolioCell`] owns
    /// the folio.
    pub(crate) unsafe fn destroy(self) {
        // SAFETY: By the safety requirements.
        unsafe { bindings::storm_folio_destroy(self.as_ptr()) }
    }
}

/// The kernel functions that drop references and free the folio after the last.
#[derive(Clone, Copy)]
pub(crate) enum PutFunction {
    FolioPut,
    FolioPutRefs,
    FoliosPutRefs,
}

impl PutFunction {
    pub(crate) const ALL: [Self; 3] = [Self::FolioPut, Self::FolioPutRefs, Self::FoliosPutRefs];
}

/// Owns a folio that is on no LRU and in no mapping, or remembers one that it has given up.
///
/// # Invariants
///
/// `last` came from `folio_alloc()`. `owned` is null or a folio that the cell must free.
pub(crate) struct FolioCell {
    last: Atomic<*mut folio>,
    owned: Atomic<*mut folio>,
    node: Option<Node>,
    /// The mark on this cell's folios. No other cell has the same mark.
    cookie: usize,
}

fn alloc(order: u32, node: Option<Node>, cookie: usize) -> Result<NonNull<folio>> {
    const NUMA_NO_NODE: i32 = -1;

    let nid = node.map_or(NUMA_NO_NODE, |node| node.id() as i32);
    // SAFETY: The order is one that the allocator takes, and so is a `Node`.
    let folio = unsafe { bindings::storm_folio_alloc(order.min(max_order()), nid) };
    let folio = NonNull::new(folio).ok_or(ENOMEM)?;
    // SAFETY: The folio is new and on no list, so its flags and its `lru` are ours.
    unsafe { bindings::storm_folio_mark(folio.as_ptr(), cookie) };
    Ok(folio)
}

impl FolioCell {
    /// Allocates a folio, whose `_refcount` starts at 1.
    pub(crate) fn new(order: u32) -> Result<Self> {
        Self::on_node(order, None)
    }

    /// Allocates a folio on `node`. Refills come from that node too.
    pub(crate) fn on_node(order: u32, node: Option<Node>) -> Result<Self> {
        static COOKIES: Atomic<usize> = Atomic::new(1);

        let cookie = COOKIES.fetch_add(1, Relaxed) << 8;
        let folio = alloc(order, node, cookie)?.as_ptr();
        // INVARIANT: Freshly allocated.
        Ok(Self {
            last: Atomic::new(folio),
            owned: Atomic::new(folio),
            node,
            cookie,
        })
    }

    /// The folio that the cell owns, or owned last.
    #[inline(always)]
    pub(crate) fn folio(&self) -> Folio<'_> {
        // SAFETY: By the type invariants `last` is not null.
        let folio = unsafe { NonNull::new_unchecked(self.last.load(Relaxed)) };
        // INVARIANT: The folio is private unless `disown` was called, whose caller promises.
        Folio(folio, PhantomData)
    }

    /// Returns whether the cell owns `folio`. The read is unordered, so a caller that wants to see
    /// what `refill` prepared needs a read barrier after it.
    #[inline(always)]
    pub(crate) fn owns(&self, folio: Folio<'_>) -> bool {
        self.owned.load(Relaxed) == folio.as_ptr()
    }

    /// Whether `folio` came from this cell, and has not been back to the page allocator since.
    #[inline(always)]
    pub(crate) fn has_marked(&self, folio: Folio<'_>) -> bool {
        folio.mark() == self.cookie
    }

    /// Gives up the duty to free the folio. Returns whether the cell had it.
    ///
    /// # Safety
    ///
    /// From now on every [`Folio`] from this cell is used only as the running kernel's protocol
    /// allows on a stale pointer: nothing but a speculative get, until one has succeeded.
    pub(crate) unsafe fn disown(&self) -> bool {
        !self.owned.xchg(null_mut(), Full).is_null()
    }

    /// Replaces a folio that was given up. `prepare` sees the new one before anyone else can.
    pub(crate) fn refill(&self, order: u32, prepare: impl FnOnce(Folio<'_>)) -> Result {
        let folio = alloc(order, self.node, self.cookie)?;
        // INVARIANT: We hold the only reference that is not speculative.
        prepare(Folio(folio, PhantomData));
        // INVARIANT: Freshly allocated.
        self.owned.store(folio.as_ptr(), Release);
        self.last.store(folio.as_ptr(), Relaxed);
        Ok(())
    }
}

#[cfg(CONFIG_KUNIT = "y")]
impl FolioCell {
    /// Runs `test` while the first tail of a new large folio has a count, as after a bad patch.
    pub(crate) fn with_live_tail<T>(&self, test: impl FnOnce() -> T) -> Option<T> {
        let head = self.folio();
        // SAFETY: The cell owns the folio, so its size is stable.
        if !self.owns(head) || unsafe { bindings::storm_folio_nr_pages(head.as_ptr()) } == 1 {
            return None;
        }
        // SAFETY: The tail's `struct page` follows the head's, and is as private.
        let tail = unsafe { Folio::from_raw(head.0.byte_add(bindings::STORM_SIZEOF_PAGE)) };
        let dead = tail.word().xchg(1, Relaxed);
        let result = test();
        tail.word().store(dead, Relaxed);
        Some(result)
    }
}

impl Drop for FolioCell {
    fn drop(&mut self) {
        let folio = self.owned.load(Relaxed);
        if !folio.is_null() {
            // SAFETY: By the type invariants the folio is ours to free, and no `Folio` outlives the
            // cell. Whatever a foreign protocol left in it is made native first.
            unsafe {
                bindings::storm_folio_clear_private(folio);
                bindings::storm_folio_set_count(folio, 1);
                bindings::storm_folio_put(folio);
            }
        }
    }
}
