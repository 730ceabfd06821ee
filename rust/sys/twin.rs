// SPDX-License-Identifier: GPL-2.0

//! The C twin of the locked bit, `rust/helpers/locked_bit.c`.

use super::folio::Folio;
use crate::{
    bindings::{self, storm_event, storm_hooks},
    protocol::Event,
    refcount::{GetPut, Hooks, Refcount},
};
use kernel::prelude::*;

pub(crate) struct Twin<H>(pub(crate) H);

/// # Safety
///
/// `context` points to a live `H`.
unsafe extern "C" fn pause<H: Hooks>(context: *const c_void) {
    // SAFETY: By the safety requirements.
    unsafe { &*context.cast::<H>() }.pause();
}

/// # Safety
///
/// `context` points to a live `H`.
unsafe extern "C" fn note<H: Hooks>(context: *const c_void, event: storm_event) {
    // SAFETY: By the safety requirements.
    unsafe { &*context.cast::<H>() }.note(match event {
        bindings::storm_event_STORM_CAS_RETRY => Event::CasRetry,
        bindings::storm_event_STORM_REVIVAL => Event::Revival,
        bindings::storm_event_STORM_LOST_CLAIM => Event::LostClaim,
        _ => Event::Reset,
    });
}

/// Defines a method that is the C function of the same shape.
macro_rules! twin {
    ($method:ident = $function:ident($($arg:ident: $type:ty),*) $(-> $result:ty)?) => {
        #[inline(always)]
        fn $method(&self, folio: Folio<'_>, $($arg: $type),*) $(-> $result)? {
            let hooks = storm_hooks {
                pause: if H::PAUSES { Some(pause::<H>) } else { None },
                note: Some(note::<H>),
                context: core::ptr::from_ref(&self.0).cast(),
            };
            // SAFETY: The twin only changes the word, which `Folio` allows, and calls the hooks
            // only before it returns, while `context` is a live `H`.
            unsafe { bindings::$function(folio.as_ptr(), $($arg,)* &hooks) }
        }
    };
}

impl<H: Hooks> GetPut for Twin<H> {
    twin!(try_get = storm_lb_try_get(n: u32, guard: bool) -> bool);
    twin!(put = storm_lb_put(n: u32) -> bool);

    fn reset_at(&self) -> Option<u32> {
        Some(bindings::STORM_LB_RESET_AT)
    }
}

impl<H: Hooks> Refcount for Twin<H> {
    twin!(count = storm_lb_count() -> u32);
    twin!(get = storm_lb_get(n: u32));
    twin!(dec = storm_lb_dec(n: u32));
    twin!(freeze = storm_lb_freeze(expected: u32) -> bool);
    twin!(unfreeze = storm_lb_unfreeze(n: u32));
    twin!(set = storm_lb_set(n: u32));

    fn frozen(&self) -> u32 {
        bindings::STORM_LB_FROZEN
    }
}
