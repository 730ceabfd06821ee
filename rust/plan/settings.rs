// SPDX-License-Identifier: GPL-2.0

//! The keys that several workloads share.

use super::keys;
use crate::{protocol::planted::Bug, refcount::ProtocolId};

pub(crate) const MAX_THREADS: u64 = 4096;
const DAY_MS: u64 = 24 * 60 * 60 * 1000;

keys! { |_words|
    /// The shared keys. If any workload lists a key in its row, only the workloads that list it
    /// take it. Every workload takes the other keys.
    pub(crate) struct Settings {
        protocol: ProtocolId = 0, Choice(_words.protocols), "the refcount under test";
        workload: usize = 0, Choice(_words.workloads), "what the threads do";
        threads: usize = 0, Number(1, MAX_THREADS),
            "the number of kernel threads; by default one for each CPU";
        duration_ms: u64 = 1000, Number(1, DAY_MS), "the length of the run";
        folios: usize = 1, Number(1, 1 << 20),
            "the number of folios, per thread if private; some workloads default to threads/4";
        order: u32 = 0, Number(0, _words.max_order.into()),
            "the order of the folios; in churn, the largest order";
        seed: u64 = 0, Number(0, u64::MAX),
            "the seed of every choice and delay; 0 picks one at random";
        check: bool = true, Flag, "check every operation; use 0 for timing";
        guard: bool = false, Flag, "a get reads first, and does not write to a dead page";
        batch: u32 = 1, Number(1, 1 << 18), "the number of references that each get takes";
        start: u32 = 1, Number(1, 0x7fff_ffff), "the refcount of a folio that no thread holds";
        drift: bool = false, Flag,
            "start each dead page's _refcount one failed get short of its reset";
        bug: Option<Bug> = 0, Choice(_words.bugs), "a bug to plant on purpose";
        halt: bool = false, Flag, "end the run at the first violation";
        delay_us: u32 = 0, Number(0, 10_000), "the longest delay at a pause point; 0 for none";
        delay_every: u32 = 8, Number(1, 1 << 20), "delay at one pause point in this many";
        yield_every: u32 = 0, Number(0, 1 << 20),
            "yield the CPU at one pause point in this many; 0 for never";
        irq_us: u32 = 0, Number(0, 1_000_000),
            "the period of each thread's gets from interrupt context; 0 for none";
        shuffle_ms: u64 = 0, Number(0, DAY_MS), "move the threads between CPUs this often";
        stutter_ms: u64 = 0, Number(0, DAY_MS),
            "all threads run for this long, then sleep for as long";
        hang: bool = false, Flag, "make thread 0 hang, to test the watchdog";
        warmup_ms: u64 = 0, Number(0, DAY_MS), "run for this long before counting operations";
        latency: bool = false, Flag, "sample the latency of single operations";
        cpus: usize = 0, CpuList, "the CPUs to pin the threads to, in turn, such as 0,2,4-7";
        node: Option<u32> = 0, AnyOrUpTo(1023), "the NUMA node to allocate the folios on";
        hang_early: bool = false, Flag, "make thread 0 hang before the threads start together";
    }
}
