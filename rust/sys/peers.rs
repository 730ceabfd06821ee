// SPDX-License-Identifier: GPL-2.0

//! The kernel's other reference counts and the two ceilings, `rust/helpers/peers.c`.
//!
//! They take one reference at a time and have no guard; [`crate::plan`] refuses anything else.

use super::folio::Folio;
use crate::{bindings, refcount::GetPut};
use kernel::sync::{atomic::Relaxed, rcu};

/// Wraps four helpers that use `folio->private`.
macro_rules! peer {
    ($name:ident: $init:ident $read:ident $get:ident $put:ident) => {
        pub(crate) struct $name;

        impl GetPut for $name {
            fn adopt(&self, folio: Folio<'_>, _: u32) {
                // SAFETY: Only the kernel's protocol sees folios that are not private to the
                // module, so `private` is ours. `FolioCell` clears it.
                unsafe { bindings::$init(folio.as_ptr()) }
            }

            fn raw(&self, folio: Folio<'_>) -> u32 {
                // SAFETY: As in `adopt`.
                unsafe { bindings::$read(folio.as_ptr()) }
            }

            #[inline(always)]
            fn try_get(&self, folio: Folio<'_>, _: u32, _: bool) -> bool {
                // SAFETY: As in `adopt`.
                unsafe { bindings::$get(folio.as_ptr()) }
            }

            #[inline(always)]
            fn put(&self, folio: Folio<'_>, _: u32) -> bool {
                // SAFETY: As in `adopt`.
                unsafe { bindings::$put(folio.as_ptr()) }
            }
        }
    };
}

peer!(RefcountT: storm_refcount_init storm_refcount_read storm_refcount_get storm_refcount_put);
peer!(Rcuref: storm_rcuref_init storm_rcuref_read storm_rcuref_get storm_rcuref_put);
peer!(FileRef: storm_file_ref_init storm_file_ref_read storm_file_ref_get storm_file_ref_put);

/// What no refcount can beat: a bare add and subtract, or with `RCU`, no reference at all.
pub(crate) struct Ceiling<const RCU: bool>;

impl<const RCU: bool> GetPut for Ceiling<RCU> {
    const CEILING: bool = true;

    #[inline(always)]
    fn ceiling(&self, folio: Folio<'_>, pairs: u32) {
        if !RCU {
            // SAFETY: Only changes the word, which `Folio` allows.
            return unsafe { bindings::storm_bare_pairs(folio.as_ptr(), pairs) };
        }
        for _ in 0..pairs {
            let _reading = rcu::read_lock();
            folio.word().load(Relaxed);
        }
    }

    fn try_get(&self, folio: Folio<'_>, n: u32, _: bool) -> bool {
        folio.word().fetch_add(n, Relaxed) != 0
    }

    fn put(&self, folio: Folio<'_>, n: u32) -> bool {
        folio.word().fetch_sub(n, Relaxed) == n
    }
}
