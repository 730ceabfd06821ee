// SPDX-License-Identifier: GPL-2.0

//! The kernel's other reference counts and the bare ceiling, `rust/helpers/peers.c`.

use super::folio::Folio;
use crate::bindings;

/// A reference count that lives beside the folio's own.
pub(crate) trait Peer {
    /// Sets the count to 1.
    fn init(folio: Folio<'_>);
    fn read(folio: Folio<'_>) -> u32;
    fn get(folio: Folio<'_>) -> bool;
    fn put(folio: Folio<'_>) -> bool;
}

/// Wraps four helpers that use `folio->private`.
macro_rules! peer {
    ($name:ident: $init:ident $read:ident $get:ident $put:ident) => {
        pub(crate) struct $name;

        impl Peer for $name {
            fn init(folio: Folio<'_>) {
                // SAFETY: Only the kernel's protocol sees folios that are not private to the
                // module, so `private` is ours. `FolioCell` clears it.
                unsafe { bindings::$init(folio.as_ptr()) }
            }

            fn read(folio: Folio<'_>) -> u32 {
                // SAFETY: As in `init`.
                unsafe { bindings::$read(folio.as_ptr()) }
            }

            #[inline(always)]
            fn get(folio: Folio<'_>) -> bool {
                // SAFETY: As in `init`.
                unsafe { bindings::$get(folio.as_ptr()) }
            }

            #[inline(always)]
            fn put(folio: Folio<'_>) -> bool {
                // SAFETY: As in `init`.
                unsafe { bindings::$put(folio.as_ptr()) }
            }
        }
    };
}

peer!(RefcountT: storm_refcount_init storm_refcount_read storm_refcount_get storm_refcount_put);
peer!(Rcuref: storm_rcuref_init storm_rcuref_read storm_rcuref_get storm_rcuref_put);
peer!(FileRef: storm_file_ref_init storm_file_ref_read storm_file_ref_get storm_file_ref_put);

/// One ordered add and one ordered subtract, `pairs` times.
#[inline(always)]
pub(crate) fn bare_pairs(folio: Folio<'_>, pairs: u32) {
    // SAFETY: Only changes the word, which `Folio` allows.
    unsafe { bindings::storm_bare_pairs(folio.as_ptr(), pairs) }
}
