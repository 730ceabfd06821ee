// SPDX-License-Identifier: GPL-2.0

//! One thread's view of a run: its counters, its pace and its pause points.

use super::{latency::Sampler, Rng, Run};
use crate::{
    checker::{Counter, Defect, Finding, Violation},
    plan::Plan,
    refcount::{Job, Probed, Quiet},
    sys::{
        counters::Counters,
        cpu::{self, NSEC_PER_MSEC, NSEC_PER_USEC},
        hooks::Access,
    },
};
use core::cell::Cell;
use kernel::{
    processor::cpu_relax,
    sync::atomic::{Atomic, Relaxed},
};

/// The number of operations between two reads of the clock.
const BATCH: u32 = 1024;
/// The same number for a run in which each operation may be delayed.
const PROBED_BATCH: u32 = 32;

/// Two cache lines, since neighbours are prefetched in pairs.
#[repr(align(128))]
struct Apart<T>(T);

/// The state of one thread or interrupt. Only its owner writes it.
pub(crate) struct PerThread {
    pub(crate) counters: Counters,
    pub(crate) cpu: Atomic<u32>,
    pub(super) rng: Rng,
    /// Since the end of the warm-up, and from the thread's own first counted operation.
    pub(crate) elapsed_ns: Atomic<u64>,
    pub(super) sampler: Option<Sampler>,
    /// 0 until the thread comes to the common start. Then it grows with each batch.
    pub(super) beats: Atomic<u64>,
    /// The index of the object that it holds a reference to, plus one. It is 0 for no object.
    holding: Apart<Atomic<usize>>,
}

impl PerThread {
    pub(super) fn new(rng: Rng, sampler: Option<Sampler>) -> Self {
        Self {
            counters: Counters::new(),
            cpu: Atomic::new(0),
            rng,
            elapsed_ns: Atomic::new(0),
            sampler,
            beats: Atomic::new(0),
            holding: Apart(Atomic::new(0)),
        }
    }

    /// Returns a number that keeps changing while the thread makes progress, even in a lock convoy
    /// that is far too slow to finish a batch.
    pub(super) fn progress(&self) -> u64 {
        let done = [Counter::Ops, Counter::Contended].map(|counter| self.counters.get(counter));
        done.into_iter()
            .fold(self.beats.load(Relaxed), u64::wrapping_add)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Context {
    Thread,
    Interrupt,
    /// The thread that wrote to `run`, before or after the storm.
    Controller,
}

/// What the last batch was.
#[derive(Clone, Copy)]
enum Batch {
    None,
    Bulk,
    /// Timed from this tick.
    OneOp(u64),
    NoOp(u64),
}

pub(crate) struct Worker<'a> {
    run: &'a Run,
    state: &'a PerThread,
    /// The thread's number. An interrupt has that of its thread.
    pub(crate) id: usize,
    context: Context,
    batch: Cell<Batch>,
    counting_since: Cell<Option<u64>>,
    /// The clock when this batch began.
    batch_ns: Cell<u64>,
}

impl<'a> Worker<'a> {
    fn new(run: &'a Run, state: usize, id: usize, context: Context) -> Self {
        Self {
            run,
            state: &run.per_thread[state],
            id,
            context,
            batch: Cell::new(Batch::None),
            counting_since: Cell::new(None),
            batch_ns: Cell::new(0),
        }
    }

    pub(super) fn thread(run: &'a Run, id: usize) -> Self {
        Self::new(run, id, id, Context::Thread)
    }

    pub(super) fn interrupt(run: &'a Run, id: usize) -> Self {
        Self::new(run, run.plan.threads + id, id, Context::Interrupt)
    }

    pub(super) fn controller(run: &'a Run) -> Self {
        Self::new(run, run.per_thread.len() - 1, 0, Context::Controller)
    }

    #[inline(always)]
    pub(crate) fn plan(&self) -> &'a Plan {
        &self.run.plan
    }

    #[inline(always)]
    pub(crate) fn counters(&self) -> &'a Counters {
        &self.state.counters
    }

    #[inline(always)]
    pub(crate) fn rng(&self) -> &'a Rng {
        &self.state.rng
    }

    /// Runs `job` on this thread's implementation of the protocol.
    #[inline(always)]
    pub(crate) fn dispatch<J: Job>(&self, job: J) -> J::Output {
        if self.plan().is_probed() {
            return self.probed(|refcount| job.full(refcount));
        }
        let protocol = self.plan().protocol.for_thread(self.id);
        protocol.dispatch(Quiet(self.counters()), job)
    }

    /// Like [`Self::dispatch`], for code that is not hot enough to be compiled for each protocol.
    #[inline(always)]
    pub(crate) fn probed<T>(&self, work: impl FnOnce(&Probed<'_>) -> T) -> T {
        work(&Probed {
            protocol: self.plan().protocol.for_thread(self.id),
            bug: self.plan().bug,
            counters: self.counters(),
            pause: &|access| self.pause_at(access),
        })
    }

    /// A pause point: may delay, and may sleep if the workload takes `yield_every`.
    pub(crate) fn pause(&self) {
        self.pause_at(Access::READ);
    }

    /// The pause point after an access, which the kernel may have made under a spinlock.
    pub(crate) fn pause_at(&self, access: Access) {
        if self.context != Context::Thread {
            return;
        }
        let longest = self.plan().delay_us * NSEC_PER_USEC as u32;
        if longest != 0 && self.rng().one_in(self.plan().delay_every) && !self.run.is_over() {
            self.counters().bump(Counter::Delays);
            let until = cpu::now_ns() + u64::from(self.rng().below(longest));
            while cpu::now_ns() < until {
                cpu_relax();
            }
        }
        if access.may_sleep && self.rng().one_in(self.plan().yield_every) && !self.run.is_over() {
            self.counters().bump(Counter::Yields);
            cpu::yield_now();
        }
    }

    pub(crate) fn is_over(&self) -> bool {
        self.run.is_over()
    }

    /// [`Self::is_over`] for a hot loop: it does not read the clock, and may be late.
    #[inline(always)]
    pub(crate) fn has_ended(&self) -> bool {
        self.run.ended.load(Relaxed) != 0
    }

    /// Whether this is a thread whose warm-up is over.
    pub(crate) fn is_counting(&self) -> bool {
        self.counting_since.get().is_some()
    }

    pub(crate) fn in_interrupt(&self) -> bool {
        self.context == Context::Interrupt
    }

    /// Ends the run early, after a violation that it cannot go on from.
    pub(crate) fn end(&self) {
        self.run.end();
    }

    /// Half of the time, returns which of `count` objects all threads favour in this millisecond.
    ///
    /// This is for a run with more threads than CPUs. The few threads that are running would
    /// otherwise seldom meet on the same object.
    #[inline(never)]
    pub(crate) fn focus(&self, count: usize) -> Option<usize> {
        let period = (self.batch_ns.get() / NSEC_PER_MSEC) as usize;
        period.checked_rem(count).filter(|_| self.rng().one_in(2))
    }

    /// Tells other threads' checkers what this one holds a reference to.
    #[inline(always)]
    pub(crate) fn hold(&self, object: Option<usize>) {
        let value = object.map_or(0, |index| index.wrapping_add(1));
        self.state.holding.0.store(value, Relaxed);
    }

    /// Whether any thread or interrupt says that it holds `object`.
    pub(crate) fn is_held(&self, object: usize) -> bool {
        let holds = |state: &PerThread| state.holding.0.load(Relaxed) == object + 1;
        self.run.per_thread.iter().any(holds)
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn report(&self, finding: Finding) {
        self.report_as(finding, self.plan().defect(finding.kind));
    }

    pub(crate) fn report_as(&self, finding: Finding, defect: Option<Defect>) {
        self.run.log.record(Violation {
            finding,
            defect,
            thread: (self.context != Context::Controller).then_some(self.id),
            line: None,
            at_ns: self.run.clock(),
        });
        if self.plan().halt {
            self.run.end();
        }
    }

    /// Calls `batch(n)`, which does `n` operations, until the run is over. May sleep between calls.
    #[inline(always)]
    pub(crate) fn drive(&self, mut batch: impl FnMut(u32)) {
        while let Some(n) = self.next_batch() {
            batch(n);
        }
    }

    /// The same for a thread whose steps are slow, and are not the operations under test.
    pub(crate) fn drive_untimed(&self, mut step: impl FnMut()) {
        while self.pace() {
            step();
        }
    }

    #[inline(never)]
    fn next_batch(&self) -> Option<u32> {
        if let (Some(sampler), Some(_)) = (&self.state.sampler, self.counting_since.get()) {
            let now = cpu::ticks();
            match self.batch.get() {
                Batch::None => {}
                Batch::Bulk => {
                    self.batch.set(Batch::OneOp(cpu::ticks()));
                    return Some(1);
                }
                Batch::OneOp(since) => {
                    sampler.one_op.record(now.saturating_sub(since));
                    self.batch.set(Batch::NoOp(cpu::ticks()));
                    return Some(0);
                }
                Batch::NoOp(since) => sampler.no_op.record(now.saturating_sub(since)),
            }
        }
        self.batch.set(Batch::Bulk);
        let probed = self.plan().is_probed() || self.plan().checks_a_lock();
        self.pace()
            .then_some(if probed { PROBED_BATCH } else { BATCH })
    }

    /// Does the housekeeping between two batches. Returns whether the run goes on.
    fn pace(&self) -> bool {
        let beats = &self.state.beats;
        beats.store(beats.load(Relaxed) + 1, Relaxed);
        self.stutter();
        self.thin_out();
        self.take_cpu();
        cpu::cond_resched();

        let now = self.run.clock();
        self.batch_ns.set(now);
        if self.counting_since.get().is_none() && now >= self.run.warmup_ns() {
            self.counters().clear();
            self.counting_since.set(Some(now));
        }
        if let Some(since) = self.counting_since.get() {
            self.state
                .elapsed_ns
                .store(now.saturating_sub(since), Relaxed);
        }
        !self.run.is_over_at(now)
    }

    /// The number of whole periods of `ms` so far, unless that is 0.
    fn period(&self, ms: u64) -> Option<u64> {
        let length = ms * NSEC_PER_MSEC;
        (length != 0).then(|| self.run.clock() / length)
    }

    /// Rests through every other period, so that all threads start again at once.
    fn stutter(&self) {
        let resting = || {
            self.period(self.plan().stutter_ms)
                .is_some_and(|n| n % 2 == 1)
        };
        if resting() {
            self.counters().bump(Counter::Stutters);
            while resting() && !self.run.is_over() {
                cpu::sleep_ns(NSEC_PER_MSEC / 2);
            }
        }
    }

    /// If the threads must share CPUs, puts all but a few to sleep during every other period. Among
    /// many threads a writer waits a whole scheduling round for each step, and its readers never
    /// drain.
    fn thin_out(&self) {
        const FEW: usize = 4;
        const PERIOD_MS: u64 = 250;

        if self.id >= FEW && self.plan().checks_a_lock() && self.plan().is_oversubscribed() {
            while self.period(PERIOD_MS).is_some_and(|n| n % 2 == 1) && !self.run.is_over() {
                cpu::sleep_ns(PERIOD_MS / 8 * NSEC_PER_MSEC);
            }
        }
    }

    /// Goes to the CPU that this thread should be on now; hotplug may have undone that.
    pub(super) fn take_cpu(&self) {
        let cpus = &self.plan().cpu_list;
        let index = match self.period(self.plan().shuffle_ms) {
            None | Some(0) => self.id % cpus.len(),
            Some(period) => {
                let seed = self.plan().seed.wrapping_add(period);
                Rng::new(seed, self.id as u64).below(cpus.len() as u32) as usize
            }
        };
        let first = self.state.beats.load(Relaxed) == 0;
        if first || cpu::current() != cpus[index] {
            cpu::pin_to(cpus[index]);
            if self.state.cpu.xchg(cpu::current(), Relaxed) != cpu::current() && !first {
                self.counters().bump(Counter::Shuffles);
            }
        }
    }
}
