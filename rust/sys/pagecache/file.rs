// SPDX-License-Identifier: GPL-2.0

//! A real file, and the kernel's own lookups in its page cache.

use super::{Cached, FolioRef};
use crate::{
    bindings,
    sys::{buffer::render, unsupported},
};
use core::{
    fmt::Display,
    ptr::{null_mut, NonNull},
};
use kernel::{
    bindings::{file, folio},
    error::{from_err_ptr, to_result},
    fs::File,
    page::PAGE_SIZE,
    prelude::*,
    sync::{aref::ARef, atomic::Relaxed},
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
    pub(crate) fn on_new_mount(fs: &CStr, options: impl Display) -> Result<Self> {
        let mut options = render(format_args!("{options}\0"))?;
        // SAFETY: Both are C strings, and the options are ours to overwrite. The file is new.
        unsafe {
            Self::adopt(bindings::storm_file_on_new_mount(
                fs.as_char_ptr(),
                options.as_mut_ptr(),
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

    /// Reads from the start of `page`. Bytes of `to` that lie past the end of the file are not
    /// changed.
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
        self.punch(end, 1) != Err(unsupported())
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

    /// Returns the folio of `page`, after reading it in if it is not cached.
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

    /// Returns whether `folio` holds `page` of this file. With `allow_truncated`, a folio that has
    /// that index and has just been truncated also counts.
    #[inline(always)]
    pub(crate) fn is_cached_in(
        &self,
        folio: Cached<'_>,
        page: usize,
        allow_truncated: bool,
    ) -> bool {
        // SAFETY: The folio is held and the file is open.
        unsafe {
            bindings::storm_folio_is_of(folio.0.as_ptr(), self.0.as_ptr(), page, allow_truncated)
        }
    }

    /// Returns the first eight bytes of `page`, if `folio` has valid data for that page.
    pub(crate) fn content(&self, folio: Cached<'_>, page: usize) -> Option<u64> {
        // SAFETY: The folio is held.
        let uptodate = || unsafe { bindings::storm_folio_test_uptodate(folio.0.as_ptr()) };

        // A folio in the page cache is aligned to its size.
        (self.is_cached_in(folio, page, false) && uptodate())
            .then(|| folio.0.payload(page % folio.pages()).load(Relaxed))
    }

    pub(super) fn peek(&self, page: usize) -> *mut folio {
        // SAFETY: The file is open.
        unsafe { bindings::storm_filemap_peek(self.0.as_ptr(), page) }
    }
}
