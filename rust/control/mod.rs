// SPDX-License-Identifier: GPL-2.0

//! The module's state: the run in progress, the last result, the last refusal and the tracker.

pub(crate) mod debugfs;
mod report;
mod tracking;

use crate::{
    checker::Counter,
    engine::Run,
    plan::Refusal,
    replay::Script,
    sys::{buffer::render, cpu::NSEC_PER_MSEC, signal},
    util::display,
    workload,
};
use core::fmt::Display;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex, UniqueArc},
};
use tracking::Tracking;

/// A reference-counted text, which a reader can keep after a newer text has replaced it.
pub(crate) type Text = Arc<KVVec<u8>>;

fn share(bytes: KVVec<u8>) -> Result<Text> {
    Ok(UniqueArc::new(bytes, GFP_KERNEL)?.into())
}

pub(crate) fn text(content: impl Display) -> Result<Text> {
    share(render(content)?)
}

enum Activity {
    Idle,
    /// The module is allocating for a run, or is replaying a race.
    Busy {
        stop: bool,
    },
    Running(Arc<Run>),
}

struct State {
    activity: Activity,
    result: Option<Text>,
    refusal: Option<Refusal>,
}

#[pin_data]
pub(crate) struct Control {
    #[pin]
    state: Mutex<State>,
    #[pin]
    tracking: Mutex<Tracking>,
}

impl Control {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let state = State {
            activity: Activity::Idle,
            result: None,
            refusal: None,
        };
        let control = pin_init!(Self {
            state <- new_mutex!(state),
            tracking <- new_mutex!(Tracking::default()),
        });
        Arc::pin_init(control, GFP_KERNEL)
    }

    /// Runs `work` and keeps the result that it returns. Fails with `EBUSY` if another run or
    /// replay is in progress.
    fn alone(&self, work: impl FnOnce() -> Result<Text, Refusal>) -> Result<Text, Refusal> {
        {
            let mut state = self.state.lock();
            if !matches!(state.activity, Activity::Idle) {
                let message = "another run is in progress: wait for it, or write to 'stop'";
                return Err(Refusal::new(EBUSY, message));
            }
            state.activity = Activity::Busy { stop: false };
        }
        self.tracking.lock().set_storming(true);
        let result = signal::defer_notices(work);
        self.tracking.lock().set_storming(false);
        let mut state = self.state.lock();
        state.activity = Activity::Idle;
        if let Ok(result) = &result {
            state.result = Some(result.clone());
            state.refusal = None;
        }
        result
    }

    pub(crate) fn run(&self, request: &[u8]) -> Result<Text, Refusal> {
        let plan = workload::plan(request)?;
        self.alone(|| {
            let run = workload::new_run(plan)?;
            let before = self.switch(Activity::Running(run.clone()));
            if matches!(before, Activity::Busy { stop: true }) {
                run.stop();
            }
            report::dmesg::start(&run.plan);
            let outcome = Run::execute(&run).map(|outcome| outcome.discount_rare(&run));
            report::dmesg::end(&run, outcome.as_ref());
            // Drop the state's reference to the run now, so that the folios are not freed under the
            // lock.
            self.switch(Activity::Busy { stop: false });
            let outcome = outcome?;
            let json = report::run(&run, &outcome);
            Ok(text(format_args!("{json}\n"))?)
        })
    }

    fn switch(&self, activity: Activity) -> Activity {
        core::mem::replace(&mut self.state.lock().activity, activity)
    }

    pub(crate) fn replay(&self, script: Script) -> Result<Text, Refusal> {
        self.alone(|| {
            let replay = script.play()?;
            let json = report::replay(&replay);
            Ok(text(format_args!("{json}\n"))?)
        })
    }

    pub(crate) fn stop(&self) {
        match &mut self.state.lock().activity {
            Activity::Idle => {}
            Activity::Busy { stop } => *stop = true,
            Activity::Running(run) => run.stop(),
        }
    }

    /// Keeps the refusal for the `error` file, and returns its errno.
    pub(crate) fn refuse(&self, refusal: Refusal) -> Error {
        let errno = refusal.errno;
        self.state.lock().refusal = Some(refusal);
        errno
    }

    pub(crate) fn result(&self) -> Option<Text> {
        self.state.lock().result.clone()
    }

    /// Replaces the result `mistake` with `earlier`, unless a newer result has replaced it already.
    pub(crate) fn retract(&self, mistake: &Text, earlier: Option<Text>) {
        let result = &mut self.state.lock().result;
        if result
            .as_ref()
            .is_some_and(|last| Arc::ptr_eq(last, mistake))
        {
            *result = earlier;
        }
    }

    pub(crate) fn error(&self) -> Result<Option<Text>> {
        let state = self.state.lock();
        let refusal = state.refusal.as_ref();
        refusal
            .map(|refusal| text(format_args!("{refusal}\n")))
            .transpose()
    }

    pub(crate) fn status(&self) -> Result<Text> {
        let state = self.state.lock();
        text(display(|f| match &state.activity {
            Activity::Idle => writeln!(f, "idle"),
            Activity::Busy { .. } => writeln!(f, "busy"),
            Activity::Running(run) => writeln!(
                f,
                "running protocol={} workload={} elapsed_ms={} duration_ms={} ops={} violations={}",
                run.plan.protocol.name(),
                run.plan.spec.name,
                run.clock() / NSEC_PER_MSEC,
                run.plan.warmup_ms + run.plan.duration_ms,
                run.totals().get(Counter::Ops),
                run.log.total(),
            ),
        }))
    }
}
