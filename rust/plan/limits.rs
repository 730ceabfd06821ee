// SPDX-License-Identifier: GPL-2.0

//! Refuses keys that do not go together, and runs that need too much memory.

use super::{protocols, refuse, Needs, Plan, Refusal, Workloads};
use crate::{
    refcount::{Class, ProtocolId},
    sys::memory,
    util::display,
};
use kernel::prelude::*;

/// A timer much faster than this leaves an emulated CPU no time for anything else.
const MIN_IRQ_US: u32 = 20;

/// The approximate size of a thread's stack and `task_struct`.
const BYTES_PER_THREAD: u64 = 32 << 10;

/// The approximate size of a thread's latency histograms.
const BYTES_PER_SAMPLER: u64 = 16 << 10;

/// The keys that peers and ceilings have no use for.
const FULL_ONLY: &[&str] = &[
    "guard",
    "batch",
    "start",
    "delay_us",
    "yield_every",
    "irq_us",
];

impl Plan {
    /// Refuses any key that the run would ignore, so that no result claims what was not done.
    pub(super) fn check_keys(&self, workloads: &Workloads) -> Result<(), Refusal> {
        let (protocol, workload) = (self.protocol.name(), self.spec.name);
        let fits = |protocol| self.spec.needs.is_met_by(protocol);
        if !fits(self.protocol) {
            let choices = protocols(fits);
            refuse!("'{protocol}': cannot run workload {workload}; choose from{choices}");
        }
        for (key, _) in self
            .params
            .iter()
            .filter(|(key, value)| *value != key.default)
        {
            let name = key.name;
            if !workloads.takes(self.spec, name) {
                let choices = workloads.taking(name);
                refuse!("'{name}': not a key of workload {workload}; it is for{choices}");
            }
            if FULL_ONLY.contains(&name)
                && matches!(self.protocol.class(), Class::Peer | Class::Ceiling)
            {
                let choices = protocols(ProtocolId::is_full);
                refuse!("'{name}': not a key of protocol {protocol}; it is for{choices}");
            }
        }
        if !self.check && matches!(self.spec.needs, Needs::Kernel) {
            refuse!("'check': workload {workload} only makes checks, and cannot be timed");
        }
        if (1..MIN_IRQ_US).contains(&self.irq_us) {
            refuse!("'irq_us': must be 0, or at least {MIN_IRQ_US}");
        }
        // The locked bit has room for 2^30 failed gets above its reset point. Handoff has no such
        // limit, because it takes large batches by compare-and-swap.
        if self.most_gets() > 1 << 29 {
            refuse!("'batch': batch times the number of getters must not exceed 2^29");
        }
        self.afford(0)
    }

    /// Refuses a run whose workload needs `bytes`, if that would starve the machine.
    pub(crate) fn afford(&self, bytes: u64) -> Result<(), Refusal> {
        if let Some(node) = self.numa_node.filter(|node| bytes > node.free_bytes() / 2) {
            let (id, needed, limit) = (node.id(), bytes >> 10, node.free_bytes() >> 11);
            let message = display(|f| {
                write!(f, "the folios need {needed} KiB, and the limit is half of ")?;
                write!(f, "the free memory of node {id}, {limit} KiB")
            });
            return Err(Refusal::new(ENOMEM, message));
        }
        let sampler = if self.latency { BYTES_PER_SAMPLER } else { 0 };
        let needed = bytes + self.threads as u64 * (BYTES_PER_THREAD + sampler);
        let limit = memory::available_bytes() / 2;
        if needed <= limit {
            return Ok(());
        }
        let (needed, limit) = (needed >> 10, limit >> 10);
        let message = display(|f| {
            write!(
                f,
                "the run needs {needed} KiB, and the limit is half of the available "
            )?;
            write!(f, "memory, {limit} KiB: reduce folios, order or threads")
        });
        Err(Refusal::new(ENOMEM, message))
    }
}
