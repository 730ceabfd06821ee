// SPDX-License-Identifier: GPL-2.0

//! Turns parsed keys into a run that makes sense, or says why they do not.

mod bugs;
mod defects;
mod keys;
mod limits;
mod placement;
mod refusal;
mod settings;
mod workloads;

pub(crate) use bugs::plant;
pub(crate) use keys::{choices, keys, Keys, Value};
pub(crate) use refusal::{refuse, Refusal};
pub(crate) use settings::{Settings, MAX_THREADS};
pub(crate) use workloads::{Needs, WorkloadSpec, Workloads};

use crate::{
    protocol::planted::Bug,
    refcount::{Class, ProtocolId},
    sys::{self, folio, memory::Node},
    text::{
        params::{Params, Request},
        Vocabulary,
    },
    util::display,
};
use core::{fmt::Display, ops::Deref};
use kernel::prelude::*;

/// Returns the names and limits that the parser of races needs from the module.
pub(crate) fn vocabulary() -> Vocabulary {
    Vocabulary {
        protocols: ProtocolId::NAMES,
        workloads: &[],
        bugs: Bug::CHOICES,
        max_order: folio::max_order(),
    }
}

/// Lists the protocols that `fits` accepts, for a message.
pub(crate) fn protocols(fits: impl Fn(ProtocolId) -> bool) -> impl Display {
    display(move |f| {
        let mut fitting = ProtocolId::ALL.iter().filter(|&&protocol| fits(protocol));
        fitting.try_for_each(|protocol| write!(f, " {}", protocol.name()))
    })
}

/// A run, with every default filled in. It dereferences to its [`Settings`].
pub(crate) struct Plan {
    settings: Settings,
    /// The values of all keys. A workload reads its own keys here, and the result lists them all.
    pub(crate) params: Params,
    pub(crate) spec: &'static WorkloadSpec,
    /// The CPUs that the threads are pinned to. The list is never empty.
    pub(crate) cpu_list: KVVec<u32>,
    pub(crate) numa_node: Option<Node>,
}

impl Deref for Plan {
    type Target = Settings;

    #[inline(always)]
    fn deref(&self) -> &Settings {
        &self.settings
    }
}

impl Plan {
    pub(crate) fn parse(text: &[u8], workloads: &'static Workloads) -> Result<Self, Refusal> {
        let request = Request::parse(text, &workloads.keys, &workloads.vocabulary())?;
        let asked = Settings::of(&request.params);
        let spec = &workloads.specs[asked.workload];
        let bug = bugs::plant_in(Some(spec.name), asked.protocol, asked.bug)?;
        let cpu_list = placement::cpus(&request)?;

        let mut params = request.params;
        let threads = params.given("threads").unwrap_or(cpu_list.len() as u64);
        params.set("bug", bug.map_or(0, |bug| bug as u64 + 1));
        if asked.seed == 0 {
            // The seed has 32 bits, so that a JSON reader that has only doubles reads it exactly.
            params.set("seed", sys::random().max(1).into());
        }
        if asked.protocol.class() == Class::Ceiling {
            params.set("check", 0);
        }
        for (name, default) in spec.keys.iter().filter_map(|keys| keys.default) {
            params.set(name, params.given(name).unwrap_or(default(threads)));
        }
        params.set("threads", params.given("threads").unwrap_or(threads));

        let plan = Self {
            settings: Settings::of(&params),
            params,
            spec,
            cpu_list,
            numa_node: asked.node.map(placement::node).transpose()?,
        };
        plan.check_keys(workloads)?;
        Ok(plan)
    }

    /// Returns how many threads and interrupts may hold a speculative reference at once.
    pub(crate) fn getters(&self) -> usize {
        if self.irq_us == 0 {
            self.threads
        } else {
            2 * self.threads
        }
    }

    /// Returns how many references the getters may hold between them.
    fn most_gets(&self) -> u64 {
        u64::from(self.batch) * self.getters() as u64
    }

    /// Whether a folio's count can pass 31 bits.
    pub(crate) fn can_overflow(&self) -> bool {
        u64::from(self.start) + self.most_gets() > 0x7fff_ffff
    }

    /// Returns whether the run is checked and has more threads than CPUs.
    pub(crate) fn is_oversubscribed(&self) -> bool {
        self.check && self.threads > self.cpu_list.len()
    }

    /// Returns whether the run is checked and tests a lock. The threads of such a run stall at
    /// pause points even without `delay_us` or `yield_every`.
    pub(crate) fn checks_a_lock(&self) -> bool {
        self.check && matches!(self.spec.needs, Needs::Lock)
    }

    /// Returns whether the run needs pause points or a planted bug, and so must use
    /// [`crate::refcount::Probed`].
    pub(crate) fn is_probed(&self) -> bool {
        self.bug.is_some() || self.delay_us != 0 || self.yield_every != 0
    }
}
