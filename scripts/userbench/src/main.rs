// SPDX-License-Identifier: GPL-2.0

//! Benchmarks from user space. The result is JSON, with the field names of the module's.

mod footprint;
#[cfg(target_arch = "x86_64")]
#[path = "../../shared/loader.rs"]
mod loader;
#[cfg(target_arch = "x86_64")]
mod ops;
mod sys;
mod work;
mod workers;

use std::{
    env,
    io::{Error, Result},
    path::Path,
    process::ExitCode,
    str::FromStr,
    time::Duration,
};

const USAGE: &str = "usage: userbench pread|fault|reclaim|munmap threads|processes DIRECTORY \
                     CPU,... WARMUP_MS DURATION_MS\n       userbench footprint FILE TEXT\n       \
                     userbench ops THREADS OBJECT...";

fn number<T: FromStr>(word: &str) -> Result<T> {
    word.parse()
        .map_err(|_| Error::other(format!("'{word}' is not a number")))
}

fn run(words: &[&str]) -> Result<()> {
    let json = match *words {
        #[cfg(target_arch = "x86_64")]
        ["ops", threads, ref objects @ ..] => return ops::serve(number(threads)?, objects),
        ["footprint", file, text] => footprint::measure(Path::new(file), text),
        [work, mode @ ("threads" | "processes"), directory, cpus, warmup, duration] => {
            let plan = workers::Plan {
                processes: mode == "processes",
                cpus: cpus.split(',').map(number).collect::<Result<_>>()?,
                warmup: Duration::from_millis(number(warmup)?),
                duration: Duration::from_millis(number(duration)?),
            };
            work::run(work, Path::new(directory), &plan)
        }
        _ => Err(Error::other(USAGE)),
    }?;
    println!("{json}");
    Ok(())
}

fn main() -> ExitCode {
    let words: Vec<String> = env::args().skip(1).collect();
    match run(&words.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("userbench: {error}");
            ExitCode::FAILURE
        }
    }
}
