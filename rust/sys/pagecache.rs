// SPDX-License-Identifier: GPL-2.0

//! A real file, references to the folios in its page cache, and a walk of the memory map.

use super::folio::Folio;
use crate::{bindings, refcount::GetPut};
use core::ptr::{null_mut, NonNull};
use kernel::{
    bindings::{file, folio},
    error::{from_err_ptr, to_result},
    fs::File,
    page::PAGE_SIZE,
    prelude::*,
    sync::{aref::ARef, atomic::Relaxed, rcu},
};

/// The pages that one gang lookup asks for.
pub(crate) const GANG: usize = bindings::STORM_GANG as usize;

/// An open file. Offsets are in pages.
pub(crate) struct PageFile(ARef<File>);

fn offset(page: usize) -> i64 {
    (page * PAGE_SIZE) as i64
}

impl PageFile {
    /// # Safety
    ///
    /// `file` is an error pointer, or a reference to a file that is in no descriptor table.
    unsafe fn adopt(file: *mut file) -> Result<Self> {
        let file = NonNull::new(from_err_ptr(file)?).ok_or(EIO)?;
        // SAFETY: `File` is a transparent `struct file`, and by the safety requirements we own a
        // reference and nobody can call `fdget_pos()` on it.
        Ok(Self(unsafe { ARef::from_raw(file.cast()) }))
    }

    /// An empty file on a new mount of `fs` that nobody else can see.
    pub(crate) fn on_new_mount(fs: &CStr, options: &CStr) -> Result<Self> {
        let mut copy = KVec::new();
        copy.extend_from_slice(options.to_bytes_with_nul(), GFP_KERNEL)?;
        // SAFETY: Both are C strings, and the options are ours to overwrite. The file is new.
        unsafe {
            Self::adopt(bindings::storm_file_on_new_mount(
                fs.as_char_ptr(),
                copy.as_mut_ptr(),
            ))
        }
    }

    /// An empty, nameless file in the current task's directory.
    pub(crate) fn in_cwd() -> Result<Self> {
        // SAFETY: The file is new.
        unsafe { Self::adopt(bindings::storm_file_in_cwd()) }
    }

    pub(crate) fn open_to_write(path: &CStr) -> Result<Self> {
        // SAFETY: `path` is a C string, and the file is new.
        unsafe { Self::adopt(bindings::storm_file_open_to_write(path.as_char_ptr())) }
    }

    /// Another `struct file` of the same inode, for reading.
    pub(crate) fn reopen(&self) -> Result<Self> {
        // SAFETY: Our file is open, and the other is new.
        unsafe { Self::adopt(bindings::storm_file_reopen(self.0.as_ptr())) }
    }

    /// Leaves alone what lies past the end of the file.
    #[inline(always)]
    pub(crate) fn read(&self, page: usize, to: &mut [u8]) -> Result {
        let (file, length) = (self.0.as_ptr(), to.len());
        // SAFETY: The file is open, and `to` is valid for `length` bytes.
        let read = unsafe {
            bindings::storm_file_read(file, to.as_mut_ptr().cast(), length, offset(page))
        };
        to_result(read as c_int)
    }

    pub(crate) fn write(&self, page: usize, from: &[u8]) -> Result {
        let (file, length) = (self.0.as_ptr(), from.len());
        // SAFETY: The file is open, and `from` is valid for `length` bytes.
        let written =
            unsafe { bindings::storm_file_write(file, from.as_ptr().cast(), length, offset(page)) };
        to_result(written as c_int)?;
        (written as usize == length).then_some(()).ok_or(ENOSPC)
    }

    pub(crate) fn truncate(&self, pages: usize) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::storm_file_truncate(self.0.as_ptr(), offset(pages)) })
    }

    pub(crate) fn punch(&self, first: usize, pages: usize) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe {
            bindings::storm_file_punch(self.0.as_ptr(), offset(first), offset(pages))
        })
    }

    /// Whether the file system punches holes. It is tried at page `end`, where there is no data.
    pub(crate) fn can_punch(&self, end: usize) -> bool {
        // The kernel crate of Linux 7.2 has no constant for this error.
        let unsupported = Error::from_errno(-(kernel::bindings::EOPNOTSUPP as i32));
        self.punch(end, 1) != Err(unsupported)
    }

    pub(crate) fn write_back(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::storm_file_write_back(self.0.as_ptr()) })
    }

    /// Drops the clean, unused folios of a range. Returns how many pages that was.
    pub(crate) fn evict(&self, first: usize, last: usize) -> usize {
        // SAFETY: The file is open.
        unsafe { bindings::storm_file_evict(self.0.as_ptr(), first, last) }
    }

    /// Brings the page in if it is not cached.
    pub(crate) fn read_folio(&self, page: usize) -> Option<FolioRef> {
        // SAFETY: The file is open, and the helper returns a reference or an error.
        unsafe { FolioRef::adopt(bindings::storm_file_read_folio(self.0.as_ptr(), page)) }
    }

    /// `filemap_get_folio()`.
    #[inline(always)]
    pub(crate) fn get_folio(&self, page: usize) -> Option<FolioRef> {
        // SAFETY: The file is open, and the helper returns a reference or an error.
        unsafe { FolioRef::adopt(bindings::storm_filemap_get_folio(self.0.as_ptr(), page)) }
    }

    /// `filemap_lock_folio()`. The folio is locked while `work` runs.
    pub(crate) fn lock_folio<T>(
        &self,
        page: usize,
        work: impl FnOnce(Option<Cached<'_>>) -> T,
    ) -> T {
        // SAFETY: The file is open, and the helper returns a reference or an error.
        let folio =
            unsafe { FolioRef::adopt(bindings::storm_filemap_lock_folio(self.0.as_ptr(), page)) };
        let result = work(folio.as_ref().map(FolioRef::cached));
        if let Some(folio) = folio {
            // SAFETY: We hold the folio and its lock.
            unsafe { bindings::storm_pagecache_unlock(folio.0.as_ptr()) };
        }
        result
    }

    /// `filemap_get_folios()` on [`GANG`] pages.
    pub(crate) fn get_folios(&self, first: usize) -> [Option<FolioRef>; GANG] {
        let mut folios = [null_mut(); GANG];
        // SAFETY: The file is open, and the helper puts references in at most `GANG` slots.
        unsafe {
            bindings::storm_filemap_get_folios(self.0.as_ptr(), first, folios.as_mut_ptr());
            folios.map(|folio| FolioRef::adopt(folio))
        }
    }

    fn peek(&self, page: usize) -> *mut folio {
        // SAFETY: The file is open.
        unsafe { bindings::storm_filemap_peek(self.0.as_ptr(), page) }
    }

    /// A lockless lookup whose references `native` takes and drops. Without `recheck` it may give
    /// `work` any folio at all.
    pub(crate) fn look_up<R: GetPut, T>(
        &self,
        native: &Native<'_, R>,
        page: usize,
        recheck: bool,
        work: impl FnOnce(Option<Cached<'_>>) -> T,
    ) -> T {
        loop {
            let reading = rcu::read_lock();
            let Some(found) = NonNull::new(self.peek(page)) else {
                drop(reading);
                return work(None);
            };
            native.0.pause();
            let held = native.try_get(found, &reading);
            let held = held.filter(|_| !recheck || self.peek(page) == found.as_ptr());
            drop(reading);
            if let Some(held) = held {
                return work(Some(Cached(held.folio)));
            }
            super::cpu::cond_resched();
        }
    }
}

/// A reference taken by the kernel's own code.
pub(crate) struct FolioRef(NonNull<folio>);

impl FolioRef {
    /// # Safety
    ///
    /// `folio` is null, an error pointer, or a reference that the caller gives up.
    #[inline(always)]
    unsafe fn adopt(folio: *mut folio) -> Option<Self> {
        NonNull::new(from_err_ptr(folio).ok()?).map(Self)
    }

    #[inline(always)]
    pub(crate) fn cached(&self) -> Cached<'_> {
        // SAFETY: We hold a reference, and `Cached` does not touch the count.
        Cached(unsafe { Folio::from_raw(self.0) })
    }
}

impl Drop for FolioRef {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe { bindings::storm_folio_put(self.0.as_ptr()) }
    }
}

/// A folio that a lookup returned, for as long as its reference is held.
#[derive(Clone, Copy)]
pub(crate) struct Cached<'a>(Folio<'a>);

impl Cached<'_> {
    /// Whether it holds `page` of `file`, or with `allow_truncated`, perhaps did until just now.
    #[inline(always)]
    pub(crate) fn is_of(self, file: &PageFile, page: usize, allow_truncated: bool) -> bool {
        // SAFETY: The folio is held and the file is open.
        unsafe {
            bindings::storm_folio_is_of(self.0.as_ptr(), file.0.as_ptr(), page, allow_truncated)
        }
    }

    pub(crate) fn pages(self) -> usize {
        // SAFETY: The folio is held.
        unsafe { bindings::storm_folio_nr_pages(self.0.as_ptr()) }
    }

    pub(crate) fn pfn(self) -> usize {
        self.0.pfn()
    }

    /// The first eight bytes of `page` of `file`, if this folio has valid data for it.
    pub(crate) fn content(self, file: &PageFile, page: usize) -> Option<u64> {
        // SAFETY: The folio is held.
        let uptodate = || unsafe { bindings::storm_folio_test_uptodate(self.0.as_ptr()) };
        // A folio in the page cache is aligned to its size.
        (self.is_of(file, page, false) && uptodate())
            .then(|| self.0.payload(page % self.pages()).load(Relaxed))
    }
}

/// An implementation that may count on the kernel's own folios.
pub(crate) struct Native<'a, R>(&'a R, bool);

/// A reference taken through a [`Native`].
struct Held<'a, R: GetPut> {
    refcount: &'a R,
    folio: Folio<'a>,
}

impl<R: GetPut> Drop for Held<'_, R> {
    fn drop(&mut self) {
        if self.refcount.put(self.folio, 1) {
            // SAFETY: The put was the last, under the kernel's protocol as `Native::new` requires.
            // A `FolioCell` holds a reference to the folio that it owns, so there is none.
            unsafe { self.folio.destroy() }
        }
    }
}

/// What a PFN walker found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Visit {
    /// No page, or one in use by someone who may not expect a passing reference.
    Skipped,
    Refused,
    Got,
    /// The get succeeded on a free page or a tail.
    GotDead,
}

impl<'a, R: GetPut> Native<'a, R> {
    /// # Safety
    ///
    /// `refcount` treats the word exactly as the running kernel does, and its pause points do not
    /// sleep.
    pub(crate) unsafe fn new(refcount: &'a R, guard: bool) -> Self {
        Self(refcount, guard)
    }

    fn try_get(&self, page: NonNull<folio>, _: &rcu::Guard) -> Option<Held<'a, R>> {
        // SAFETY: A speculative get is what the kernel's protocol allows on any page under RCU.
        let folio = unsafe { Folio::from_raw(page) };
        let refcount = self.0;
        refcount
            .try_get(folio, 1, self.1)
            .then(|| Held { refcount, folio })
    }

    /// Takes and drops a passing reference on the page at `pfn`, if it is dead or on an LRU.
    pub(crate) fn visit(&self, pfn: usize) -> Visit {
        // SAFETY: The helper takes any PFN.
        let Some(page) = NonNull::new(unsafe { bindings::storm_pfn_page(pfn) }) else {
            return Visit::Skipped;
        };
        // SAFETY: These only read the `struct page`, which anyone may do.
        let dead = || unsafe { bindings::storm_page_is_free_or_tail(page.as_ptr()) };
        // SAFETY: As above.
        if !dead() && !unsafe { bindings::storm_page_is_lru(page.as_ptr()) } {
            return Visit::Skipped;
        }
        let Some(held) = self.try_get(page, &rcu::read_lock()) else {
            return Visit::Refused;
        };
        if !dead() {
            return Visit::Got;
        }
        // A put might free it a second time.
        core::mem::ManuallyDrop::new(held)
            .folio
            .word()
            .fetch_sub(1, Relaxed);
        Visit::GotDead
    }
}
