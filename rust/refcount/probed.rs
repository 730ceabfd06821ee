// SPDX-License-Identifier: GPL-2.0

//! Any implementation, chosen at run time, with pause points and a planted bug.
//!
//! This path is slow. Storms with delays or bugs use it, and so do replays and tests.

use super::{GetPut, Hooks, Job, ProtocolId, Refcount};
use crate::{
    protocol::{planted::Bug, Op},
    sys::{counters::Counters, folio::Folio, hooks::Access, pagecache::Getter, watch},
};

#[derive(Clone, Copy)]
pub(crate) struct Probed<'a> {
    pub(crate) protocol: ProtocolId,
    pub(crate) bug: Option<Bug>,
    pub(crate) counters: &'a Counters,
    pub(crate) pause: &'a dyn Fn(Access),
}

impl<'a> Probed<'a> {
    /// With no bug, and pause points that do nothing.
    pub(crate) fn plain(protocol: ProtocolId, counters: &'a Counters) -> Self {
        Self {
            protocol,
            bug: None,
            counters,
            pause: &drop,
        }
    }

    /// Returns the count, or 1 for true, or 0.
    #[inline(never)]
    pub(crate) fn apply(&self, folio: Folio<'_>, op: Op) -> u32 {
        self.protocol.dispatch(Watch(self), Apply(folio, op))
    }

    fn zones(&self) -> (u32, Option<u32>) {
        self.protocol.dispatch(Watch(self), Zones)
    }
}

#[derive(Clone, Copy)]
struct Watch<'a>(&'a Probed<'a>);

impl Hooks for Watch<'_> {
    const PAUSES: bool = true;

    fn pause(&self) {
        self.0.pause();
    }

    fn accessed(&self, access: Access) {
        (self.0.pause)(access);
    }

    fn bug(&self) -> Option<Bug> {
        self.0.bug
    }

    fn counters(&self) -> &Counters {
        self.0.counters
    }
}

struct Apply<'a>(Folio<'a>, Op);

impl Job for Apply<'_> {
    type Output = u32;

    #[inline(never)]
    fn full<R: Refcount>(self, refcount: &R) -> u32 {
        let folio = self.0;
        match self.1 {
            Op::Count => return refcount.count(folio),
            Op::Freeze(expected) => return refcount.freeze(folio, expected).into(),
            Op::TryGet(_) | Op::TryGetGuarded(_) | Op::Put(_) => return self.peer(refcount),
            Op::Get(n) => refcount.get(folio, n),
            Op::Dec(n) => refcount.dec(folio, n),
            Op::Unfreeze(n) => refcount.unfreeze(folio, n),
            Op::Set(n) => refcount.set(folio, n),
        }
        0
    }

    fn peer<R: GetPut>(self, refcount: &R) -> u32 {
        u32::from(match self.1 {
            Op::TryGet(n) | Op::TryGetGuarded(n) => {
                refcount.try_get(self.0, n, self.1 != Op::TryGet(n))
            }
            Op::Put(n) => refcount.put(self.0, n),
            _ => false,
        })
    }
}

struct Zones;

impl Job for Zones {
    type Output = (u32, Option<u32>);

    fn full<R: Refcount>(self, refcount: &R) -> Self::Output {
        (refcount.frozen(), refcount.reset_at())
    }
}

/// Adopts the folio if given a count, and reads its raw counter.
struct Raw<'a>(Folio<'a>, Option<u32>);

impl Job for Raw<'_> {
    type Output = u32;

    fn full<R: Refcount>(self, refcount: &R) -> u32 {
        self.peer(refcount)
    }

    fn peer<R: GetPut>(self, refcount: &R) -> u32 {
        if let Some(n) = self.1 {
            refcount.adopt(self.0, n);
        }
        refcount.raw(self.0)
    }
}

impl GetPut for Probed<'_> {
    const MAY_BE_KERNEL: bool = true;

    fn try_get(&self, folio: Folio<'_>, n: u32, guard: bool) -> bool {
        let op = if guard { Op::TryGetGuarded } else { Op::TryGet };
        self.apply(folio, op(n)) != 0
    }

    fn put(&self, folio: Folio<'_>, n: u32) -> bool {
        self.apply(folio, Op::Put(n)) != 0
    }

    fn adopt(&self, folio: Folio<'_>, n: u32) {
        self.protocol.dispatch(Watch(self), Raw(folio, Some(n)));
    }

    fn raw(&self, folio: Folio<'_>) -> u32 {
        self.protocol.dispatch(Watch(self), Raw(folio, None))
    }

    fn pause(&self) {
        (self.pause)(Access::READ);
    }

    fn stepwise<T>(&self, folio: Folio<'_>, call: impl FnOnce() -> T) -> T {
        watch::stepwise(folio.into(), self.pause, call)
    }

    fn bug(&self) -> Option<Bug> {
        self.bug
    }

    fn reset_at(&self) -> Option<u32> {
        self.zones().1
    }
}

impl Refcount for Probed<'_> {
    fn count(&self, folio: Folio<'_>) -> u32 {
        self.apply(folio, Op::Count)
    }

    fn get(&self, folio: Folio<'_>, n: u32) {
        self.apply(folio, Op::Get(n));
    }

    fn dec(&self, folio: Folio<'_>, n: u32) {
        self.apply(folio, Op::Dec(n));
    }

    fn freeze(&self, folio: Folio<'_>, expected: u32) -> bool {
        self.apply(folio, Op::Freeze(expected)) != 0
    }

    fn unfreeze(&self, folio: Folio<'_>, n: u32) {
        self.apply(folio, Op::Unfreeze(n));
    }

    fn set(&self, folio: Folio<'_>, n: u32) {
        self.apply(folio, Op::Set(n));
    }

    fn frozen(&self) -> u32 {
        self.zones().0
    }
}

impl Getter for Probed<'_> {
    fn get_one(&self, folio: Folio<'_>, guard: bool) -> bool {
        self.try_get(folio, 1, guard)
    }

    fn put_one(&self, folio: Folio<'_>) -> bool {
        self.put(folio, 1)
    }

    fn is_kernel(&self) -> bool {
        self.protocol == ProtocolId::Kernel
    }

    fn pause_point(&self) {
        self.pause();
    }

    fn call(&self, folio: Folio<'_>, function: impl FnOnce()) {
        self.stepwise(folio, function);
    }
}
