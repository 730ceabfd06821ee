// SPDX-License-Identifier: GPL-2.0

//! The running kernel's own refcount, and which protocol it turns out to be.

use super::{GetPut, Hooks, Probed, ProtocolId, Refcount};
use crate::{
    protocol::Op,
    sys::{
        counters::Counters,
        folio::{Folio, FolioCell},
        watch,
    },
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Relaxed},
        SetOnce,
    },
};

#[derive(Clone, Copy)]
struct Detected {
    protocol: Option<ProtocolId>,
    frozen: u32,
    reset_at: Option<u32>,
}

static DETECTED: SetOnce<Detected> = SetOnce::new();

/// The Rust protocol that the running kernel agrees with, if any.
pub(crate) fn protocol() -> Option<ProtocolId> {
    DETECTED.as_ref()?.protocol
}

/// Detects the kernel's protocol by its behaviour, and not by its version or config, so that a
/// user's own patch is recognised.
pub(crate) fn detect() -> Result {
    let cell = FolioCell::new(0)?;
    let folio = cell.folio();
    let counters = Counters::new();
    let kernel = Probed::plain(ProtocolId::Kernel, &counters);

    folio.ref_freeze(1);
    let frozen = folio.word().load(Relaxed);

    let outcome = |refcount: &Probed<'_>, word, op| {
        folio.word().store(word, Relaxed);
        (refcount.apply(folio, op), folio.word().load(Relaxed))
    };
    let agrees = |other: &Probed<'_>| {
        let gets = [0, 1, 0x7fff_ffff, frozen, other.brink()].map(|word| (word, Op::TryGet(1)));
        let rest = [(1, Op::Put(1)), (2, Op::Put(1)), (1, Op::Freeze(1))];
        Iterator::chain(gets.into_iter(), rest)
            .all(|(word, op)| outcome(&kernel, word, op) == outcome(other, word, op))
    };
    let same = [ProtocolId::Cas, ProtocolId::LockedBit, ProtocolId::Handoff]
        .map(|protocol| Probed::plain(protocol, &counters))
        .into_iter()
        .find(agrees);

    DETECTED.populate(Detected {
        protocol: same.map(|same| same.protocol),
        frozen,
        reset_at: same.and_then(|same| same.reset_at()),
    });
    Ok(())
}

pub(super) struct Kernel<H>(pub(super) H);

impl<H: Hooks> Kernel<H> {
    #[inline(always)]
    fn paused<T>(&self, folio: Folio<'_>, call: impl FnOnce() -> T) -> T {
        if H::PAUSES {
            return watch::stepwise(folio.into(), &|access| self.0.accessed(access), call);
        }
        call()
    }
}

impl<H: Hooks> GetPut for Kernel<H> {
    const MAY_BE_KERNEL: bool = true;

    #[inline(always)]
    fn try_get(&self, folio: Folio<'_>, n: u32, guard: bool) -> bool {
        if guard {
            // The kernel has no guard. The acquire makes this one cost what the others do.
            let word = folio.word().load(Acquire);
            // Under the locked bit an unclaimed zero counts as 0, but is not dead.
            if self.count(folio) == 0 && (word != 0 || protocol() != Some(ProtocolId::LockedBit)) {
                return false;
            }
        }
        self.paused(folio, || folio.ref_try_add(n))
    }

    #[inline(always)]
    fn put(&self, folio: Folio<'_>, n: u32) -> bool {
        self.paused(folio, || folio.ref_sub_and_test(n))
    }

    fn reset_at(&self) -> Option<u32> {
        DETECTED.as_ref()?.reset_at
    }
}

impl<H: Hooks> Refcount for Kernel<H> {
    #[inline(always)]
    fn count(&self, folio: Folio<'_>) -> u32 {
        self.paused(folio, || folio.ref_count())
    }

    #[inline(always)]
    fn get(&self, folio: Folio<'_>, n: u32) {
        self.paused(folio, || folio.ref_add(n));
    }

    #[inline(always)]
    fn dec(&self, folio: Folio<'_>, n: u32) {
        self.paused(folio, || folio.ref_sub(n));
    }

    #[inline(always)]
    fn freeze(&self, folio: Folio<'_>, expected: u32) -> bool {
        self.paused(folio, || folio.ref_freeze(expected))
    }

    #[inline(always)]
    fn unfreeze(&self, folio: Folio<'_>, n: u32) {
        self.paused(folio, || folio.ref_unfreeze(n));
    }

    #[inline(always)]
    fn set(&self, folio: Folio<'_>, n: u32) {
        self.paused(folio, || folio.set_count(n));
    }

    fn frozen(&self) -> u32 {
        DETECTED.as_ref().map_or(0, |detected| detected.frozen)
    }
}
