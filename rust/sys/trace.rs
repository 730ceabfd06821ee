// SPDX-License-Identifier: GPL-2.0

//! Probes on the page reference tracepoints, and the names of the functions that fire them.

use super::page::Page;
use crate::{bindings, checker::track::Op};
use core::{fmt, ops::Range, ptr::NonNull};
use kernel::{error::to_result, prelude::*, sync::Arc};

pub(crate) const AVAILABLE: bool = cfg!(CONFIG_DEBUG_PAGE_REF);
/// Whether folio_storm's kernel patches have added the tracepoints for reads and for marks.
pub(crate) const HAS_READS: bool = cfg!(CONFIG_ATOMIC_WATCH_PAGE_REF);
pub(crate) const HAS_MARKS: bool = cfg!(CONFIG_DEBUG_CODE_MARKS);

pub(crate) const DEPTH: usize = bindings::STORM_STACK_DEPTH as usize;

/// A call stack: the return addresses, innermost first, padded with zeroes.
pub(crate) type Stack = [usize; DEPTH];

/// A set of tracepoints.
#[derive(Clone, Copy)]
pub(crate) struct Points(&'static [bindings::storm_point]);

impl Points {
    /// The tracepoints that change a count. Those that end a page's life are attached first, so
    /// that the tracker cannot see a life start and then miss its end.
    pub(crate) const CHANGES: Self = Self(&[
        bindings::storm_point_STORM_POINT_FREE,
        bindings::storm_point_STORM_POINT_MOD_AND_TEST,
        bindings::storm_point_STORM_POINT_MOD_AND_RETURN,
        bindings::storm_point_STORM_POINT_FREEZE,
        bindings::storm_point_STORM_POINT_MOD,
        bindings::storm_point_STORM_POINT_MOD_UNLESS,
        bindings::storm_point_STORM_POINT_UNFREEZE,
        bindings::storm_point_STORM_POINT_SET,
        bindings::storm_point_STORM_POINT_ALLOC_MOVABLE,
    ]);
    pub(crate) const READS: Self = Self(&[bindings::storm_point_STORM_POINT_READ]);
    pub(crate) const MARKS: Self = Self(&[bindings::storm_point_STORM_POINT_MARK]);
}

/// What a tracepoint reports.
#[derive(Clone, Copy)]
pub(crate) enum What {
    /// A change of the count. The number is the `refs` of [`crate::checker::track::Event`].
    Change(Page, Op, i32),
    /// A read of the count, or a get or a freeze that has failed.
    Read(Page),
    AllocatedMovable(Page),
    Mark(usize),
}

/// One firing of a tracepoint, whose probe has not returned yet.
pub(crate) struct Hit<'a>(&'a bindings::storm_hit);

impl Hit<'_> {
    #[inline(always)]
    pub(crate) fn what(&self) -> What {
        let (value, result) = (self.0.value, self.0.result);
        let Some(page) = NonNull::new(self.0.page.cast()) else {
            return What::Mark(value as usize);
        };
        // SAFETY: The tracepoints are given pages of the memory map.
        let page = unsafe { Page::from_raw(page) };
        let change = |op| What::Change(page, op, value);
        match self.0.point {
            bindings::storm_point_STORM_POINT_SET => change(Op::Set),
            bindings::storm_point_STORM_POINT_UNFREEZE => change(Op::Unfreeze),
            bindings::storm_point_STORM_POINT_FREE => change(Op::Free),
            bindings::storm_point_STORM_POINT_ALLOC_MOVABLE => What::AllocatedMovable(page),
            bindings::storm_point_STORM_POINT_MOD if value < 0 => change(Op::Decrement),
            bindings::storm_point_STORM_POINT_MOD if value > 0 => change(Op::Get),
            bindings::storm_point_STORM_POINT_MOD_AND_TEST if result != 0 => change(Op::LastPut),
            bindings::storm_point_STORM_POINT_MOD_AND_TEST => change(Op::Put),
            bindings::storm_point_STORM_POINT_MOD_AND_RETURN => match (value > 0, result) {
                (true, _) => change(Op::Get),
                (false, 0) => change(Op::LastPut),
                (false, _) => change(Op::Put),
            },
            bindings::storm_point_STORM_POINT_MOD_UNLESS if result != 0 => change(Op::TryGet),
            bindings::storm_point_STORM_POINT_FREEZE if result != 0 => {
                What::Change(page, Op::Freeze, value.wrapping_neg())
            }
            _ => What::Read(page),
        }
    }

    #[inline(always)]
    pub(crate) fn stack(&self) -> Stack {
        let mut stack = [0; DEPTH];
        // SAFETY: The probe that made the hit is still running, on this stack. `stack` has room
        // for `STORM_STACK_DEPTH` addresses.
        unsafe { bindings::storm_hit_stack(self.0, stack.as_mut_ptr()) };
        stack
    }
}

pub(crate) trait Listener: Send + Sync {
    /// Called for each firing. It may be called in any context, and may be re-entered.
    fn hit(&self, hit: &Hit<'_>);
}

/// The probes on a set of tracepoints. Dropping this value waits for the probes that are running.
///
/// # Invariants
///
/// `raw`, whose context is `listener`, is registered with each of `points`.
pub(crate) struct Probes<T: Listener> {
    points: &'static [bindings::storm_point],
    raw: KBox<bindings::storm_listener>,
    _listener: Arc<T>,
}

// SAFETY: Any thread may unregister a probe, and `T` is `Send` and `Sync`.
unsafe impl<T: Listener> Send for Probes<T> {}

/// # Safety
///
/// `context` points to a `T`, and `hit` to the calling probe's hit. Both outlive the call.
unsafe extern "C" fn forward<T: Listener>(context: *const c_void, hit: *const bindings::storm_hit) {
    // SAFETY: By the safety requirements.
    let (listener, hit) = unsafe { (&*context.cast::<T>(), &*hit) };
    listener.hit(&Hit(hit));
}

impl<T: Listener> Probes<T> {
    pub(crate) fn attach(Points(points): Points, listener: Arc<T>) -> Result<Self> {
        let raw = bindings::storm_listener {
            hit: Some(forward::<T>),
            context: Arc::as_ptr(&listener).cast(),
        };
        // INVARIANT: There are no points yet.
        let mut probes = Self {
            points: &[],
            raw: KBox::new(raw, GFP_KERNEL)?,
            _listener: listener,
        };
        for (done, &point) in points.iter().enumerate() {
            // SAFETY: `point` is one of the enum's, and `raw` lives until `drop` has removed it.
            to_result(unsafe { bindings::storm_listen(point, &*probes.raw, true) })?;
            // INVARIANT: `point` has just been registered.
            probes.points = &points[..=done];
        }
        Ok(probes)
    }
}

impl<T: Listener> Drop for Probes<T> {
    fn drop(&mut self) {
        for &point in self.points.iter().rev() {
            // SAFETY: By the type invariants, `raw` is registered with `point`.
            unsafe { bindings::storm_listen(point, &*self.raw, false) };
        }
        // SAFETY: No preconditions.
        unsafe { bindings::storm_wait_for_probes() };
    }
}

/// A return address as a stack trace shows it: `function+0xoffset/0xsize [module]`.
pub(crate) struct Symbol {
    address: usize,
    text: [u8; bindings::STORM_SYMBOL_SIZE as usize],
    length: usize,
}

impl Symbol {
    /// Looks up the symbol of `address`. It may be called in any context.
    pub(crate) fn of(address: usize) -> Self {
        let mut text = [0; bindings::STORM_SYMBOL_SIZE as usize];
        // SAFETY: The helper writes at most `STORM_SYMBOL_SIZE` bytes, and takes any address.
        let length = unsafe { bindings::storm_symbol(text.as_mut_ptr().cast(), address) };
        Self {
            address,
            text,
            length: length as usize,
        }
    }

    fn text(&self) -> &str {
        let text = self.text.get(..self.length).unwrap_or_default();
        core::str::from_utf8(text).unwrap_or_default()
    }

    /// Returns the function's name, without a suffix such as `.part.0` that the compiler has added.
    pub(crate) fn function(&self) -> &str {
        self.text().split(['+', '.']).next().unwrap_or_default()
    }

    /// Returns the function's address range. It is parsed from the text, because kallsyms exports
    /// nothing else to modules.
    pub(crate) fn extent(&self) -> Option<Range<usize>> {
        let (offset, size) = self.text().split_once("+0x")?.1.split_once("/0x")?;
        let number = |text: &str| usize::from_str_radix(text.split(' ').next()?, 16).ok();
        let start = self.address.checked_sub(number(offset)?)?;
        Some(start..start.checked_add(number(size)?)?)
    }
}

impl fmt::Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}
