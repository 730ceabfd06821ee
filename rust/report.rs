// SPDX-License-Identifier: GPL-2.0

//! Results as JSON. Fields are a public interface: add to them, but never change one.

use crate::{
    buffer::display,
    checker::{Log, Verdict, Violation},
    engine::{latency::Latency, Counter, Outcome, Run, Seat, Tally},
    json::{array, nullable, object, string, Object},
    plan::{vocabulary, Plan},
    refcount::{native, Class, ProtocolId},
    replay::{Replay, Trace},
    sys::{self, cpu},
    text::params::{Key, Kind},
};
use core::fmt::{self, Display};
use kernel::sync::atomic::Relaxed;

const SCHEMA: u32 = 1;

/// What runs and replays have in common.
struct Summary<'a> {
    kind: &'static str,
    verdict: Verdict,
    reason: Option<&'static str>,
    protocol: ProtocolId,
    totals: &'a Tally,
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

fn counters(totals: &Tally) -> impl Display + '_ {
    object(|out| {
        let mut counters = Counter::ALL
            .iter()
            .filter(|&&counter| counter != Counter::Ops);
        counters.try_for_each(|&counter| out.field(counter.name(), totals.get(counter)))
    })
}

fn violation(violation: &Violation) -> impl Display + '_ {
    let (finding, defect) = (violation.finding, violation.defect);
    object(move |out| {
        out.field("kind", string(finding.kind.name()))?;
        out.field("known", defect.is_some())?;
        out.field(
            "defect",
            nullable(defect.map(|defect| string(defect.name()))),
        )?;
        out.field("detail", string(finding.detail))?;
        out.field("thread", nullable(violation.thread))?;
        out.field("line", nullable(violation.line))?;
        out.field("folio", nullable(finding.folio.map(|folio| folio.0)))?;
        out.field("word", nullable(finding.folio.map(|folio| folio.1)))?;
        out.field(
            "expected",
            nullable(finding.mismatch.map(|values| values.0)),
        )?;
        out.field("found", nullable(finding.mismatch.map(|values| values.1)))?;
        out.field("at_ns", violation.at_ns)
    })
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
        out.field("cpus", cpu::online().count())
    })
}

fn params(plan: &Plan) -> impl Display + '_ {
    let cpus = |f: &mut fmt::Formatter<'_>| match plan.cpus.split_first() {
        Some((first, rest)) if plan.params.on(Key::Cpus) => {
            write!(f, "{first}")?;
            rest.iter().try_for_each(|cpu| write!(f, ",{cpu}"))
        }
        _ => f.write_str("all"),
    };
    object(move |out| {
        Key::ALL.iter().try_for_each(|&key| {
            let (name, value) = (key.name(), plan.params[key]);
            match key.kind(&vocabulary()) {
                Kind::Number(..) | Kind::Flag => out.field(name, value),
                Kind::Choice(names) => out.field(name, string(names[value as usize])),
                Kind::CpuList => out.field(name, string(display(cpus))),
            }
        })
    })
}

fn thread(seat: &Seat) -> impl Display + '_ {
    object(|out| {
        out.field("cpu", seat.cpu.load(Relaxed))?;
        out.field("ops", seat.tally.get(Counter::Ops))?;
        out.field("elapsed_ns", seat.elapsed_ns.load(Relaxed))
    })
}

fn latency(latency: &Latency) -> impl Display + '_ {
    object(|out| {
        out.field("samples", latency.samples)?;
        out.field("p50_ns", latency.p50_ns)?;
        out.field("p99_ns", latency.p99_ns)?;
        out.field("clock_ns", latency.clock_ns)
    })
}

pub(crate) fn run<'a>(run: &'a Run, outcome: &'a Outcome) -> impl Display + 'a {
    let summary = Summary {
        kind: "run",
        verdict: outcome.verdict,
        reason: outcome.reason,
        protocol: run.plan.protocol,
        totals: &outcome.totals,
        elapsed_ns: outcome.elapsed_ns,
        log: &run.log,
    };
    object(move |out| {
        summary.write(out)?;
        out.field("params", params(&run.plan))?;
        out.field("memory_bytes", run.memory_bytes())?;
        out.field("latency", nullable(outcome.latency.as_ref().map(latency)))?;
        out.field("threads", array(run.threads().iter().map(thread)))
    })
}

fn trace<'a>(replay: &'a Replay, trace: &'a Trace) -> impl Display + 'a {
    object(|out| {
        out.field("line", trace.step.line)?;
        out.field("actor", string(replay.actor(trace.step.actor)))?;
        out.field("op", string(trace.step))?;
        out.field("before", trace.before)?;
        out.field("after", trace.after)?;
        out.field("outcome", string(trace.outcome))?;
        out.field("state", string(trace.state.name()))
    })
}

pub(crate) fn replay(replay: &Replay) -> impl Display + '_ {
    let summary = Summary {
        kind: "replay",
        verdict: replay.verdict(),
        reason: None,
        protocol: replay.setup.protocol,
        totals: &replay.setup.tally,
        elapsed_ns: replay.elapsed_ns,
        log: &replay.log,
    };
    let params = |out: &mut Object<'_, '_>| {
        out.field("protocol", string(replay.setup.protocol.name()))?;
        out.field("guard", u32::from(replay.setup.guard))?;
        out.field("readonly", u32::from(replay.setup.readonly))?;
        out.field(
            "bug",
            string(replay.setup.bug.map_or("none", |bug| bug.name())),
        )
    };
    object(move |out| {
        summary.write(out)?;
        out.field("params", object(params))?;
        out.field("threads", "[]")?;
        out.field("actors", array(replay.actors().map(string)))?;
        out.field(
            "trace",
            array(replay.trace.iter().map(|step| trace(replay, step))),
        )
    })
}
