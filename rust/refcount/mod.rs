// SPDX-License-Identifier: GPL-2.0

//! Every implementation behind one interface on real folios, and the table of them.

mod c_port;
pub(crate) mod native;
mod peers;
mod probed;
mod pure;

pub(crate) use crate::sys::hooks::{Hooks, Quiet};
pub(crate) use probed::Probed;
pub(crate) use pure::KernelWord;

use crate::{
    protocol::{
        cas::Cas,
        guess::Guess,
        handoff::Handoff,
        locked_bit::LockedBit,
        planted::{Bug, Host},
    },
    sys::{
        c_port::CPort,
        folio::Folio,
        peers::{FileRef, Rcuref, RefcountT},
    },
};
use kernel::sync::atomic::Relaxed;
use native::Kernel;
use peers::Ceiling;
use pure::Pure;

/// What every implementation can do. See [`crate::protocol::Protocol`] for the operations.
pub(crate) trait GetPut {
    /// Whether to time [`Self::ceiling`] in place of gets and puts.
    const CEILING: bool = false;
    /// Whether the implementation may be the running kernel's. If it is false, the checks that only
    /// the kernel's functions need are compiled out.
    const MAY_BE_KERNEL: bool = false;

    fn try_get(&self, folio: Folio<'_>, n: u32, guard: bool) -> bool;
    fn put(&self, folio: Folio<'_>, n: u32) -> bool;

    /// Starts counting at `n` on a folio that nobody uses yet.
    fn adopt(&self, folio: Folio<'_>, n: u32) {
        folio.word().store(n, Relaxed);
    }

    /// The counter as it lies in memory. On a live folio that is the number of references.
    #[inline(always)]
    fn raw(&self, folio: Folio<'_>) -> u32 {
        folio.word().load(Relaxed)
    }

    fn reset_at(&self) -> Option<u32> {
        None
    }

    /// A pause point of the caller's own.
    #[inline(always)]
    fn pause(&self) {}

    /// Makes a `call` of one of the kernel's own functions, with pause points inside it.
    #[inline(always)]
    fn stepwise<T>(&self, _folio: Folio<'_>, call: impl FnOnce() -> T) -> T {
        call()
    }

    /// Returns the planted bug, so that the calling code can commit a bug that belongs to callers.
    #[inline(always)]
    fn bug(&self) -> Option<Bug> {
        None
    }

    fn ceiling(&self, _folio: Folio<'_>, _pairs: u32) {}
}

/// The whole API of a folio refcount.
pub(crate) trait Refcount: GetPut {
    fn count(&self, folio: Folio<'_>) -> u32;
    fn get(&self, folio: Folio<'_>, n: u32);
    fn dec(&self, folio: Folio<'_>, n: u32);
    fn freeze(&self, folio: Folio<'_>, expected: u32) -> bool;
    fn unfreeze(&self, folio: Folio<'_>, n: u32);
    fn set(&self, folio: Folio<'_>, n: u32);
    fn frozen(&self) -> u32;

    /// The dead word on which the next failed get resets, or the frozen one if none ever does.
    fn brink(&self) -> u32 {
        self.reset_at().map_or(self.frozen(), |word| word - 1)
    }
}

/// Code that is compiled once for each implementation, so that it makes no indirect call.
pub(crate) trait Job: Sized {
    type Output: Default;

    fn full<R: Refcount>(self, refcount: &R) -> Self::Output;

    /// A job that needs the whole API leaves this out, and [`crate::plan`] keeps peers from it.
    fn peer<R: GetPut>(self, _refcount: &R) -> Self::Output {
        Self::Output::default()
    }
}

/// What kind of code a row of the table is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    /// The running kernel's functions. They really free folios, and have pause points inside only
    /// with `CONFIG_ATOMIC_WATCH`.
    Kernel,
    /// A file in [`crate::protocol`].
    Rust,
    /// The C port of the locked bit, alone or mixed with Rust.
    C,
    /// Another of the kernel's reference counts: gets and puts only.
    Peer,
    /// Not a reference count.
    Ceiling,
    /// Another way to guard lookups, around the count of `cas`.
    Lookup,
}

macro_rules! protocols {
    (|$hooks:ident| $($id:ident $name:literal $class:ident $method:ident($make:expr) $help:literal,)*) => {
        /// A row of the table.
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(crate) enum ProtocolId {
            $(#[doc = $help] $id,)*
        }

        impl ProtocolId {
            pub(crate) const ALL: &[Self] = &[$(Self::$id,)*];
            pub(crate) const NAMES: &[&str] = &[$($name,)*];

            pub(crate) fn class(self) -> Class {
                match self { $(Self::$id => Class::$class,)* }
            }

            pub(crate) fn help(self) -> &'static str {
                match self { $(Self::$id => $help,)* }
            }

            /// Runs `job` on this implementation.
            #[inline(always)]
            pub(crate) fn dispatch<H: Hooks, J: Job>(self, $hooks: H, job: J) -> J::Output {
                match self { $(Self::$id => job.$method(&$make),)* }
            }
        }
    };
}

protocols! { |hooks|
    Kernel "kernel" Kernel full(Kernel(hooks))
        "the running kernel's own functions, which free to the page allocator",
    Cas "cas" Rust full(Pure::<Cas, H>::new(hooks))
        "mainline's compare-and-swap loop, in Rust",
    LockedBitC "locked_bit_c" C full(CPort(hooks))
        "the locked bit, in C, with its known defects",
    LockedBit "locked_bit" Rust full(Pure::<LockedBit, H>::new(hooks))
        "the locked bit, in Rust, with its known defects",
    Mixed "mixed" C full(Pure::<LockedBit, H>::new(hooks))
        "the locked bit, with even threads in Rust and odd threads in C",
    Handoff "handoff" Rust full(Pure::<Handoff, H>::new(hooks))
        "the locked bit's fast path, without the stolen zero or the overflow defect",
    Guess "guess" Rust full(Pure::<Guess, H>::new(hooks))
        "cas without the first read: it guesses that the count is 1",
    Busted "busted" Rust full(Pure::<Handoff, H>::new(hooks))
        "handoff with a planted bug (no_claim unless bug= names another): it must fail",
    RefcountT "refcount_t" Peer peer(RefcountT)
        "for comparison: the kernel's refcount_t; get and put only",
    Rcuref "rcuref" Peer peer(Rcuref)
        "for comparison: the kernel's rcuref_t; get and put only",
    FileRef "file_ref" Peer peer(FileRef)
        "for comparison: the kernel's file_ref_t; get and put only",
    Bare "bare" Ceiling peer(Ceiling::<false>)
        "upper bound on speed: a C loop of one add and one subtract",
    Rcu "rcu" Ceiling peer(Ceiling::<true>)
        "upper bound on speed: an RCU read that takes no reference",
    NoNewRefs "no_new_refs" Lookup full(Pure::<Cas, H>::new(hooks))
        "lookup only: getters wait for a flag to clear, as before freezing existed",
    TreeLock "tree_lock" Lookup full(Pure::<Cas, H>::new(hooks))
        "lookup only: the baseline, a reader-writer lock around the tree",
    Hazard "hazard" Lookup full(Pure::<Cas, H>::new(hooks))
        "lookup only: a read sets a hazard pointer, and takes no reference",
    RcuFree "rcu_free" Lookup full(Pure::<Cas, H>::new(hooks))
        "lookup only: a read writes nothing, and a free waits for a grace period",
}

/// Returns the refcount that [`Class::Lookup`] uses, for a loop that need not be compiled for each
/// protocol.
#[inline(always)]
pub(crate) fn cas(hooks: impl Hooks) -> impl Refcount {
    Pure::<Cas, _>::new(hooks)
}

impl ProtocolId {
    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// Whether it is a [`Refcount`] in its own right.
    pub(crate) fn is_full(self) -> bool {
        !matches!(self.class(), Class::Peer | Class::Ceiling | Class::Lookup)
    }

    /// The protocol whose documented defects may explain this implementation's violations.
    ///
    /// Only this project's ports have known defects. A kernel that speaks the same protocol by
    /// somebody else's patch is what is under test, and nothing that it does wrong is excused.
    pub(crate) fn port_of(self) -> Option<Self> {
        self.speaks()
            .filter(|_| self != Self::Kernel || cfg!(CONFIG_PAGE_REF_FROZEN))
    }

    /// Whether its last put has a claim, and it counts the gets that come before that.
    pub(crate) fn counts_revivals(self) -> bool {
        self != Self::Kernel && matches!(self.speaks(), Some(Self::LockedBit | Self::Handoff))
    }

    /// Returns which planted bugs the implementation can take.
    pub(crate) fn host(self) -> Host {
        match (self.class(), self.speaks()) {
            (Class::Rust, Some(Self::LockedBit)) => Host::LockedBit,
            (Class::Rust, Some(Self::Handoff)) => Host::Handoff,
            (Class::Rust | Class::C, _) => Host::Callers,
            _ if self == Self::NoNewRefs => Host::Callers,
            _ if self == Self::Hazard => Host::Hazard,
            _ if self == Self::RcuFree => Host::RcuFree,
            _ => Host::Closed,
        }
    }

    /// The implementation that thread or actor `index` runs.
    pub(crate) fn for_thread(self, index: usize) -> Self {
        match self {
            Self::Mixed if index % 2 == 1 => Self::LockedBitC,
            _ => self,
        }
    }

    /// The Rust protocol that treats the word as this one does, if there is one.
    pub(crate) fn speaks(self) -> Option<Self> {
        match self {
            Self::Kernel => native::protocol(),
            Self::LockedBitC | Self::Mixed => Some(Self::LockedBit),
            Self::Busted => Some(Self::Handoff),
            Self::Guess => Some(Self::Cas),
            _ => self.is_full().then_some(self),
        }
    }
}
