// SPDX-License-Identifier: GPL-2.0

//! Loads the shared object that the host command builds from a kernel tree's C.
//!
//! The explorer and userbench both include this file. The object's code is the user's own, and is
//! trusted as a kernel would trust it.
//!
//! The tree's C refers to many kernel symbols that are not linked in. Each of these *missing*
//! symbols is given a range of addresses, so that the address of an access tells which symbol the
//! code needed. The host command knows the symbols by number.

use std::{
    ffi::{CStr, CString},
    io::{Error, Result},
    ops::Range,
};

/// The size of each missing symbol's range. `userspace/objects.py` has the same constant.
const MISSING_SIZE: usize = 64 << 10;

/// A tree's shared object, loaded into this process.
///
/// # Invariants
///
/// `handle` was returned by `dlopen()`, and is never closed. So the address of a symbol stays valid
/// until the process ends.
pub struct SharedObject {
    handle: *mut libc::c_void,
    path: String,
    missing: Range<usize>,
}

// SAFETY: No method changes the object, and `dlsym()` may be called from any thread.
unsafe impl Sync for SharedObject {}

impl SharedObject {
    /// Loads the object at `path`, which the host command has built.
    pub fn open(path: &str) -> Result<Self> {
        let name = CString::new(path)?;
        // SAFETY: `name` is a C string. The object has no constructors, so none of its code runs.
        let handle = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_NOW) };
        if handle.is_null() {
            // SAFETY: `dlopen()` has just failed on this thread, so `dlerror()` returns a C string.
            let why = unsafe { CStr::from_ptr(libc::dlerror()) };
            return Err(Error::other(why.to_string_lossy()));
        }
        // INVARIANT: `dlopen()` has succeeded.
        let mut object = Self {
            handle,
            path: path.to_owned(),
            missing: 0..0,
        };
        object.missing = object.symbol("storm_missing")?..object.symbol("storm_missing_end")?;
        Ok(object)
    }

    /// Returns the address of the function or variable `name`.
    pub fn symbol(&self, name: &str) -> Result<usize> {
        let wanted = CString::new(name)?;
        // SAFETY: By the type invariants `handle` is open, and `wanted` is a C string.
        match unsafe { libc::dlsym(self.handle, wanted.as_ptr()) } as usize {
            0 => Err(Error::other(format!("{} has no symbol {name}", self.path))),
            address => Ok(address),
        }
    }

    /// Returns the addresses of the functions that run the patch's boot code, in calling order.
    ///
    /// These functions take no arguments.
    pub fn boot_functions(&self) -> Vec<usize> {
        let function = |number| self.symbol(&format!("storm_boot_{number}")).ok();
        (0..).map_while(function).collect()
    }

    /// Returns the addresses that stand for the missing symbols. The range starts on a page.
    pub fn missing(&self) -> Range<usize> {
        self.missing.clone()
    }

    /// Returns the number of the missing symbol that `address` belongs to, if there is one.
    ///
    /// The code reaches a per-CPU variable by adding a CPU's offset to the symbol's address, so
    /// each of `per_cpu_offsets` is tried too.
    pub fn missing_symbol(&self, address: usize, per_cpu_offsets: &[usize]) -> Option<usize> {
        let offsets = [0].iter().chain(per_cpu_offsets);
        let mut candidates = offsets.map(|&offset| address.wrapping_sub(offset));
        let found = candidates.find(|it| self.missing.contains(it))?;
        Some((found - self.missing.start) / MISSING_SIZE)
    }
}
