// SPDX-License-Identifier: GPL-2.0

//! Text that arrives in pieces.
//!
//! A write must act at once and return its own error, but cannot know that it is the last: shells
//! write line by line. So each write acts on all that its open file has had so far, and the last
//! one leaves the result that the whole text would have.

use crate::{
    control::{Control, Text},
    plan::{refuse, Refusal},
    replay::Script,
    text::{is_blank, MAX_TEXT},
    workload::WORKLOADS,
};
use kernel::{prelude::*, uaccess::UserSliceReader};

/// Buffered writers send multiples of this, and cut lines anywhere to do so.
const BLOCK: usize = 512;

#[derive(Default)]
pub(super) struct Input {
    text: KVVec<u8>,
    /// The result that a first part of this race made, and the one that it replaced.
    partial: Option<(Text, Option<Text>)>,
    /// What is wrong with the text, unless more follows.
    unfinished: Option<Refusal>,
    /// Some write has made a result or been refused.
    answered: bool,
}

impl Input {
    /// Returns the length of the text before.
    fn append(&mut self, from: UserSliceReader) -> Result<usize, Refusal> {
        let before = self.text.len();
        if from.len() > MAX_TEXT - before {
            refuse!("the text is longer than {MAX_TEXT} bytes");
        }
        from.read_all(&mut self.text, GFP_KERNEL)?;
        Ok(before)
    }

    /// Whether the write that followed `before` bytes probably ended in mid-line.
    fn is_cut(&self, before: usize) -> bool {
        (self.text.len() - before) % BLOCK == 0 && !self.text.ends_with(b"\n")
    }

    /// For a file whose every write stands alone. Some programs write a line's end by itself.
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

    /// The refusal that waited for more text, which never came. `lacking` is for a file that has
    /// had nothing to act on, lest its writer take the old result for a new one.
    pub(super) fn close(&mut self, control: &Control, lacking: Option<&str>) -> Option<Refusal> {
        let lacking = lacking.filter(|_| !self.answered);
        let refusal = self.unfinished.take();
        let refusal = refusal.or_else(|| Some(Refusal::new(EINVAL, lacking?)))?;
        self.give_up(control);
        Some(refusal)
    }

    /// A refused race leaves the result from before its first line.
    fn give_up(&mut self, control: &Control) {
        self.answered = true;
        if let Some((mistake, earlier)) = self.partial.take() {
            control.retract(&mistake, earlier);
        }
    }
}
