// SPDX-License-Identifier: GPL-2.0

//! Splits a line of a race into words and C punctuation, and skips mail quoting and comments.

use crate::text::{is, space, Fault};

/// What is left of a line.
#[derive(Clone)]
pub(super) struct Tokens<'a> {
    rest: &'a [u8],
    /// The position is inside a `/* */` comment, which may span lines.
    pub(super) in_comment: bool,
}

/// The length of the punctuation that `text` starts with.
fn punctuation(text: &[u8]) -> usize {
    match text {
        [b'=' | b'!' | b'<' | b'>', b'=', ..] => 2,
        [b'=' | b'!' | b'<' | b'>' | b'(' | b')' | b',' | b';' | b':' | b'&', ..] => 1,
        _ => 0,
    }
}

fn word_length(text: &[u8]) -> usize {
    let mut at = 0;
    loop {
        at += match &text[at..] {
            [b'-', b'>', ..] => 2,
            [] | [b'#', ..] | [b'/', b'/' | b'*', ..] => return at,
            rest if space(rest) + punctuation(rest) != 0 => return at,
            _ => 1,
        };
    }
}

impl<'a> Tokens<'a> {
    pub(super) fn new(mut line: &'a [u8], in_comment: bool) -> Self {
        loop {
            match usize::from(line.starts_with(b">")) + space(line) {
                0 => break,
                length => line = &line[length..],
            }
        }
        Self {
            rest: line,
            in_comment,
        }
    }

    pub(super) fn peek(&self) -> Option<&'a [u8]> {
        self.clone().next()
    }

    /// Takes the next token if it is `name`.
    pub(super) fn eat(&mut self, name: &str) -> bool {
        self.peek().is_some_and(|word| is(word, name)) && self.next().is_some()
    }

    /// Whether nothing but semicolons is left.
    pub(super) fn at_end(&self) -> bool {
        self.clone().all(|token| token == b";")
    }

    /// Consumes the value that follows the word `after`, with or without an `=`.
    pub(super) fn operand(&mut self, after: &'a [u8]) -> Result<&'a [u8], Fault<'a>> {
        self.eat("=");
        let word = self.next().filter(|&word| word != b";");
        word.ok_or(Fault::other(after, "a value must follow"))
    }

    /// Consumes the `=value` of `key=value`, and returns the value.
    pub(super) fn value(&mut self, key: &'a [u8]) -> Result<&'a [u8], Fault<'a>> {
        if self.peek() != Some(b"=") {
            return Err(Fault::other(key, "expected key=value"));
        }
        self.operand(key)
    }

    /// Takes `(...)` if it is next, and returns what is inside.
    pub(super) fn brackets(&mut self) -> Result<Option<Self>, Fault<'a>> {
        if !self.eat("(") {
            return Ok(None);
        }
        let (start, mut depth) = (self.rest, 1usize);
        while depth != 0 {
            match self.next() {
                Some(b"(") => depth += 1,
                Some(b")") => depth -= 1,
                Some(_) => {}
                None => return Err(Fault::other(b"(", "this bracket is never closed")),
            }
        }
        Ok(Some(Self {
            rest: &start[..start.len() - self.rest.len() - 1],
            in_comment: false,
        }))
    }

    /// Moves past the next comma that is outside brackets. Returns whether there was one.
    pub(super) fn next_argument(&mut self) -> bool {
        loop {
            if matches!(self.brackets(), Ok(Some(_))) {
                continue;
            }
            match self.next() {
                Some(b",") => return true,
                Some(_) => {}
                None => return false,
            }
        }
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        loop {
            let skipped = match (self.in_comment, self.rest) {
                (_, []) | (false, [b'#', ..] | [b'/', b'/', ..]) => return None,
                (false, [b'/', b'*', ..]) | (true, [b'*', b'/', ..]) => {
                    self.in_comment = !self.in_comment;
                    2
                }
                (true, _) => 1,
                (false, rest) if space(rest) != 0 => space(rest),
                (false, _) => break,
            };
            self.rest = &self.rest[skipped..];
        }
        let length = match punctuation(self.rest) {
            0 => word_length(self.rest),
            length => length,
        };
        let token;
        (token, self.rest) = self.rest.split_at(length);
        Some(token)
    }
}
