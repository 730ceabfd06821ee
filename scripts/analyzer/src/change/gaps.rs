// SPDX-License-Identifier: GPL-2.0

//! Finds gaps: the changes in a file's text whose effect the IR does not show.

use crate::{
    ir::Place,
    primitives,
    source::{
        outline::{Item, ItemKind, Outline},
        tokens::{stream, Line},
    },
};
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Range, RangeInclusive},
};

const OPENING: [&str; 3] = ["if", "ifdef", "ifndef"];
const CONTINUING: [&str; 4] = ["elif", "elifdef", "elifndef", "else"];

/// A file as it is compiled under one config.
pub(crate) struct Reading<'a> {
    pub(crate) outline: &'a Outline,
    pub(crate) config: &'a BTreeMap<String, String>,
    /// For each function, the source positions that have code.
    pub(crate) code: BTreeMap<&'a str, &'a [Place]>,
}

/// One tree's version of a file.
pub(crate) struct Text<'a> {
    pub(crate) lines: &'a [Line],
    /// The indices in `lines` of the lines that changed, or that use a macro that changed.
    pub(crate) changed: &'a BTreeSet<usize>,
    pub(crate) readings: Vec<Reading<'a>>,
    /// The text that messages put after a line number, to say which tree the line is in.
    pub(crate) line_suffix: &'static str,
}

pub(crate) struct Gap {
    pub(crate) line: u32,
    /// The function, macro or directive that contains the line.
    pub(crate) name: String,
    pub(crate) reason: String,
    /// Whether the compiler parsed the code, and so can tell if it touches pages.
    pub(crate) parsed: bool,
    /// The Kconfig options that may close the gap if they are set differently.
    pub(crate) options: Vec<String>,
}

pub(crate) fn defined_macro(line: &Line) -> Option<&String> {
    line.tokens
        .get(2)
        .filter(|_| matches!(line.directive(), Some("define" | "undef")))
}

pub(crate) fn tokens_of<'a>(lines: &'a [Line], item: &Item) -> Vec<&'a str> {
    stream(lines.iter().filter(|it| item.lines.contains(&it.number())))
}

fn is_skipped(outline: &Outline, line: u32) -> bool {
    outline
        .skipped
        .iter()
        .any(|it| *it.start() < line && line < *it.end())
}

fn spans(range: &Range<Place>) -> RangeInclusive<u32> {
    range.start.line..=range.end.line
}

fn is_conditional(line: &Line) -> bool {
    line.directive()
        .is_some_and(|it| OPENING.contains(&it) || CONTINUING.contains(&it) || it == "endif")
}

impl Text<'_> {
    pub(crate) fn function_at(&self, line: u32) -> Option<&Item> {
        let mut items = self.readings.iter().flat_map(|it| &it.outline.items);
        items.find(|it| it.kind == ItemKind::Function && it.lines.contains(&line))
    }

    /// Returns the directives so far of each `#if` that is open at `position`, outermost first.
    fn open_at(&self, position: usize) -> Vec<Vec<usize>> {
        let mut open = Vec::<Vec<usize>>::new();
        for (at, line) in self.lines[..position].iter().enumerate() {
            match line.directive() {
                Some(word) if OPENING.contains(&word) => open.push(vec![at]),
                Some(word) if CONTINUING.contains(&word) => {
                    open.last_mut().into_iter().for_each(|it| it.push(at))
                }
                Some("endif") => _ = open.pop(),
                _ => {}
            }
        }
        open
    }

    fn options_in(&self, positions: impl IntoIterator<Item = usize>) -> Vec<String> {
        positions
            .into_iter()
            .flat_map(|it| self.lines[it].options())
            .cloned()
            .collect()
    }

    fn within(&self, lines: RangeInclusive<u32>) -> impl Iterator<Item = usize> + '_ {
        (0..self.lines.len()).filter(move |&it| lines.contains(&self.lines[it].number()))
    }

    fn only_reports(&self, range: &Range<Place>) -> bool {
        let mut words = self
            .within(spans(range))
            .flat_map(|it| &self.lines[it].tokens);
        words.any(|it| primitives::role(it).is_some_and(|it| it.only_reports()))
    }

    fn gap(&self, line: &Line, what: &str, parsed: bool, options: Vec<String>) -> Gap {
        let function = self.function_at(line.number()).map(|it| &it.name);
        let name = function.or(defined_macro(line)).map_or("#if", |it| it);
        let reason = format!("line {}{} {what}", line.number(), self.line_suffix);
        Gap {
            line: line.number(),
            name: name.into(),
            reason,
            parsed,
            options,
        }
    }

    /// Returns a gap if the preprocessor skips the line under every config.
    fn skipped(&self, position: usize) -> Option<Gap> {
        let line = &self.lines[position];
        if !self
            .readings
            .iter()
            .all(|it| is_skipped(it.outline, line.number()))
        {
            return None;
        }
        let open = self.open_at(position);
        let shut = |directives: &&Vec<usize>| {
            let next = directives
                .last()
                .map_or(0, |&it| self.lines[it + 1].number());
            self.readings.iter().all(|it| is_skipped(it.outline, next))
        };
        let options = self.options_in(open.iter().filter(shut).flatten().copied());
        Some(self.gap(
            line,
            "is in an #if branch that none of the configs tried compiles",
            false,
            options,
        ))
    }

    /// Returns a gap if a changed `#if` had only one outcome, and guards old code or part of a
    /// function. Such a change also affects the kernels in which the `#if` has the other outcome.
    fn one_sided_directive(&self, position: usize) -> Option<Gap> {
        let line = &self.lines[position];
        let is_end = line.directive() == Some("endif");
        let open = self.open_at(position + usize::from(!is_end));
        let directives = open.last()?;
        let first = directives[0];
        let last =
            (position..self.lines.len()).find(|&it| self.open_at(it + 1).len() < open.len())?;
        let all_new =
            (first..=last).all(|it| self.changed.contains(&it) || is_conditional(&self.lines[it]));
        let inside = self.lines[first + 1].number();
        let ways: BTreeSet<_> = self
            .readings
            .iter()
            .map(|it| is_skipped(it.outline, inside))
            .collect();
        let in_function = self.function_at(line.number()).is_some();
        let options = self.options_in(directives.iter().copied());
        (ways.len() == 1 && (in_function || !all_new)).then(|| {
            self.gap(
                line,
                "changes an #if that has the same outcome in every config tried",
                in_function,
                options,
            )
        })
    }

    /// Returns a gap if the line depends on an option that was compiled with only one setting.
    fn one_sided_option(&self, line: &Line) -> Option<Gap> {
        let is_fixed = |option: &&String| {
            let values = self
                .readings
                .iter()
                .map(|it| it.config.get(*option).map_or("n", |it| it));
            let values: BTreeSet<_> = values.collect();
            values.len() == 1 && values.iter().all(|it| ["y", "m", "n"].contains(it))
        };
        let options: Vec<_> = line.options().filter(is_fixed).cloned().collect();
        let what = format!(
            "depends on {}, which has the same value in every config tried",
            options.first()?
        );
        Some(self.gap(line, &what, line.directive().is_none(), options))
    }

    /// Returns a gap if the line has a statement that yields no code, or a constant condition.
    fn compiled_away(&self, line: &Line) -> Option<Gap> {
        let function = self.function_at(line.number())?;
        let mut statements = BTreeMap::<_, bool>::new();
        let mut decided = BTreeMap::<_, Vec<bool>>::new();
        let mut versions = 0;
        let is_here = |range: &Range<Place>| {
            spans(range).contains(&line.number()) && !self.only_reports(range)
        };
        for reading in self
            .readings
            .iter()
            .filter(|it| !is_skipped(it.outline, line.number()))
        {
            let item = reading
                .outline
                .items
                .iter()
                .find(|it| it.name == function.name && it.lines.contains(&line.number()));
            let (Some(item), Some(code)) = (item, reading.code.get(&*function.name)) else {
                continue;
            };
            versions += 1;
            for range in item.statements.iter().filter(|it| is_here(it)) {
                let has_code = code.iter().any(|it| range.start <= *it && *it <= range.end);
                *statements.entry(range.start).or_default() |= has_code;
            }
            for (range, value) in item.decided.iter().filter(|it| is_here(&it.0)) {
                decided
                    .entry((range.start, range.end))
                    .or_default()
                    .push(*value);
            }
        }
        let is_empty = line.tokens.last().is_some_and(|it| it == ";") && line.tokens.len() == 1;
        let is_constant = |values: &Vec<bool>| {
            values.len() == versions && values.iter().all(|&it| it == values[0])
        };
        let what = if statements.values().any(|has_code| !has_code) && !is_empty {
            "compiles to no code in every config tried"
        } else if decided.values().any(is_constant) || line.has("__builtin_constant_p") {
            "has a condition that is constant at compile time, so its other outcome was not checked"
        } else {
            return None;
        };
        let conditions = function
            .decided
            .iter()
            .filter(|it| it.0.start.line <= line.number());
        let options = self.options_in(conditions.flat_map(|it| self.within(spans(&it.0))));
        Some(self.gap(line, what, true, options))
    }

    pub(crate) fn gaps(&self) -> Vec<Gap> {
        let gap = |&position: &usize| {
            let line = &self.lines[position];
            match line.directive() {
                Some("include") => None,
                _ if is_conditional(line) => self
                    .skipped(position)
                    .or_else(|| self.one_sided_directive(position)),
                _ => (self.skipped(position))
                    .or_else(|| self.one_sided_option(line))
                    .or_else(|| self.compiled_away(line)),
            }
        };
        self.changed.iter().filter_map(gap).collect()
    }
}
