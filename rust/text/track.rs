// SPDX-License-Identifier: GPL-2.0

//! Parses what users write to the debugfs files `track` and `holders`.

use super::{check_encoding, choice, flag, lines, number, Fault, Words};
use crate::util::named;

/// The longest delay. A delay spins, perhaps with interrupts off, so it must stay far below the
/// lockup detectors' limits.
const MAX_DELAY_US: u64 = 2_000;

named! {
    Verb {
        On "on",
        Scan "scan",
        Off "off",
    }
}

named! {
    Key {
        SpuriousEvery "spurious_every",
        Seed "seed",
        Warn "warn",
        Marked "marked",
        DelayUs "delay_us",
        LogJson "log_json",
    }
}

/// The keys of `on`. `Documentation/debugfs.rst` describes them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    pub(crate) spurious_every: u32,
    pub(crate) seed: Option<u64>,
    pub(crate) warn: bool,
    pub(crate) marked: bool,
    pub(crate) delay_us: u32,
    pub(crate) log_json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    On(Settings),
    Scan,
    Off,
}

/// Returns the words of the only line that is not blank. `lacking` is the error for a blank text.
fn only_line<'a>(text: &'a [u8], lacking: &'static str) -> Result<Words<'a>, Fault<'a>> {
    check_encoding(text)?;
    let mut lines = lines(text).filter(|words| words.peek().is_some());
    let first = lines.next().ok_or(Fault::other(b"", lacking))?;
    match lines.next().and_then(|words| words.peek()) {
        Some(word) => Err(Fault::other(word, "a write takes only one line")),
        None => Ok(first),
    }
}

fn settings(mut words: Words<'_>) -> Result<Settings, Fault<'_>> {
    let (mut settings, mut given) = (Settings::default(), 0_u32);
    while let Some(word) = words.next() {
        let index = choice(word, "key", Key::NAMES)?;
        if given & 1 << index != 0 {
            return Err(Fault::other(word, "the key is given twice"));
        }
        given |= 1 << index;
        let (key, value) = (Key::ALL[index], words.value(word)?);
        let up_to = |max| number(value, key.name(), 0, max);
        match key {
            Key::SpuriousEvery => settings.spurious_every = up_to(u32::MAX.into())? as u32,
            Key::Seed => settings.seed = Some(up_to(u64::MAX)?),
            Key::Warn => settings.warn = flag(value, key.name())?,
            Key::Marked => settings.marked = flag(value, key.name())?,
            Key::DelayUs => settings.delay_us = up_to(MAX_DELAY_US)? as u32,
            Key::LogJson => settings.log_json = flag(value, key.name())?,
        }
    }
    Ok(settings)
}

impl Command {
    pub(crate) fn parse(text: &[u8]) -> Result<Self, Fault<'_>> {
        let mut words = only_line(text, "write 'on', 'scan' or 'off'")?;
        let verb = choice(words.next().unwrap_or_default(), "command", Verb::NAMES)?;
        match (Verb::ALL[verb], words.peek()) {
            (Verb::On, _) => Ok(Self::On(settings(words)?)),
            (_, Some(word)) => Err(Fault::other(word, "only 'on' takes keys")),
            (Verb::Scan, None) => Ok(Self::Scan),
            (Verb::Off, None) => Ok(Self::Off),
        }
    }
}

pub(crate) fn pfn(text: &[u8]) -> Result<u64, Fault<'_>> {
    let mut words = only_line(text, "write a PFN, in decimal or with 0x")?;
    let word = words.next().unwrap_or_default();
    match words.next() {
        Some(extra) => Err(Fault::other(extra, "write only one PFN")),
        None => number(word, "a PFN", 0, u64::MAX >> 12),
    }
}
