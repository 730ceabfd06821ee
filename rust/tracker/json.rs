// SPDX-License-Identifier: GPL-2.0

//! Formats findings as JSON. The fields are a public interface: add new fields, but never change an
//! existing field.

use super::{cpus::MARKS, findings::Finding, state::State, text};
use crate::{
    checker::{self, track::Site, Violation},
    sys::trace::Symbol,
    util::{
        display,
        json::{array, nullable, object, string, Object},
    },
};
use core::fmt::{self, Display};

fn function(symbol: Symbol) -> impl Display {
    display(move |f| write!(f, "{}", string(symbol.function())))
}

impl State {
    fn write_stack(&self, out: &mut Object<'_, '_>, site: Site) -> fmt::Result {
        let frames = self.sites.frames(site).map(|it| string(Symbol::of(it)));
        out.field("stack", array(frames))?;
        out.field("helpers", self.sites.helpers(site))
    }

    pub(super) fn violation<'a>(&'a self, finding: &'a Finding, folios: u64) -> impl Display + 'a {
        let Finding { record, view, .. } = finding;
        let count = record.count(view);
        let common = Violation {
            finding: checker::Finding::new(finding.rule.kind(), finding.rule.detail())
                .on(finding.pfn, count as u32),
            defect: None,
            thread: None,
            line: None,
            at_ns: finding.at_ns,
        };
        let blamed = finding.ranking.iter();
        let blamed = blamed.map(move |site| object(move |out| self.write_stack(out, site)));
        let sums = record.sums().map(move |(site, sum)| {
            object(move |out| {
                out.field("refs", sum)?;
                self.write_stack(out, site)
            })
        });
        let events = record.latest().map(move |past| {
            object(move |out| {
                out.field("op", nullable(past.op.map(|it| string(it.name()))))?;
                out.field("refs", past.refs)?;
                out.field("count", past.count)?;
                out.field("cpu", past.cpu)?;
                self.write_stack(out, past.site)
            })
        });
        object(move |out| {
            common.write(out)?;
            out.field("rule", string(finding.rule.name()))?;
            out.field("folios", folios)?;
            let task = finding.task.as_ref().map(|it| string(text::task(it)));
            out.field("task", nullable(task))?;
            out.field("order", view.order)?;
            out.field("count", count)?;
            out.field("accounted", view.accounted)?;
            out.field("mapcount", view.mapcount)?;
            out.field("anon", view.anon)?;
            out.field("page_cache", view.page_cache)?;
            out.field("swap_cache", view.swap_cache)?;
            out.field("private", view.private)?;
            out.field(
                "function",
                nullable(self.suspects(finding).next().map(function)),
            )?;
            out.field("suspects", array(self.suspects(finding).map(function)))?;
            out.field("blamed", array(blamed.clone()))?;
            out.field("sums", array(sums.clone()))?;
            out.field("events", array(events.clone()))
        })
    }

    /// Returns a `[number, hits]` pair for each mark that has been hit.
    pub(super) fn marks(&self) -> impl Display + '_ {
        let hits = |number: usize| {
            let counts = self
                .cpus
                .iter()
                .map(|cpu| u64::from(cpu.marks[number].get()));
            counts.sum::<u64>()
        };
        let marks = (0..MARKS).map(move |number| (number, hits(number)));
        let marks = marks.filter(|it| it.1 != 0);
        array(marks.map(|(number, hits)| display(move |f| write!(f, "[{number}, {hits}]"))))
    }
}
