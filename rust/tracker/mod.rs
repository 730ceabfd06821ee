// SPDX-License-Identifier: GPL-2.0

//! Follows every folio of the running kernel through the `page_ref` tracepoints.
//!
//! It is hard to find who leaked a folio: `page_owner` names only its allocator, and a trace of the
//! tracepoints is too long to read. So the tracker keeps a record of fixed size for each page, with
//! the gets and puts summed by call site. An event writes only to that record and to its own CPU's
//! counters. [`crate::checker::track`] has the rules.

mod cpus;
mod deferred;
mod events;
mod findings;
mod json;
mod records;
mod scan;
mod schedule;
mod spurious;
pub(crate) mod stacks;
mod state;
mod text;

use crate::{
    checker::Verdict,
    plan::{refuse, Refusal},
    sys::{
        self,
        buffer::render,
        cpu,
        grace::Grace,
        hotplug::Notifier,
        kthread::Daemon,
        page::Page,
        trace::{self, Points, Probes, Symbol},
    },
    text::track::Settings,
    util::{
        display,
        json::{array, nullable, object, string, Object},
        sort_by_key,
    },
};
use core::fmt::{self, Display};
use cpus::Tally;
use kernel::{prelude::*, sync::Arc};
use scan::Scan;
use state::State;

/// A running tracker. Dropping it turns the tracker off.
pub(crate) struct Tracker {
    // The fields are dropped in this order, after `drop` has put the spurious references.
    reads: Option<Probes<State>>,
    _marks: Option<Probes<State>>,
    _changes: Probes<State>,
    _thread: Daemon<State>,
    _notifier: Notifier<State>,
    state: Arc<State>,
    settings: Settings,
    scan: Option<Scan>,
}

fn no_memory(error: Error) -> Refusal {
    if error == ENOMEM {
        Refusal::new(ENOMEM, "the tracker needs 4% of all memory to be available")
    } else {
        error.into()
    }
}

impl Tracker {
    pub(crate) fn start(settings: Settings) -> Result<Self, Refusal> {
        if !trace::AVAILABLE {
            let message = "the tracker needs a kernel with CONFIG_DEBUG_PAGE_REF=y";
            return Err(Refusal::new(sys::unsupported(), message));
        }
        let state = Arc::new(State::new().map_err(no_memory)?, GFP_KERNEL)?;
        let notifier = Notifier::register(state.clone())?;
        state.records.cover_online().map_err(no_memory)?;
        let marks = trace::HAS_MARKS.then(|| Probes::attach(Points::MARKS, state.clone()));
        let mut tracker = Self {
            reads: None,
            _marks: marks.transpose()?,
            _changes: Probes::attach(Points::CHANGES, state.clone())?,
            _thread: Daemon::spawn(state.clone())?,
            _notifier: notifier,
            state,
            settings,
            scan: None,
        };
        tracker.state.listening.set(1);
        tracker.state.suppress_held_folios();
        tracker.set(settings)?;
        Ok(tracker)
    }

    /// Changes the settings, and keeps the records of the folios.
    pub(crate) fn set(&mut self, settings: Settings) -> Result<(), Refusal> {
        if !trace::HAS_MARKS && (settings.marked || settings.delay_us != 0) {
            refuse!("'marked' and 'delay_us' need a kernel built by 'folio-storm track'");
        }
        // The tracepoint for reads fires very often, and only spurious references need it.
        if !trace::HAS_READS || !(settings.marked || settings.spurious_every != 0) {
            self.reads = None;
        } else if self.reads.is_none() {
            self.reads = Some(Probes::attach(Points::READS, self.state.clone())?);
        }
        let seed = settings.seed.unwrap_or_else(|| sys::random().into());
        self.settings = Settings {
            seed: Some(seed),
            ..settings
        };
        self.state.findings.warn.set(settings.warn.into());
        self.state.findings.log_json.set(settings.log_json.into());
        self.state.set_schedule(&settings, seed);
        Ok(())
    }

    /// Puts every spurious reference, and takes no new ones until [`Self::resume`]. May sleep.
    fn pause(&self) {
        let pauses = &self.state.schedule.pauses;
        pauses.set(pauses.get() + 1);
        // Events run with interrupts off, so a grace period waits for any event that has not seen
        // the pause.
        Grace::rcu().expedite();
        self.state.put_all_spurious();
    }

    fn resume(&self) {
        let pauses = &self.state.schedule.pauses;
        pauses.set(pauses.get().saturating_sub(1));
    }

    /// Tells the tracker that a storm or a replay starts or ends. A storm counts the references to
    /// its folios exactly, so spurious references must pause. It also changes their counts without
    /// firing a tracepoint.
    pub(crate) fn set_storming(&self, storming: bool) {
        if storming == (self.state.storming.get() != 0) {
            return;
        }
        self.state.storming.set(storming.into());
        match storming {
            true => self.pause(),
            false => self.resume(),
        }
    }

    /// Scans for leaks. The findings replace those of the previous scan, and new findings are
    /// printed.
    pub(crate) fn scan(&mut self) -> Result<(), Refusal> {
        if self.state.storming.get() != 0 {
            let message = "cannot scan during a run: wait for it, or write to 'stop'";
            return Err(Refusal::new(EBUSY, message));
        }
        self.pause();
        let scan = self.state.scan();
        self.resume();
        let scan = scan?;
        for group in &scan.groups {
            let mut known = self.scan.iter().flat_map(|it| &it.groups);
            if !known.any(|it| it.example.has_same_cause(&group.example, &self.state.sites)) {
                self.state.print(&group.example, group.folios);
            }
        }
        self.scan = Some(scan);
        Ok(())
    }

    /// Returns a report on the references to the folio that contains `pfn`.
    pub(crate) fn holders(&self, pfn: usize) -> Result<KVVec<u8>, Refusal> {
        let state = &*self.state;
        let copied = state.enter(|inside| {
            let head = Page::at(pfn)?.head().pfn();
            state.with_record(inside, head, |page, record| {
                Some((head, *record, page.view()))
            })
        });
        let Some((head, record, view)) = copied else {
            refuse!("PFN {pfn:#x} is not a page of online memory");
        };
        Ok(render(state.holders(head, &record, &view))?)
    }

    /// Returns every call that has led to a change of a count, one on each line.
    pub(crate) fn call_sites(&self) -> Result<KVVec<u8>> {
        let (sites, mut places) = (&self.state.sites, KVVec::new());
        for site in sites.iter().filter(|&it| sites.changes(it)) {
            for frame in sites.frames(site) {
                places.push(frame, GFP_KERNEL)?;
            }
        }
        sort_by_key(&mut places, |&it| it);
        render(display(|f| {
            let mut distinct = places.chunk_by(|a, b| a == b);
            distinct.try_for_each(|it| writeln!(f, "{}", Symbol::of(it[0])))
        }))
    }

    fn violations(&self) -> impl Iterator<Item = (&findings::Finding, u64)> + Clone {
        let groups = self.scan.iter().flat_map(|it| it.groups.iter());
        let groups = groups.map(|it| (&it.example, it.folios));
        Iterator::chain(self.state.findings.iter(), groups)
    }

    fn verdict(&self) -> (Verdict, Option<&'static str>) {
        let reason = if self.violations().next().is_some() {
            return (Verdict::Fail, None);
        } else if self.state.tally(Tally::Dropped) != 0 {
            "the tracker had to drop events"
        } else if self.scan.is_none() {
            "nothing has looked for leaks yet: write 'scan' when the kernel is quiet"
        } else {
            return (Verdict::Pass, None);
        };
        (Verdict::Inconclusive, Some(reason))
    }

    fn params(&self) -> impl Display + '_ {
        object(|out| {
            out.field("spurious_every", self.settings.spurious_every)?;
            out.field("seed", nullable(self.settings.seed))?;
            out.field("warn", u8::from(self.settings.warn))?;
            out.field("marked", u8::from(self.settings.marked))?;
            out.field("delay_us", self.settings.delay_us)
        })
    }

    /// Writes the JSON fields of the tracker's result, except for those that every result has.
    pub(crate) fn write(&self, out: &mut Object<'_, '_>) -> fmt::Result {
        let (state, (verdict, reason)) = (&*self.state, self.verdict());
        let counters = object(|out| {
            let mut tallies = Tally::ALL.iter();
            tallies.try_for_each(|&it| out.field(it.name(), state.tally(it)))
        });
        let violations = object(|out| {
            let unlisted =
                state.findings.unkept() + self.scan.as_ref().map_or(0, |it| it.ungrouped);
            let total = self.violations().count() as u64 + u64::from(unlisted != 0);
            out.field("total", total)?;
            out.field("unknown", total)?;
            let first = self.violations().map(|it| it.0.at_ns).min();
            out.field("first_ns", nullable(first))?;
            out.field("unlisted_folios", unlisted)?;
            let list = self.violations().map(|it| state.violation(it.0, it.1));
            out.field("list", array(list))
        });
        out.field("verdict", string(verdict.name()))?;
        out.field("reason", nullable(reason.map(string)))?;
        out.field("params", self.params())?;
        out.field("ops", state.tally(Tally::Events))?;
        out.field("elapsed_ns", cpu::now_ns() - state.began_ns)?;
        out.field("counters", counters)?;
        out.field("violations", violations)?;
        out.field("memory_bytes", state.bytes())?;
        out.field("stacks", state.sites.iter().count())?;
        out.field("sees_reads", trace::HAS_READS)?;
        out.field("marks", state.marks())
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.pause();
        // Ignore events from here on. While the probes are being removed, the tracker would
        // otherwise see lives start and never end.
        self.state.listening.set(0);
    }
}
