// SPDX-License-Identifier: GPL-2.0

//! Exercises mm while the tracker watches. It overwrites RAM disks, so it must run in a guest.
//!
//! `loads NAME MILLISECONDS [retry] [faults] [rival]` goes through the load's steps, for each kind
//! of folio, until the time is up and at least once. A step checks its data, and says whether the
//! kernel did the work that the step is for. Each try prints a line of four tab-separated fields:
//! `done`, `undone` or `wrong_data`, the work, the kind of folio, and a message.

mod loads;
mod machine;
mod mapping;
mod memory;
mod rival;
mod sys;

use loads::Step;
use memory::Kind;
use std::{
    env,
    io::{Error, ErrorKind, Result},
    process::ExitCode,
    time::{Duration, Instant},
};
use sys::End;

/// The time limit of one try. It is generous, since an emulated guest on a busy host is slow.
const STEP_SECONDS: u32 = 30;
/// The most tries of one step. A daemon's short-lived reference can make any single try fail.
const TRIES: usize = 4;
const FAULTS: &str = "/proc/self/make-it-fail";

struct Options {
    /// Try a step again until its work is done.
    retry: bool,
    /// Let the kernel's fault injection fail the steps' allocations.
    faults: bool,
}

fn report(outcome: &str, step: &Step, kind: Kind, message: &str) {
    println!("{outcome}\t{}\t{}\t{message}", step.work, kind.name());
}

/// Tries a step once, in a child process so that a signal ends only this try.
///
/// Returns how many of the [`TRIES`] are used up: all after a success, and half after a timeout.
fn attempt(step: &Step, kind: Kind, options: &Options) -> Result<usize> {
    let child = sys::fork(|| {
        sys::alarm(STEP_SECONDS);
        let armed = options.faults && machine::set(FAULTS, 1).is_ok();
        let outcome = (step.run)(kind);
        if armed {
            while machine::set(FAULTS, 0).is_err() {}
        }
        match &outcome {
            Ok(true) => report("done", step, kind, ""),
            Ok(false) => report("undone", step, kind, ""),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                report("wrong_data", step, kind, &error.to_string());
            }
            Err(error) => report("undone", step, kind, &error.to_string()),
        }
        u8::from(!matches!(outcome, Ok(true)))
    })?;
    let end = child.wait()?;
    machine::remove_files();
    let (message, used) = match end {
        End::Exited(0) => return Ok(TRIES),
        End::Exited(1) => return Ok(1),
        End::Exited(_) => ("the step panicked".into(), 1),
        End::Killed(libc::SIGALRM) => ("the step timed out".into(), TRIES / 2),
        End::Killed(signal) => (format!("signal {signal} killed the step"), 1),
    };
    report("undone", step, kind, &message);
    Ok(used)
}

fn run(words: &[String]) -> Result<()> {
    let usage = || Error::other("usage: loads NAME MILLISECONDS [retry] [faults] [rival]");
    let [name, milliseconds, flags @ ..] = words else {
        return Err(usage());
    };
    let steps =
        loads::steps(name).ok_or_else(|| Error::other(format!("there is no load {name}")))?;
    let time = Duration::from_millis(milliseconds.parse().map_err(|_| usage())?);
    let has = |flag| flags.iter().any(|it| it == flag);
    let options = Options {
        retry: has("retry"),
        faults: has("faults"),
    };
    machine::prepare()?;
    let rival = has("rival").then(rival::start).transpose()?;
    let usable = steps
        .iter()
        .filter(|step| step.needs.iter().all(|it| machine::has(it)));
    let pairs = usable.flat_map(|step| step.kinds.iter().map(move |&kind| (step, kind)));
    let pairs: Vec<_> = pairs.filter(|it| it.1.is_available()).collect();
    let began = Instant::now();
    for (number, &(step, kind)) in pairs.iter().cycle().enumerate() {
        if number >= pairs.len() && began.elapsed() >= time {
            break;
        }
        let mut used = attempt(step, kind, &options)?;
        while options.retry && used < TRIES {
            used += attempt(step, kind, &options)?;
        }
    }
    drop(rival);
    Ok(())
}

fn main() -> ExitCode {
    match run(&env::args().skip(1).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
