// SPDX-License-Identifier: GPL-2.0

//! A folio's story in words, for the kernel's log and for the file `holders`.

use super::{findings::Finding, state::State};
use crate::{
    checker::track::{Record, Role, Site, View},
    sys::{log, trace::Symbol},
    util::display,
};
use core::fmt::{self, Display, Formatter};

/// The functions that one line shows of a stack.
const BRIEF: usize = 3;
const SUSPECT_FRAMES: usize = 5;

/// A task's name without its padding.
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
    /// The innermost caller as `scripts/faddr2line` takes it, and who called that.
    fn brief(&self, site: Site) -> impl Display + '_ {
        display(move |f| {
            let mut frames = self.sites.callers(site).take(BRIEF).map(Symbol::of);
            match frames.next() {
                Some(first) => write!(f, "{first}")?,
                None => f.write_str("(the stack was not kept)")?,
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

    /// The functions to look at, the likeliest first: each suspect site's, then their callers.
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
                writeln!(f, "It was found by {}.", task(name))?;
            }
            if folios > 1 {
                writeln!(f, "{folios} folios have this cause. This is one of them.")?;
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

    /// Prints at once, because the bug may be about to end the kernel.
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
            // The letter tells apart the pieces of findings that two CPUs print at once.
            let tag = [b'j', b's', b'o', b'n', b' ', b'a' + number as u8, b' '];
            log::pieces(self.violation(finding, 1), |piece| log::error(&tag, piece));
        }
        self.print(finding, 1);
    }
}
