// SPDX-License-Identifier: GPL-2.0

//! Describes findings and folios in words, for the kernel log and for the file `holders`.

use super::{findings::Finding, state::State};
use crate::{
    checker::track::{Record, Role, Site, View},
    sys::{log, trace::Symbol},
    util::display,
};
use core::fmt::{self, Display, Formatter};

/// The number of functions in the one-line form of a stack.
const BRIEF: usize = 3;
const SUSPECT_FRAMES: usize = 5;

/// Returns a task's name without its NUL padding.
pub(super) fn task(name: &[u8; 16]) -> impl Display + '_ {
    let name = name.split(|&byte| byte == 0).next();
    name.unwrap_or_default().escape_ascii()
}

fn state(f: &mut Formatter<'_>, pfn: usize, record: &Record, view: &View) -> fmt::Result {
    write!(f, "PFN {pfn:#x}, order {}: ", view.order)?;
    write!(f, "the count is {}", record.count(view))?;
    if view.role != Role::User {
        return writeln!(f, ", and no mapping or cache accounts for its references");
    }
    write!(f, ", and {} of that is accounted for", view.accounted)?;
    let pages = 1_i32.checked_shl(view.order).unwrap_or(0);
    let parts = [
        ("mappings", view.mapcount),
        ("page cache", if view.page_cache { pages } else { 0 }),
        ("swap cache", if view.swap_cache { pages } else { 0 }),
        ("private data", view.private.into()),
    ];
    let mut separator = ":";
    for (name, refs) in parts.iter().filter(|it| it.1 != 0) {
        write!(
            f,
            "{} {name} {refs}",
            core::mem::replace(&mut separator, ",")
        )?;
    }
    writeln!(f)
}

impl State {
    /// Formats a stack on one line: the innermost caller in the form that `scripts/faddr2line`
    /// takes, and then the names of its callers.
    fn brief(&self, site: Site) -> impl Display + '_ {
        display(move |f| {
            let mut frames = self.sites.callers(site).take(BRIEF).map(Symbol::of);
            match frames.next() {
                Some(first) => write!(f, "{first}")?,
                None => f.write_str("(the stack was not recorded)")?,
            }
            frames.try_for_each(|it| write!(f, " < {}", it.function()))
        })
    }

    fn history(&self, f: &mut Formatter<'_>, record: &Record) -> fmt::Result {
        writeln!(f, "Gets and puts, summed by call site:")?;
        for (site, sum) in record.sums() {
            writeln!(f, "  {sum:+6} {}", self.brief(site))?;
        }
        writeln!(f, "Latest events, and the count after each:")?;
        for past in record.latest() {
            let op = past.op.map_or("", |it| it.name());
            write!(f, "  {op:9} {:+5} -> {:<4}", past.refs, past.count)?;
            writeln!(f, " CPU {} {}", past.cpu, self.brief(past.site))?;
        }
        Ok(())
    }

    pub(super) fn holders<'a>(
        &'a self,
        pfn: usize,
        record: &'a Record,
        view: &'a View,
    ) -> impl Display + 'a {
        display(move |f| {
            state(f, pfn, record, view)?;
            match record.latest().next() {
                Some(_) => self.history(f, record),
                None => writeln!(
                    f,
                    "Its count has not changed since the tracker was turned on."
                ),
            }
        })
    }

    /// Returns the suspected functions, with the most likely first. They come from the top-ranked
    /// sites and from the callers of those sites.
    pub(super) fn suspects<'a>(
        &'a self,
        finding: &'a Finding,
    ) -> impl Iterator<Item = Symbol> + Clone + 'a {
        const PLACES: [(usize, usize); 6] = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (3, 0)];

        let frame = move |&(rank, depth): &(usize, usize)| {
            self.sites
                .callers(finding.ranking.iter().nth(rank)?)
                .nth(depth)
        };
        let frames = PLACES.each_ref().map(frame);
        (0..frames.len()).filter_map(move |at| {
            let symbol = Symbol::of(frames[at]?);
            let mut earlier = frames[..at].iter().flatten();
            let is_new = earlier.all(|&it| Symbol::of(it).function() != symbol.function());
            is_new.then_some(symbol)
        })
    }

    fn headline<'a>(&'a self, finding: &'a Finding) -> impl Display + 'a {
        display(move |f| {
            f.write_str(finding.rule.kind().name())?;
            if let Some(frame) = self.sites.callers(finding.suspect()).next() {
                write!(f, " in {}", Symbol::of(frame).function())?;
            }
            write!(f, ": {}", finding.rule.detail())
        })
    }

    fn report<'a>(&'a self, finding: &'a Finding, folios: u64) -> impl Display + 'a {
        display(move |f| {
            writeln!(f, "{}", self.headline(finding))?;
            if let Some(name) = &finding.task {
                writeln!(f, "It was detected in the context of {}.", task(name))?;
            }
            if folios > 1 {
                writeln!(
                    f,
                    "{folios} folios have the same cause. One of them follows."
                )?;
            }
            state(f, finding.pfn, &finding.record, &finding.view)?;
            f.write_str("Suspects:")?;
            self.suspects(finding)
                .try_for_each(|it| write!(f, " {}", it.function()))?;
            writeln!(f, "\nThe first suspect's stack:")?;
            for frame in self.sites.callers(finding.suspect()).take(SUSPECT_FRAMES) {
                writeln!(f, "  {}", Symbol::of(frame))?;
            }
            self.history(f, &finding.record)
        })
    }

    /// Prints a finding immediately, because the bug may be about to crash the kernel.
    pub(super) fn print(&self, finding: &Finding, folios: u64) {
        log::pieces(self.report(finding, folios), |line| log::error(b"", line));
        if self.findings.warn.get() != 0 {
            log::pieces(self.headline(finding), log::warn);
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn announce(&self, number: usize) {
        let Some(finding) = self.findings.get(number) else {
            return;
        };
        if self.findings.log_json.get() != 0 {
            // The letter identifies the finding, because two CPUs may print their pieces at once.
            let tag = [b'j', b's', b'o', b'n', b' ', b'a' + number as u8, b' '];
            log::pieces(self.violation(finding, 1), |piece| log::error(&tag, piece));
        }
        self.print(finding, 1);
    }
}
