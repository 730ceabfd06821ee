// SPDX-License-Identifier: GPL-2.0

//! The latency of sampled operations, in constant memory.

use crate::sys::cpu;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// Each power of two is cut into 2^5 buckets, so a quantile is within about 3%.
const PRECISION: u32 = 5;
const BUCKETS: usize = ((u32::BITS - PRECISION + 1) << PRECISION) as usize;

/// A histogram with a single writer. A shared histogram would limit the throughput of a large
/// machine.
pub(crate) struct Histogram(KVec<Atomic<u64>>);

impl Histogram {
    pub(crate) fn new() -> Result<Self> {
        let mut buckets = KVec::with_capacity(BUCKETS, GFP_KERNEL)?;
        (0..BUCKETS).try_for_each(|_| buckets.push(Atomic::new(0), GFP_KERNEL))?;
        Ok(Self(buckets))
    }

    pub(crate) fn record(&self, value: u64) {
        let value = u32::try_from(value).unwrap_or(u32::MAX);
        let shift = (value | 1).ilog2().saturating_sub(PRECISION);
        self.add(((shift << PRECISION) + (value >> shift)) as usize, 1);
    }

    fn add(&self, bucket: usize, n: u64) {
        self.0[bucket].store(self.0[bucket].load(Relaxed) + n, Relaxed);
    }

    pub(crate) fn absorb(&self, other: &Self) {
        for (bucket, count) in other.0.iter().enumerate() {
            self.add(bucket, count.load(Relaxed));
        }
    }

    fn samples(&self) -> u64 {
        self.0.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// The middle of the bucket that holds the given percentile.
    pub(crate) fn percentile(&self, percent: u64) -> u64 {
        let rank = (self.samples() * percent).div_ceil(100);
        let mut seen = 0;
        let reached = |count: &Atomic<u64>| {
            seen += count.load(Relaxed);
            seen >= rank
        };
        let bucket = self.0.iter().position(reached).unwrap_or(0) as u64;
        let shift = (bucket >> PRECISION).saturating_sub(1);
        ((bucket - (shift << PRECISION)) << shift) + ((1 << shift) >> 1)
    }
}

/// Measures the rate of [`cpu::ticks`], from its creation on.
pub(crate) struct TickRate {
    ns: u64,
    ticks: u64,
}

impl TickRate {
    pub(crate) fn new() -> Self {
        Self {
            ns: cpu::now_ns(),
            ticks: cpu::ticks(),
        }
    }

    /// Turns ticks into nanoseconds, at the rate so far.
    pub(crate) fn converter(&self) -> impl Fn(u64) -> u64 {
        let ns = cpu::now_ns().saturating_sub(self.ns);
        let ticks = cpu::ticks().wrapping_sub(self.ticks);
        // In 1/65536 ns. Both shifts keep the longest run from overflowing.
        let tick = (ns << 12) / (ticks >> 4).max(1);
        move |ticks| ticks.saturating_mul(tick) >> 16
    }
}

/// Timings in ticks of [`cpu::ticks`].
pub(super) struct Sampler {
    pub(super) one_op: Histogram,
    /// The same path with no operation on it: what reading the clock costs.
    pub(super) no_op: Histogram,
    rate: TickRate,
}

pub(crate) struct Latency {
    pub(crate) samples: u64,
    pub(crate) p50_ns: u64,
    pub(crate) p99_ns: u64,
    /// Already subtracted from the percentiles.
    pub(crate) clock_ns: u64,
}

impl Sampler {
    pub(super) const BYTES: usize = 2 * BUCKETS * size_of::<u64>();

    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            one_op: Histogram::new()?,
            no_op: Histogram::new()?,
            rate: TickRate::new(),
        })
    }

    /// Merges the samples of `others` into this sampler, and returns the percentiles of all the
    /// samples.
    pub(super) fn summary<'a>(&self, others: impl Iterator<Item = &'a Self>) -> Latency {
        for other in others {
            self.one_op.absorb(&other.one_op);
            self.no_op.absorb(&other.no_op);
        }
        let to_ns = self.rate.converter();
        let clock = self.no_op.percentile(50);
        let net = |percent| to_ns(self.one_op.percentile(percent).saturating_sub(clock));
        Latency {
            samples: self.one_op.samples(),
            p50_ns: net(50),
            p99_ns: net(99),
            clock_ns: to_ns(clock),
        }
    }
}
