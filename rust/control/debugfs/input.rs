// SPDX-License-Identifier: GPL-2.0

//! Collects the text that is written to one open file, which may arrive in several writes.
//!
//! A write must act at once and return its own error. But it cannot know whether it is the last,
//! because shells write line by line. So each write acts on all the text that its open file has
//! received so far, and the last write leaves the result of the whole text.

use crate::{
    control::{Control, Text},
    plan::{refuse, Refusal},
    replay::Script,
    text::{is_blank, MAX_TEXT},
    workload::WORKLOADS,
};
use kernel::{prelude::*, uaccess::UserSliceReader};

/// Buffered writers send multiples of this many bytes, even if that splits a line.
const BLOCK: usize = 512;

#[derive(Default)]
pub(super) struct Input {
    text: KVVec<u8>,
    /// The result of replaying the lines received so far, and the older result that it replaced.
    partial: Option<(Text, Option<Text>)>,
    /// The refusal to report at `close()`, unless more text makes the race valid.
    unfinished: Option<Refusal>,
    /// Whether any write has produced a result or has been refused.
    answered: bool,
}

impl Input {
    /// Appends the user's data, and returns the previous length of the text.
    fn append(&mut self, from: UserSliceReader) -> Result<usize, Refusal> {
        let before = self.text.len();
        if from.len() > MAX_TEXT - before {
            refuse!("the text is longer than {MAX_TEXT} bytes");
        }
        from.read_all(&mut self.text, GFP_KERNEL)?;
        Ok(before)
    }

    /// Returns whether the write that began at offset `before` probably ended in the middle of a
    /// line.
    fn is_cut(&self, before: usize) -> bool {
        (self.text.len() - before) % BLOCK == 0 && !self.text.ends_with(b"\n")
    }

    /// Handles a write that is a complete request. A blank write after the first is ignored,
    /// because some programs write the final newline separately.
    pub(super) fn ask(
        &mut self,
        from: UserSliceReader,
        answer: impl FnOnce(&[u8]) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        self.text.clear();
        self.append(from)?;
        if core::mem::replace(&mut self.answered, true) && is_blank(&self.text) {
            return Ok(());
        }
        answer(&self.text)
    }

    pub(super) fn run(&mut self, control: &Control, from: UserSliceReader) -> Result<(), Refusal> {
        let result = self.append(from).and_then(|before| {
            let (earlier, later) = self.text.split_at(before);
            if is_blank(later) {
                return Ok(());
            }
            if WORKLOADS.keys.is_repeated(earlier, later) {
                let length = later.len();
                self.text.copy_within(before.., 0);
                self.text.truncate(length);
            }
            self.answered = true;
            control.run(&self.text).map(drop)
        });
        if result.is_err() {
            self.answered = true;
            self.text.clear();
        }
        result
    }

    pub(super) fn replay(
        &mut self,
        control: &Control,
        from: UserSliceReader,
    ) -> Result<(), Refusal> {
        self.unfinished = None;
        let result = self.append(from).and_then(|before| {
            let script = match Script::parse(&self.text) {
                Ok(Some(script)) => script,
                Ok(None) => return Ok(()),
                Err(refusal) if refusal.unfinished || self.is_cut(before) => {
                    self.unfinished = Some(refusal);
                    return Ok(());
                }
                Err(refusal) => return Err(refusal),
            };
            self.answered = true;
            let earlier = match &self.partial {
                Some((_, earlier)) => earlier.clone(),
                None => control.result(),
            };
            self.partial = Some((control.replay(script)?, earlier));
            Ok(())
        });
        if result.is_err() {
            self.give_up(control);
        }
        result
    }

    /// Handles `close()`, and returns the refusal that was waiting for more text, if there is one.
    /// If nothing has been run, the refusal has the message `lacking`, so that the writer does not
    /// mistake the old result for a new one.
    pub(super) fn close(&mut self, control: &Control, lacking: Option<&str>) -> Option<Refusal> {
        let lacking = lacking.filter(|_| !self.answered);
        let refusal = self.unfinished.take();
        let refusal = refusal.or_else(|| Some(Refusal::new(EINVAL, lacking?)))?;
        self.give_up(control);
        Some(refusal)
    }

    /// Restores the result from before the first line of a race that has been refused.
    fn give_up(&mut self, control: &Control) {
        self.answered = true;
        if let Some((mistake, earlier)) = self.partial.take() {
            control.retract(&mistake, earlier);
        }
    }
}
