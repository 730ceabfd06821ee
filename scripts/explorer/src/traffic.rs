// SPDX-License-Identifier: GPL-2.0

//! Finds accesses to two shared locations that have no barrier between them.
//!
//! A weakly ordered machine could reorder such accesses, and the explorer does not try those
//! reorderings. Locks are exempt, because moving an access into a critical section is no different
//! from holding the lock for longer.

use crate::{
    protocol::Order,
    subject::{Access, Fence, Site, Touch, WORD},
};
use std::collections::{BTreeMap, BTreeSet};

/// An access that nothing has yet ordered before the next access of its call.
#[derive(Clone, Copy, Hash)]
pub(crate) struct Unordered {
    location: usize,
    access: Access,
    /// A partial barrier that followed the access, and that orders it before some kinds of access.
    fence: Option<Fence>,
}

impl Unordered {
    /// Returns what is left unordered once `touch` has been made.
    pub(crate) fn after(touch: &Touch) -> Option<Self> {
        let ordered = match touch.ordering() {
            Order::Full => true,
            Order::Acquire => touch.access != Access::Write,
            Order::Relaxed | Order::Release => false,
        };
        (!ordered).then_some(Self {
            location: touch.location,
            access: touch.access,
            fence: None,
        })
    }

    /// Returns what is left unordered after `fence`.
    pub(crate) fn past(self, fence: Fence) -> Option<Self> {
        match fence {
            Fence::Full => None,
            Fence::AfterAtomic if self.access.is_rmw() => None,
            Fence::AfterAtomic => Some(self),
            _ => Some(Self {
                fence: Some(fence),
                ..self
            }),
        }
    }
}

/// How a location is used.
#[derive(Default)]
struct Users {
    /// These two have a bit for each CPU.
    readers: u32,
    writers: u32,
    /// The location is written with acquire ordering, as a lock is.
    acquired: bool,
    /// The location is written with relaxed or full ordering, as a lock never is.
    unlike_a_lock: bool,
}

#[derive(Default)]
pub(crate) struct Traffic {
    users: BTreeMap<usize, Users>,
    pairs: BTreeSet<(usize, usize, Site)>,
}

impl Traffic {
    pub(crate) fn swappable(&self) -> Option<Site> {
        let is_shared = |location| {
            let it = &self.users[location];
            let lock = *location != WORD && it.acquired && !it.unlike_a_lock;
            !lock
                && it.readers != 0
                && it.writers != 0
                && (it.readers | it.writers).count_ones() > 1
        };
        let mut pairs = self.pairs.iter();
        pairs.find_map(|(first, second, site)| {
            (is_shared(first) && is_shared(second)).then_some(*site)
        })
    }

    pub(crate) fn note(&mut self, cpu: usize, earlier: Option<Unordered>, touch: &Touch) {
        let users = self.users.entry(touch.location).or_default();
        // A relaxed update is most likely a statistic, which nobody acts on.
        let statistic = (touch.access, touch.order) == (Access::Update, Order::Relaxed);
        let writes = touch.writes();
        users.readers |= u32::from(touch.access != Access::Write && !statistic) << cpu;
        users.writers |= u32::from(writes) << cpu;
        users.acquired |= writes && touch.order == Order::Acquire;
        users.unlike_a_lock |= writes && matches!(touch.order, Order::Relaxed | Order::Full);

        let Some(earlier) = earlier.filter(|earlier| earlier.location != touch.location) else {
            return;
        };
        let ordered = match earlier.fence {
            _ if writes && matches!(touch.order, Order::Release | Order::Full) => true,
            Some(Fence::Read) => earlier.access != Access::Write,
            Some(Fence::Write) => earlier.access != Access::Read && writes,
            Some(Fence::BeforeAtomic) => touch.access.is_rmw(),
            _ => false,
        };
        if !ordered {
            self.pairs
                .insert((earlier.location, touch.location, touch.site));
        }
    }
}
