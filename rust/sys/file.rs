// SPDX-License-Identifier: GPL-2.0

//! debugfs files that pin the module while they are open.
//!
//! `kernel::debugfs` sets no `owner`, so closing one of its files after `rmmod` oopses. It also has
//! no state for each open file, which a reader needs to see one whole result.

use crate::bindings;
use core::ptr::null_mut;
use kernel::{
    bindings::{
        debugfs_create_dir, debugfs_create_file_unsafe, debugfs_remove, default_llseek, dentry,
        file, file_operations, fl_owner_t, inode, loff_t,
    },
    error::{from_err_ptr, from_result},
    prelude::*,
    sync::Arc,
    uaccess::{UserSlice, UserSliceReader, UserSliceWriter},
};

/// One open file. Its methods may be called from many threads at once.
pub(crate) trait OpenFile: Send + Sync + Sized {
    /// What every opening of the file shares.
    type Node: Send + Sync;

    fn open(node: &Self::Node) -> Result<Pin<KBox<Self>>>;
    fn read(&self, to: UserSliceWriter, offset: &mut i64) -> Result<usize>;
    /// Takes all of `from`, or fails.
    fn write(&self, from: UserSliceReader) -> Result;
    /// Called at every `close()`, which returns this method's error. If `last` is true, no write
    /// can follow.
    fn flush(&self, last: bool) -> Result;
}

/// A directory at the root of debugfs. Like all of debugfs, a file that cannot be made is left out.
///
/// # Invariants
///
/// `dentry` is a debugfs directory. Each file in it has `operations` as its operations and a
/// node of `files` as its `i_private`.
pub(crate) struct Directory<F: OpenFile> {
    dentry: *mut dentry,
    operations: KBox<file_operations>,
    files: Entries<F>,
}

/// Each file's name, mode and node.
type Entries<F> = KVec<(&'static CStr, u16, Arc<<F as OpenFile>::Node>)>;

// SAFETY: A dentry may be removed from any thread, and the nodes are `Send` and `Sync`.
unsafe impl<F: OpenFile> Send for Directory<F> {}
// SAFETY: No method takes `&self`.
unsafe impl<F: OpenFile> Sync for Directory<F> {}

impl<F: OpenFile> Directory<F> {
    /// # Safety
    ///
    /// No file may be open when the directory is dropped. An open file pins the module, so it is
    /// enough to drop it in the module's exit.
    pub(crate) unsafe fn new(name: &CStr, files: Entries<F>) -> Result<Self> {
        let operations = file_operations {
            // SAFETY: No preconditions.
            owner: unsafe { bindings::storm_this_module() },
            llseek: Some(default_llseek),
            open: Some(Self::open),
            read: Some(Self::read),
            write: Some(Self::write),
            flush: Some(Self::flush),
            release: Some(Self::release),
            ..pin_init::zeroed()
        };
        let operations = KBox::new(operations, GFP_KERNEL)?;
        // SAFETY: `name` is a C string, and a null parent is the root.
        let dentry = from_err_ptr(unsafe { debugfs_create_dir(name.as_char_ptr(), null_mut()) })?;
        // INVARIANT: The files are made below.
        let this = Self {
            dentry,
            operations,
            files,
        };
        for (name, mode, node) in &this.files {
            let (data, operations) = (Arc::as_ptr(node).cast_mut(), &raw const *this.operations);
            // SAFETY: `data` and `operations` live until the directory is dropped, when no file is
            // open, so the files need none of debugfs's protection against removal.
            unsafe {
                debugfs_create_file_unsafe(
                    name.as_char_ptr(),
                    *mode,
                    dentry,
                    data.cast(),
                    operations,
                )
            };
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// `file` was opened by `Self::open` and is not released during `'a`.
    unsafe fn state<'a>(file: *mut file) -> &'a F {
        // SAFETY: `open` put a leaked `KBox<F>` there, which only `release` frees.
        unsafe { &*(*file).private_data.cast::<F>() }
    }

    /// # Safety
    ///
    /// Called by the VFS, on a file of a live `Directory<F>`.
    unsafe extern "C" fn open(inode: *mut inode, file: *mut file) -> c_int {
        from_result(|| {
            // SAFETY: By the type invariants `i_private` is a live node.
            let state = F::open(unsafe { &*(*inode).i_private.cast::<F::Node>() })?;
            // SAFETY: `file` is ours during `open`, and `release` drops the box without moving it.
            unsafe {
                (*file).private_data = KBox::into_raw(Pin::into_inner_unchecked(state)).cast()
            };
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Called by the VFS, on an open file.
    unsafe extern "C" fn read(
        file: *mut file,
        buffer: *mut c_char,
        length: usize,
        offset: *mut loff_t,
    ) -> isize {
        let to = UserSlice::new(UserPtr::from_ptr(buffer.cast()), length).writer();
        // SAFETY: The file is open, and the VFS lends us `offset` for this call.
        let (state, offset) = unsafe { (Self::state(file), &mut *offset) };
        from_result(|| Ok(state.read(to, offset)? as isize))
    }

    /// # Safety
    ///
    /// Called by the VFS, on an open file.
    unsafe extern "C" fn write(
        file: *mut file,
        buffer: *const c_char,
        length: usize,
        _offset: *mut loff_t,
    ) -> isize {
        let from = UserSlice::new(UserPtr::from_ptr(buffer.cast_mut().cast()), length).reader();
        // SAFETY: The file is open.
        let state = unsafe { Self::state(file) };
        from_result(|| state.write(from).map(|()| length as isize))
    }

    /// # Safety
    ///
    /// Called by the VFS, on an open file.
    unsafe extern "C" fn flush(file: *mut file, _owner: fl_owner_t) -> c_int {
        // SAFETY: The file is open.
        let (state, last) =
            unsafe { (Self::state(file), bindings::storm_file_is_last_writer(file)) };
        from_result(|| state.flush(last).map(|()| 0))
    }

    /// # Safety
    ///
    /// Called by the VFS, once, after every other use of an open file.
    unsafe extern "C" fn release(_inode: *mut inode, file: *mut file) -> c_int {
        // SAFETY: `open` leaked this box, and nothing else uses it any more.
        drop(unsafe { KBox::from_raw((*file).private_data.cast::<F>()) });
        0
    }
}

impl<F: OpenFile> Drop for Directory<F> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants `dentry` is a debugfs directory.
        unsafe { debugfs_remove(self.dentry) }
    }
}
