// SPDX-License-Identifier: GPL-2.0

//! Operations in interrupt context, which land between any two instructions of their thread.
//!
//! A last put frees to the page allocator, whose locks sleep on `PREEMPT_RT`. So the timer is not a
//! hard one: there it runs in a softirq thread, and in hard interrupt context everywhere else.

use super::{Run, Worker};
use crate::checker::Counter;
use kernel::{
    impl_has_hr_timer,
    prelude::*,
    sync::{Arc, ArcBorrow},
    time::{
        hrtimer::{
            HrTimer, HrTimerCallback, HrTimerCallbackContext, HrTimerPointer, HrTimerRestart,
            RelativePinnedMode,
        },
        Delta, Monotonic,
    },
};

#[pin_data]
pub(super) struct Interrupter {
    #[pin]
    timer: HrTimer<Self>,
    run: Arc<Run>,
    thread: usize,
}

impl_has_hr_timer! {
    impl HasHrTimer<Self> for Interrupter {
        mode: RelativePinnedMode<Monotonic>, field: self.timer
    }
}

impl Interrupter {
    pub(super) fn new(run: Arc<Run>, thread: usize) -> Result<Arc<Self>> {
        Arc::pin_init(
            pin_init!(Self {
                timer <- HrTimer::new(),
                run,
                thread,
            }),
            GFP_KERNEL,
        )
    }

    fn period(&self) -> Delta {
        Delta::from_micros(self.run.plan.irq_us.into())
    }

    /// Interrupts the current CPU until the result is dropped.
    pub(super) fn begin(this: Arc<Self>) -> impl Sized {
        let period = this.period();
        this.start(period)
    }
}

impl HrTimerCallback for Interrupter {
    type Pointer<'a> = Arc<Self>;

    fn run(
        this: ArcBorrow<'_, Self>,
        mut timer: HrTimerCallbackContext<'_, Self>,
    ) -> HrTimerRestart {
        // The timer stops itself, in case the interrupts starve the thread that would cancel it.
        if this.run.is_over() {
            return HrTimerRestart::NoRestart;
        }
        if this.run.is_warm() {
            let worker = Worker::interrupt(&this.run, this.thread);
            this.run.workload.interrupt(&worker);
            worker.counters().bump(Counter::IrqGets);
        }
        timer.forward_now(this.period());
        HrTimerRestart::Restart
    }
}
