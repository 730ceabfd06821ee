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

/// What one of the tree's functions did.
#[derive(Clone, Copy, Default)]
pub(crate) struct Called {
    /// The count, or 1 for true, or 0.
    pub(crate) result: u32,
    /// It would have freed the folio.
    pub(crate) freed: bool,
    /// One of mm's debug assertions failed.
    pub(crate) asserted: bool,
}

/// Keeps a function from freeing anything or from stopping the kernel, however it is misused.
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
    /// Calls it on the folio that `cell` owns, which stays the cell's whatever it does.
    ///
    /// `accessed` is as in [`Watcher`]. Gives none if the function cannot be watched.
    pub(crate) fn make(self, cell: &FolioCell, accessed: &dyn Fn(Access)) -> Option<Called> {
        let folio = Some(cell.folio()).filter(|&folio| cell.owns(folio))?;
        let harmless = Harmless {
            pfn: folio.pfn(),
            accessed,
            called: Default::default(),
        };
        let order = self.order.min(max_order());
        let (name, length) = (self.name.as_ptr().cast(), self.name.len());
        // SAFETY: `name` has that length. The folio is private and on no list. These functions
        // change nothing of it but the word, up to where they free it, and `harmless` stops them.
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
