// SPDX-License-Identifier: GPL-2.0

//! Parses what users write: lines, words, numbers and names.
//!
//! Like [`crate::protocol`], this module uses no kernel types, so that the host can fuzz it.

#![forbid(unsafe_code)]

mod nearest;
pub(crate) mod params;
pub(crate) mod race;
pub(crate) mod track;

use core::fmt;
use nearest::nearest;

/// The size limit of a text that is written to a debugfs file.
pub(crate) const MAX_TEXT: usize = 64 << 10;

/// The names and limits that a parser's caller supplies, because they depend on the program.
pub(crate) struct Vocabulary {
    pub(crate) protocols: &'static [&'static str],
    pub(crate) workloads: &'static [&'static str],
    /// The names of the planted bugs, after `none`.
    pub(crate) bugs: &'static [&'static str],
    pub(crate) max_order: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The word is not a valid choice. The fields say what was expected, and list the choices.
    Choice(&'static str, &'static [&'static str]),
    Range(&'static str, u64, u64),
    Other(&'static str),
    /// The text is incomplete, so more text could still make it valid.
    Unfinished(&'static str),
}

/// The reason why a text was refused, and the place of the error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault<'a> {
    /// The line number, counted from 1. It is 0 if the line does not matter.
    pub(crate) line: usize,
    pub(crate) word: &'a [u8],
    pub(crate) cause: Cause,
    /// The valid word that is most like `word`.
    pub(crate) nearest: Option<&'a [u8]>,
}

impl<'a> Fault<'a> {
    fn new(word: &'a [u8], cause: Cause) -> Self {
        Self {
            line: 0,
            word,
            cause,
            nearest: None,
        }
    }

    fn among(self, names: impl IntoIterator<Item = &'static str>) -> Self {
        Self {
            nearest: nearest(self.word, names.into_iter().map(str::as_bytes)),
            ..self
        }
    }

    fn unknown(word: &'a [u8], what: &'static str, names: &'static [&'static str]) -> Self {
        Self::new(word, Cause::Choice(what, names)).among(names.iter().copied())
    }

    fn other(word: &'a [u8], cause: &'static str) -> Self {
        Self::new(word, Cause::Other(cause))
    }
}

impl fmt::Display for Fault<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 48;

        if self.line != 0 {
            write!(f, "line {}: ", self.line)?;
        }
        if !self.word.is_empty() {
            let (shown, rest) = self.word.split_at(self.word.len().min(SHOWN));
            let more = if rest.is_empty() { "" } else { "..." };
            write!(f, "'{}{more}': ", shown.escape_ascii())?;
        }
        match self.cause {
            Cause::Choice(what, choices) => {
                write!(f, "unknown {what}; choose from")?;
                choices.iter().try_for_each(|name| write!(f, " {name}"))
            }
            Cause::Range(what, min, max) => {
                write!(f, "{what} must be a whole number from {min} to {max}")
            }
            Cause::Other(cause) | Cause::Unfinished(cause) => f.write_str(cause),
        }?;
        match self.nearest {
            Some(word) => write!(f, "; the nearest is '{}'", word.escape_ascii()),
            None => Ok(()),
        }
    }
}

/// Refuses a text that is too long, or that is not in an ASCII-compatible encoding.
fn check_encoding(text: &[u8]) -> Result<(), Fault<'_>> {
    if text.len() > MAX_TEXT {
        return Err(Fault::other(b"", "the text is longer than 65536 bytes"));
    }
    if text.contains(&0) {
        let cause = "the text has NUL bytes: if it is UTF-16, save it as UTF-8";
        return Err(Fault::other(b"", cause));
    }
    Ok(())
}

/// Splits `text` into lines, each of which ends in LF, CRLF or CR.
fn raw_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n').flat_map(|line| {
        // Converting a file to CRLF twice leaves CRCRLF.
        let end = line.iter().rposition(|&byte| byte != b'\r');
        line[..end.map_or(0, |last| last + 1)].split(|&byte| byte == b'\r')
    })
}

/// Returns the words of each line, without the line's comment.
fn lines(text: &[u8]) -> impl Iterator<Item = Words<'_>> {
    raw_lines(text).map(|line| Words(line.split(|&byte| byte == b'#').next().unwrap_or(line)))
}

/// Returns whether `text` has nothing but white space and comments.
pub(crate) fn is_blank(text: &[u8]) -> bool {
    lines(text).flatten().next().is_none()
}

/// An iterator over the words of a line. White space separates words, and `=` is a word by itself.
#[derive(Clone)]
struct Words<'a>(&'a [u8]);

/// Returns the length of the white space character that `text` starts with, or 0. This includes the
/// Unicode spaces that editors and mail programs insert.
fn space(text: &[u8]) -> usize {
    match text {
        [b' ' | b'\t' | 0x0b | 0x0c, ..] => 1,
        // No-break space.
        [0xc2, 0xa0, ..] => 2,
        // Byte-order mark, zero-width space, narrow no-break space.
        [0xef, 0xbb, 0xbf, ..] | [0xe2, 0x80, 0x8b | 0xaf, ..] => 3,
        _ => 0,
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        while space(self.0) != 0 {
            self.0 = &self.0[space(self.0)..];
        }
        let length = match self.0.first()? {
            b'=' => 1,
            _ => (1..self.0.len())
                .find(|&at| self.0[at] == b'=' || space(&self.0[at..]) != 0)
                .unwrap_or(self.0.len()),
        };
        let word;
        (word, self.0) = self.0.split_at(length);
        Some(word)
    }
}

impl<'a> Words<'a> {
    fn peek(&self) -> Option<&'a [u8]> {
        self.clone().next()
    }

    /// Takes the next word if it is `name`.
    fn eat(&mut self, name: &str) -> bool {
        self.peek().is_some_and(|word| is(word, name)) && self.next().is_some()
    }

    /// Takes the `=value` that follows `key`, and returns the value.
    fn value(&mut self, key: &'a [u8]) -> Result<&'a [u8], Fault<'a>> {
        if !self.eat("=") {
            return Err(Fault::other(key, "expected key=value"));
        }
        // In `threads= order=1`, `order` is not the value.
        self.next()
            .filter(|&value| value != b"=" && self.peek() != Some(b"="))
            .ok_or(Fault::other(key, "expected one value after '='"))
    }
}

fn fold(byte: &u8) -> u8 {
    match byte {
        b'-' => b'_',
        _ => byte.to_ascii_lowercase(),
    }
}

/// Returns whether `word` spells `name`. Letter case is ignored, and `-` matches `_`.
fn is(word: &[u8], name: &str) -> bool {
    word.iter().map(fold).eq(name.bytes())
}

fn choice<'a>(
    word: &'a [u8],
    what: &'static str,
    names: &'static [&'static str],
) -> Result<usize, Fault<'a>> {
    let index = names.iter().position(|name| is(word, name));
    index.ok_or_else(|| Fault::unknown(word, what, names))
}

/// Parses a decimal number, or a hexadecimal number with `0x`.
fn number<'a>(word: &'a [u8], what: &'static str, min: u64, max: u64) -> Result<u64, Fault<'a>> {
    let (digits, radix) = match word {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        [b'0', b'0'..=b'9', ..] => {
            let cause = "a leading zero could mean octal: write decimal without it, or 0x hex";
            return Err(Fault::other(word, cause));
        }
        _ => (word, 10),
    };
    let append = |value: u64, &digit: &u8| {
        let digit = char::from(digit).to_digit(radix)?;
        value.checked_mul(radix.into())?.checked_add(digit.into())
    };
    digits
        .iter()
        .try_fold(0, append)
        .filter(|value| !digits.is_empty() && (min..=max).contains(value))
        .ok_or(Fault::new(word, Cause::Range(what, min, max)))
}

fn flag<'a>(word: &'a [u8], what: &'static str) -> Result<bool, Fault<'a>> {
    const WORDS: &[&str] = &["off", "on", "no", "yes", "false", "true"];

    match choice(word, what, WORDS) {
        Ok(index) => Ok(index % 2 == 1),
        Err(_) => Ok(number(word, what, 0, 1)? == 1),
    }
}
