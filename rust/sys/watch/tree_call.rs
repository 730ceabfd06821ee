// SPDX-License-Identifier: GPL-2.0

//! Calls one of the kernel's functions by name for a replay, and keeps it from doing harm.

use super::{watch, Watcher};
use crate::{
    bindings,
    sys::{
        folio::{max_order, FolioCell},
        hooks::Access,
    },
};
use core::cell::Cell;

/// The outcome of a call to one of the kernel's functions.
#[derive(Clone, Copy, Default)]
pub(crate) struct Called {
    /// The return value: a count, or 1 for true and 0 for false.
    pub(crate) result: u32,
    /// Whether the function tried to free the folio.
    pub(crate) freed: bool,
    /// Whether one of mm's debug assertions failed.
    pub(crate) asserted: bool,
}

/// A watcher that keeps a function from freeing pages or from hitting `BUG()`, however it is
/// misused.
struct Harmless<'a> {
    pfn: usize,
    accessed: &'a dyn Fn(Access),
    called: Cell<Called>,
}

impl Watcher for Harmless<'_> {
    fn accessed(&self, access: Access) {
        (self.accessed)(access);
    }

    fn failed(&self) -> bool {
        self.called.set(Called {
            asserted: true,
            ..self.called.get()
        });
        true
    }

    fn freeing(&self, pfn: usize, _order: u32) -> bool {
        let called = self.called.get();
        self.called.set(Called {
            freed: called.freed || pfn == self.pfn,
            ..called
        });
        true
    }
}

/// One of the functions of `rust/helpers/calls.c`, with its arguments.
#[derive(Clone, Copy)]
pub(crate) struct TreeCall {
    pub(crate) name: &'static str,
    pub(crate) n: u32,
    pub(crate) order: u32,
    pub(crate) guard: bool,
}

impl TreeCall {
    /// Calls the function on the folio that `cell` owns. The cell still owns the folio afterwards.
    ///
    /// `accessed` is called like [`Watcher::accessed`]. Returns `None` if the function cannot be
    /// watched.
    pub(crate) fn make(self, cell: &FolioCell, accessed: &dyn Fn(Access)) -> Option<Called> {
        let folio = Some(cell.folio()).filter(|&folio| cell.owns(folio))?;
        let harmless = Harmless {
            pfn: folio.pfn(),
            accessed,
            called: Default::default(),
        };
        let order = self.order.min(max_order());
        let (name, length) = (self.name.as_ptr().cast(), self.name.len());
        // SAFETY: `name` is valid for `length` bytes. The folio is private and on no list. These
        // functions change only its `_refcount` until they free it, and `harmless` prevents the
        // free.
        let call = || unsafe {
            bindings::storm_call(
                name,
                length,
                folio.as_ptr(),
                self.n as i32,
                order,
                self.guard,
            )
        };
        Some(Called {
            result: watch(folio.into(), &harmless, call).ok()?.try_into().ok()?,
            ..harmless.called.get()
        })
    }
}
