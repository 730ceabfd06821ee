// SPDX-License-Identifier: GPL-2.0

//! Formats an exploration as JSON, in the same shape as the result of a replay.
//!
//! Sites and missing symbols are numbers here, which the host command turns into names.

use crate::{
    checker::{race::OTHERS, Verdict},
    program::Program,
    protocol::Order,
    search::{Doubt, Exploration},
    subject::{Access, Site, Touch, WORD},
    util::json::{array, nullable, object, string},
    witness::Witness,
    world::{Move, Notes, Subkind},
};
use std::fmt::Display;

fn access(touch: Touch) -> impl Display {
    object(move |out| {
        let kind = match touch.access {
            Access::Read => "read",
            Access::Write => "write",
            Access::Update => "update",
            Access::FailedCas => "failed_cas",
        };
        let order = match touch.order {
            Order::Relaxed => "relaxed",
            Order::Acquire => "acquire",
            Order::Release => "release",
            Order::Full => "full",
        };
        out.field("kind", string(kind))?;
        out.field("order", string(order))?;
        out.field("word", touch.location == WORD)?;
        out.field("debug", touch.debug)?;
        out.field("site", nullable(touch.site))
    })
}

fn trace<'a>(program: &'a Program, made: &'a Move) -> impl Display + 'a {
    let (state, outcome) = made.outcome.words();
    object(move |out| {
        let helper = program.race.helper.filter(|_| made.step.helper);
        let function = made.step.function().map(|it| it.name.to_owned());
        let function = helper.map(|it| it.0.to_string()).or(function).map(string);
        out.field("line", made.step.line)?;
        out.field("actor", string(program.race.actor(made.step.actor)))?;
        out.field("op", string(program.race.show(made.step)))?;
        out.field("via", nullable(function))?;
        out.field("before", made.before)?;
        out.field("after", made.after)?;
        out.field("outcome", string(outcome))?;
        out.field("state", string(state))?;
        out.field("access", nullable(made.touch.map(access)))?;
        out.field("site", nullable(made.site))
    })
}

fn violation<'a>(program: &'a Program, witness: &'a Witness) -> impl Display + 'a {
    object(|out| {
        witness.violation.write(out)?;
        let moves = witness.moves.iter().map(|made| trace(program, made));
        out.field("site", nullable(witness.site))?;
        let case = witness.subkind.map(Subkind::name);
        out.field("case", nullable(case.map(string)))?;
        out.field("litmus", nullable(witness.litmus(program).map(string)))?;
        out.field("consequence", witness.consequence)?;
        out.field("race", string(witness.race(program)))?;
        out.field("trace", array(moves))
    })
}

fn doubt(program: &Program, doubt: Doubt, site: Site) -> impl Display {
    let helper = program.race.helper.map(|it| it.0);
    object(move |out| {
        out.field("site", nullable(site))?;
        match doubt {
            Doubt::Missing(symbol) => out.field("missing", symbol),
            Doubt::NoHelper => out.field("helper", nullable(helper.map(string))),
            Doubt::Other(why) => out.field("detail", string(why)),
        }
    })
}

fn notes(notes: &Notes) -> impl Display + '_ {
    let writes = "writes to _refcount, which would fault on a read-only struct page";
    let writes = notes
        .failed_get_writes
        .iter()
        .map(move |site| ("a failed get", writes, site));
    let weaker = "is not fully ordered, unlike mainline's";
    let weaker = notes
        .weaker
        .iter()
        .map(move |(&what, site)| (what, weaker, site));
    let fires = "fires after a race has pushed the count past 31 bits";
    let warnings = notes.overflow_warnings.iter();
    let warnings = warnings.map(move |site| ("a kernel warning", fires, site));
    array(
        writes
            .chain(weaker)
            .chain(warnings)
            .map(|(what, does, &site)| {
                object(move |out| {
                    out.field("detail", string(format_args!("{what} {does}")))?;
                    out.field("site", nullable(site))
                })
            }),
    )
}

pub(crate) fn exploration<'a>(program: &'a Program, found: &'a Exploration) -> impl Display + 'a {
    let (race, witnesses) = (&program.race, &found.witnesses);
    let verdict = match (witnesses.is_empty(), found.doubts.is_empty()) {
        (false, _) => Verdict::Fail,
        (true, false) => Verdict::Inconclusive,
        (true, true) => Verdict::Pass,
    };
    let violations = object(move |out| {
        let unknown = witnesses.iter().filter(|it| it.violation.defect.is_none());
        out.field("total", witnesses.len())?;
        out.field("unknown", unknown.count())?;
        out.field("first_ns", nullable(witnesses.first().map(|_| 0)))?;
        out.field(
            "list",
            array(witnesses.iter().map(|it| violation(program, it))),
        )
    });
    let params = object(move |out| {
        out.field("protocol", string(&program.protocol))?;
        out.field("guard", u32::from(race.guard == Some(true)))?;
        out.field("readonly", u32::from(race.readonly == Some(true)))?;
        out.field("bug", string(program.bug.map_or("none", |bug| bug.name())))
    });
    let mut moves = witnesses.iter().flat_map(|witness| &witness.moves);
    let actors = race.actors().len() + usize::from(moves.any(|it| it.step.actor == OTHERS));
    object(move |out| {
        out.field("schema", 1)?;
        out.field("kind", string("explore"))?;
        out.field("verdict", string(verdict.name()))?;
        out.field("violations", &violations)?;
        out.field("params", &params)?;
        out.field(
            "actors",
            array((0..actors).map(|it| string(race.actor(it)))),
        )?;
        out.field("orders", found.interleavings)?;
        out.field("states", found.states)?;
        out.field("complete", found.doubts.is_empty())?;
        let doubts = found.doubts.iter();
        out.field(
            "doubts",
            array(doubts.map(|(&it, &site)| doubt(program, it, site))),
        )?;
        out.field("notes", notes(&found.notes))
    })
}
