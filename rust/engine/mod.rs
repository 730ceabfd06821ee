// SPDX-License-Identifier: GPL-2.0

//! Runs a workload on pinned kernel threads with a common start, and watches over them.

mod irq;
pub(crate) mod latency;
mod log;
mod outcome;
mod rng;
mod watchdog;
mod worker;
mod workload;

pub(crate) use log::Log;
pub(crate) use outcome::Outcome;
pub(crate) use rng::Rng;
pub(crate) use watchdog::Watchdog;
pub(crate) use worker::{PerThread, Worker};
pub(crate) use workload::{Removal, Spans, Workload};

use crate::{
    checker::{Finding, Kind},
    plan::{Plan, Refusal},
    sys::{
        counters::Counters,
        cpu::{self, NSEC_PER_MSEC},
        kthread::Thread,
    },
};
use irq::Interrupter;
use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed},
        Arc, Completion, CondVar, Mutex,
    },
    time::msecs_to_jiffies,
};
use latency::Sampler;

/// The value of `PerThread::beats` for a thread that has finished.
const FINISHED: u64 = u64::MAX;

/// Everything that the threads of one storm share. The last of them to end frees it.
#[pin_data]
pub(crate) struct Run {
    pub(crate) plan: Plan,
    pub(crate) log: Log,
    workload: KBox<dyn Workload>,
    /// The threads, then their interrupts if any, then the controller.
    per_thread: KVVec<PerThread>,
    /// Collects the threads' samples at the end.
    sampler: Option<Sampler>,
    /// Holds the threads until all exist.
    #[pin]
    gate: Completion,
    arrived: Atomic<usize>,
    /// When the last thread arrived; 0 until then.
    started_ns: Atomic<u64>,
    ended: Atomic<u32>,
    stopped: Atomic<u32>,
    abandoned: Atomic<u32>,
    /// The number of threads that have finished, and the time at which the latest finished.
    #[pin]
    finished: Mutex<(usize, u64)>,
    #[pin]
    all_finished: CondVar,
}

impl Run {
    pub(crate) fn new(plan: Plan, workload: KBox<dyn Workload>) -> Result<Arc<Self>, Refusal> {
        let count = plan.getters() + 1;
        let mut per_thread = KVVec::with_capacity(count, GFP_KERNEL)?;
        for stream in 0..count {
            let rng = Rng::new(plan.seed, stream as u64);
            let sampled = plan.latency && stream < plan.threads;
            let sampler = sampled.then(Sampler::new).transpose()?;
            per_thread.push(PerThread::new(rng, sampler), GFP_KERNEL)?;
        }
        let sampler = plan.latency.then(Sampler::new).transpose()?;
        let log = Log::new()?;
        let run = pin_init!(Self {
            plan,
            log,
            workload,
            per_thread,
            sampler,
            gate <- Completion::new(),
            arrived: Atomic::new(0),
            started_ns: Atomic::new(0),
            ended: Atomic::new(0),
            stopped: Atomic::new(0),
            abandoned: Atomic::new(0),
            finished <- new_mutex!((0, 0)),
            all_finished <- new_condvar!(),
        });
        Ok(Arc::pin_init(run, GFP_KERNEL)?)
    }

    /// Runs the storm and its final checks, and blocks until both are over. Call it only once.
    pub(crate) fn execute(this: &Arc<Self>) -> Result<Outcome, Refusal> {
        let controller = Worker::controller(this);
        let mut threads = KVVec::with_capacity(this.plan.threads, GFP_KERNEL)?;
        this.workload.prepare(&controller);
        let spawned = (0..this.plan.threads).try_for_each(|id| -> Result {
            let timer = this.plan.irq_us != 0;
            let timer = timer
                .then(|| Interrupter::new(this.clone(), id))
                .transpose()?;
            let run = this.clone();
            let thread = Thread::spawn(id, move || run.thread_main(id, timer))?;
            Ok(threads.push(thread, GFP_KERNEL)?)
        });
        if spawned.is_err() {
            this.end();
        }
        this.gate.complete_all();

        let count = threads.len();
        if this.wait(count) {
            drop(threads);
            this.workload.settle(&controller);
        } else {
            this.report_hangs(count);
            this.end();
            threads.into_iter().for_each(Thread::abandon);
            this.abandoned.store(1, Relaxed);
        }
        match spawned {
            Ok(()) => Ok(Outcome::new(this)),
            Err(errno) if errno == ENOMEM => {
                let cause = "out of memory, or kernel.threads-max or kernel.pid_max was reached";
                Err(Refusal::new(
                    errno,
                    format_args!("cannot create thread {count}: {cause}"),
                ))
            }
            Err(errno) => Err(errno.into()),
        }
    }

    /// Ends the run early, at a user's wish.
    pub(crate) fn stop(&self) {
        if !self.is_over() {
            self.stopped.store(1, Relaxed);
        }
        self.end();
    }

    fn end(&self) {
        self.ended.store(1, Relaxed);
    }

    /// Nanoseconds since the common start.
    pub(crate) fn clock(&self) -> u64 {
        match self.started_ns.load(Relaxed) {
            0 => 0,
            started => cpu::now_ns().saturating_sub(started),
        }
    }

    fn warmup_ns(&self) -> u64 {
        self.plan.warmup_ms * NSEC_PER_MSEC
    }

    fn is_warm(&self) -> bool {
        self.clock() >= self.warmup_ns()
    }

    fn is_over_at(&self, clock: u64) -> bool {
        let length = self.warmup_ns() + self.plan.duration_ms * NSEC_PER_MSEC;
        clock >= length || self.ended.load(Relaxed) != 0
    }

    fn is_over(&self) -> bool {
        self.is_over_at(self.clock())
    }

    pub(crate) fn threads(&self) -> &[PerThread] {
        &self.per_thread[..self.plan.threads]
    }

    pub(crate) fn totals(&self) -> Counters {
        let totals = Counters::new();
        self.per_thread
            .iter()
            .for_each(|state| totals.absorb(&state.counters));
        totals
    }

    /// What the module allocated for the run, folios included and the threads' stacks not.
    pub(crate) fn memory_bytes(&self) -> u64 {
        let samplers = if self.plan.latency {
            (self.plan.threads + 1) * Sampler::BYTES
        } else {
            0
        };
        (size_of::<Self>() + size_of_val(&*self.per_thread) + samplers) as u64
            + self.workload.memory_bytes()
    }

    fn thread_main(&self, id: usize, timer: Option<Arc<Interrupter>>) {
        let worker = Worker::thread(self, id);
        // Run at the lowest priority, so that a user can still stop the storm.
        cpu::set_lowest_priority();
        worker.take_cpu();
        self.gate.wait_for_completion();

        if id == 0 && self.plan.hang_early {
            self.hang();
        }
        self.per_thread[id].beats.store(1, Relaxed);
        if self.arrived.fetch_add(1, Full) + 1 == self.plan.threads {
            self.started_ns.store(cpu::now_ns().max(1), Relaxed);
        }
        while self.started_ns.load(Relaxed) == 0 && !self.is_over() {
            cpu::yield_now();
        }

        if id == 0 && self.plan.hang {
            self.hang();
        } else {
            let _interrupts = timer.map(Interrupter::begin);
            self.workload.work(&worker);
        }

        self.per_thread[id].beats.store(FINISHED, Relaxed);
        let mut finished = self.finished.lock();
        *finished = (finished.0 + 1, self.clock());
        if finished.0 == self.plan.threads {
            self.all_finished.notify_all();
        }
    }

    fn hang(&self) {
        while self.abandoned.load(Relaxed) == 0 {
            cpu::sleep_ns(20 * NSEC_PER_MSEC);
        }
    }

    /// Waits for `count` threads to finish. Returns false if they hang.
    fn wait(&self, count: usize) -> bool {
        let mut watchdog = Watchdog::new(cpu::now_ns());
        loop {
            let mut finished = self.finished.lock();
            if finished.0 == count {
                return true;
            }
            if current!().signal_pending() {
                // The run's memory is in use, so even a killed writer waits for the threads.
                drop(finished);
                self.stop();
                cpu::sleep_ns(NSEC_PER_MSEC);
            } else {
                let timeout = msecs_to_jiffies(watchdog::PERIOD_MS);
                let _ = self
                    .all_finished
                    .wait_interruptible_timeout(&mut finished, timeout);
            }

            if self.is_over() {
                // Set the flag for the loops that cannot afford to read the clock.
                self.end();
            }
            let progress = self.threads().iter().map(PerThread::progress);
            let progress = progress.fold(0, u64::wrapping_add);
            let due = self.is_over() || self.started_ns.load(Relaxed) == 0;
            if watchdog.has_expired(due, progress, cpu::now_ns()) {
                return false;
            }
        }
    }

    fn report_hangs(&self, count: usize) {
        self.finished.lock().1 = self.clock();
        let beats = |id: usize| self.per_thread[id].beats.load(Relaxed);
        // If a thread never arrived, do not blame the threads that are waiting for it.
        let absent = (0..count).any(|id| beats(id) == 0);
        for id in 0..count {
            let detail = match beats(id) {
                0 => "the thread did not reach the start of the run",
                FINISHED => continue,
                _ if absent => continue,
                _ => "the thread did not stop when the run ended",
            };
            Worker::thread(self, id).report(Finding::new(Kind::Hang, detail));
        }
    }
}
