// SPDX-License-Identifier: GPL-2.0

//! A file's tokens, line by line, and the lines in which two versions of it differ.

use clang::{source::SourceRange, token::TokenKind, Index, Unsaved};
use similar::{capture_diff_slices, Algorithm, DiffTag};
use std::{collections::BTreeSet, ops::RangeInclusive};

/// A line that has code on it. A directive counts as one line, even if backslashes continue it.
pub(crate) struct Line {
    pub(crate) numbers: RangeInclusive<u32>,
    pub(crate) tokens: Vec<String>,
}

impl Line {
    /// Returns the name of the directive, if the line starts with `#`.
    pub(crate) fn directive(&self) -> Option<&str> {
        (self.tokens[0] == "#").then(|| self.tokens.get(1).map_or("", String::as_str))
    }

    pub(crate) fn number(&self) -> u32 {
        *self.numbers.start()
    }

    pub(crate) fn has(&self, word: &str) -> bool {
        self.tokens.iter().any(|it| it == word)
    }

    pub(crate) fn options(&self) -> impl Iterator<Item = &String> {
        self.tokens.iter().filter(|it| it.starts_with("CONFIG_"))
    }
}

/// Lexes `text` without preprocessing it. Comments are left out.
pub(crate) fn lines(index: &Index<'_>, text: &str) -> Result<Vec<Line>, String> {
    let name = "/folio-storm/lexed.c";
    // Inside `#if 0` nothing is parsed and nothing is included.
    let wrapped = format!("#if 0\n{}\n#endif\n", text.replace('\0', " "));
    let mut parser = index.parser(name);
    let unit = parser
        .unsaved(&[Unsaved::new(name, &wrapped)])
        .single_file_parse(true)
        .parse()?;
    let file = unit
        .get_file(name)
        .ok_or("libclang did not return the file that it parsed")?;
    let ends = [6, 6 + text.len()].map(|it| file.get_offset_location(it as u32));
    let (mut lines, mut end) = (Vec::<Line>::new(), 5);
    let mut broken = true;
    for token in SourceRange::new(ends[0], ends[1]).tokenize() {
        let range = token.get_range();
        let [from, to] = [range.get_start(), range.get_end()].map(|it| it.get_file_location());
        let gap = &wrapped[end..from.offset as usize];
        let in_directive = lines.last().is_some_and(|it| it.directive().is_some());
        let joined = gap.replace("\\\r\n", "").replace("\\\n", "");
        broken |= if in_directive { &joined } else { gap }.contains('\n');
        end = to.offset as usize;
        if token.get_kind() == TokenKind::Comment || end > 6 + text.len() {
            continue;
        }
        let (number, spelling) = (from.line - 1, token.get_spelling());
        let spelling = spelling.trim_start_matches(['\\', '\n']);
        match lines.last_mut().filter(|_| !std::mem::take(&mut broken)) {
            Some(line) => {
                // A space after a macro's name means that it has no parameters, so keep that space.
                if line.directive() == Some("define") && line.tokens.len() == 3 && !gap.is_empty() {
                    line.tokens.push(" ".into());
                }
                line.numbers = line.number()..=to.line - 1;
                line.tokens.push(spelling.into());
            }
            None => {
                broken = false;
                lines.push(Line {
                    numbers: number..=to.line - 1,
                    tokens: vec![spelling.into()],
                });
            }
        }
    }
    Ok(lines)
}

/// Returns the tokens of `lines` as one sequence, in which only a directive keeps its line end.
pub(crate) fn stream<'a>(lines: impl IntoIterator<Item = &'a Line>) -> Vec<&'a str> {
    let with_end = |line: &'a Line| {
        line.tokens
            .iter()
            .map(String::as_str)
            .chain(line.directive().map(|_| "\n"))
    };
    lines.into_iter().flat_map(with_end).collect()
}

/// Returns, for each version, the indices of the lines that the other version lacks.
pub(crate) fn differences(versions: [&[Line]; 2]) -> [BTreeSet<usize>; 2] {
    let [old, new] = versions.map(|it| it.iter().map(|line| &line.tokens).collect::<Vec<_>>());
    let mut changed = [BTreeSet::new(), BTreeSet::new()];
    for op in capture_diff_slices(Algorithm::Patience, &old, &new) {
        let (tag, removed, added) = op.as_tag_tuple();
        let rewrapped =
            stream(&versions[0][removed.clone()]) == stream(&versions[1][added.clone()]);
        if tag != DiffTag::Equal && !rewrapped {
            changed[0].extend(removed);
            changed[1].extend(added);
        }
    }
    changed
}
