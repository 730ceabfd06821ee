// SPDX-License-Identifier: GPL-2.0

//! Implements the debugfs files `track`, `holders` and `call_sites`.

use super::{report, share, text, Text};
use crate::{
    plan::{refuse, Refusal},
    text::track::{self, Command},
    tracker::Tracker,
};
use kernel::prelude::*;

#[derive(Default)]
pub(super) struct Tracking {
    tracker: Option<Tracker>,
    /// The result as it was when the tracker was turned off.
    last: Option<Text>,
    pfn: Option<usize>,
    storming: bool,
}

const OFF: &str = "the tracker is off: write 'on' to 'track' first";

impl Tracking {
    pub(super) fn command(&mut self, request: &[u8]) -> Result<(), Refusal> {
        match (Command::parse(request)?, &mut self.tracker) {
            (Command::On(settings), Some(tracker)) => tracker.set(settings)?,
            (Command::On(_), None) if self.storming => {
                let message = "a run is in progress: wait for it, or write to 'stop'";
                return Err(Refusal::new(EBUSY, message));
            }
            (Command::On(settings), None) => self.tracker = Some(Tracker::start(settings)?),
            (Command::Scan, Some(tracker)) => tracker.scan()?,
            (Command::Scan, None) => refuse!("{OFF}"),
            (Command::Off, _) => {
                // Turning the tracker off frees memory, so it must work even if there is no memory
                // for the last result.
                let result = self.result();
                self.tracker = None;
                self.last = None;
                self.last = result?;
            }
        }
        Ok(())
    }

    pub(super) fn set_storming(&mut self, storming: bool) {
        self.storming = storming;
        if let Some(tracker) = &self.tracker {
            tracker.set_storming(storming);
        }
    }

    pub(super) fn result(&self) -> Result<Option<Text>> {
        match &self.tracker {
            Some(tracker) => text(format_args!("{}\n", report::track(tracker))).map(Some),
            None => Ok(self.last.clone()),
        }
    }

    pub(super) fn choose_pfn(&mut self, request: &[u8]) -> Result<(), Refusal> {
        let pfn = usize::try_from(track::pfn(request)?).unwrap_or(usize::MAX);
        let Some(tracker) = &self.tracker else {
            refuse!("{OFF}");
        };
        tracker.holders(pfn)?;
        self.pfn = Some(pfn);
        Ok(())
    }

    pub(super) fn holders(&self) -> Result<Option<Text>> {
        let asked = self.tracker.as_ref().zip(self.pfn);
        let report = asked.map(|(tracker, pfn)| share(tracker.holders(pfn)?));
        report.transpose()
    }

    pub(super) fn call_sites(&self) -> Result<Option<Text>> {
        let sites = self.tracker.as_ref().map(|it| share(it.call_sites()?));
        sites.transpose()
    }
}
