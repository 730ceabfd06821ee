// SPDX-License-Identifier: GPL-2.0

//! Formats results as JSON. The fields are a public interface: add new fields, but never change an
//! existing field.

pub(super) mod dmesg;
mod replay;
mod run;

pub(super) use replay::replay;
pub(super) use run::run;

use crate::{
    checker::{Counter, Verdict, Violation},
    engine::Log,
    refcount::{native, Class, ProtocolId},
    sys::{self, counters::Counters, cpu},
    tracker::Tracker,
    util::json::{array, nullable, object, string, Object},
};
use core::fmt::{self, Display};

const SCHEMA: u32 = 1;

/// The fields that the results of runs and replays have in common.
struct Summary<'a> {
    kind: &'static str,
    verdict: Verdict,
    reason: Option<&'a str>,
    protocol: ProtocolId,
    totals: &'a Counters,
    elapsed_ns: u64,
    log: &'a Log,
}

impl Summary<'_> {
    fn write(&self, out: &mut Object<'_, '_>) -> fmt::Result {
        let counts_retries = matches!(self.protocol.class(), Class::Rust | Class::C);
        out.field("schema", SCHEMA)?;
        out.field("kind", string(self.kind))?;
        out.field("verdict", string(self.verdict.name()))?;
        out.field("reason", nullable(self.reason.map(string)))?;
        out.field("ops", self.totals.get(Counter::Ops))?;
        out.field("elapsed_ns", self.elapsed_ns)?;
        out.field("counters", counters(self.totals))?;
        out.field("counts_retries", counts_retries)?;
        out.field("violations", violations(self.log))?;
        out.field("inlined", sys::INLINED)?;
        out.field("kernel", kernel())
    }
}

pub(super) fn track(tracker: &Tracker) -> impl Display + '_ {
    object(|out| {
        out.field("schema", SCHEMA)?;
        out.field("kind", string("track"))?;
        tracker.write(out)?;
        out.field("kernel", kernel())
    })
}

fn counters(totals: &Counters) -> impl Display + '_ {
    object(|out| {
        let mut counters = Counter::ALL
            .iter()
            .filter(|&&counter| counter != Counter::Ops);
        counters.try_for_each(|&counter| out.field(counter.name(), totals.get(counter)))
    })
}

fn violation(violation: &Violation) -> impl Display + '_ {
    object(|out| violation.write(out))
}

fn violations(log: &Log) -> impl Display + '_ {
    object(|out| {
        out.field("total", log.total())?;
        out.field("unknown", log.unknown())?;
        out.field(
            "first_ns",
            nullable(log.kept().map(|kept| kept.at_ns).min()),
        )?;
        out.field("list", array(log.kept().map(violation)))
    })
}

fn kernel() -> impl Display {
    object(|out| {
        let (release, arch) = sys::uname();
        out.field("release", string(release.to_bytes().escape_ascii()))?;
        out.field("arch", string(arch.to_bytes().escape_ascii()))?;
        out.field("uml", cfg!(CONFIG_UML))?;
        out.field(
            "protocol",
            string(native::protocol().map_or("unknown", ProtocolId::name)),
        )?;
        out.field("debug_vm", cfg!(CONFIG_DEBUG_VM))?;
        out.field("pause_points", sys::watch::AVAILABLE)?;
        out.field("cpus", cpu::online().count())
    })
}
