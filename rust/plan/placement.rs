// SPDX-License-Identifier: GPL-2.0

//! Where a run's threads and folios go.

use super::{refuse, Refusal};
use crate::{
    sys::{cpu, memory::Node},
    text::params::Request,
};
use kernel::prelude::*;

/// Returns the CPUs that the threads are pinned to in turn. There is at least one.
pub(super) fn cpus(request: &Request<'_>) -> Result<KVVec<u32>, Refusal> {
    let mut cpus = KVVec::new();
    for cpu in request.cpus() {
        if !cpu::is_online(cpu) {
            refuse!("'cpus': CPU {cpu} is not online");
        }
        cpus.push(cpu, GFP_KERNEL)?;
    }
    if cpus.is_empty() {
        cpu::online().try_for_each(|cpu| cpus.push(cpu, GFP_KERNEL))?;
    }
    if cpus.is_empty() {
        // CPU hotplug raced with the scan, which saw every CPU offline.
        cpus.push(cpu::current(), GFP_KERNEL)?;
    }
    Ok(cpus)
}

pub(super) fn node(id: u32) -> Result<Node, Refusal> {
    match Node::new(id) {
        Some(node) => Ok(node),
        None => refuse!("'node': node {id} has no memory"),
    }
}
