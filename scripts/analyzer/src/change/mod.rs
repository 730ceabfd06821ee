// SPDX-License-Identifier: GPL-2.0

//! Finds what differs between two trees, as the compiler sees them.
//!
//! The IR shows which functions have changed. The text shows the changes that the IR hides, such as
//! the other branch of an `#if`. In every array of two, the baseline comes first and the patched
//! tree second.

mod align;
mod booted;
mod coverage;
mod gaps;
mod related;
mod renames;

use crate::{
    ir::{self, Name},
    library::Library,
    source::{
        outline::{ItemKind, Outline},
        tokens::{self, Line},
    },
};
use coverage::{Coverage, Run};
use gaps::{defined_macro, tokens_of, Reading, Text};
use renames::{Key, Pairs};
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

/// The name that messages use for the callee of a call through a function pointer.
const INDIRECT: &str = "(*pointer)";

#[derive(Deserialize)]
pub(crate) struct Request {
    /// Each file that is compared, with its text in each tree.
    files: BTreeMap<String, [String; 2]>,
    variants: Vec<[Built; 2]>,
}

/// One tree under one config.
#[derive(Deserialize)]
struct Built {
    config: BTreeMap<String, String>,
    units: Vec<PathBuf>,
    outlines: Vec<PathBuf>,
    runs: Vec<Run>,
    /// The marks of a booted kernel, which `check --full` sends in place of `runs`.
    booted: Option<booted::Run>,
}

/// A changed function, or a changed macro or variable whose effect could not be determined.
#[derive(Default, Serialize)]
struct Changed {
    name: Name,
    file: Name,
    line: u32,
    is_function: bool,
    related: bool,
    /// The indices of the configs under which the code differs.
    variants: Vec<usize>,
    /// The function's file and name in the baseline.
    origin: Option<Key>,
    /// Whether the function differs only in the names of its callees.
    same_code: bool,
    /// Why no judge can see all of the change, if that is so.
    gap: Option<String>,
    /// Why the scenarios, or the loads, have not exercised all of the change.
    unexplored: Option<String>,
    lines: BTreeSet<u32>,
}

/// A changed macro, type or constant in a header, which other files may use.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Shared {
    name: String,
    file: String,
    line: u32,
    /// Whether it is a type. A file can use a type without naming it.
    is_type: bool,
    is_new: bool,
}

#[derive(Default, Serialize)]
pub(crate) struct Response {
    /// The files whose tokens differ.
    code: Vec<String>,
    changed: Vec<Changed>,
    shared: BTreeSet<Shared>,
    /// For each gap, its file and the options that may close it.
    options: BTreeSet<(String, Vec<String>)>,
    /// The variants whose baseline has to be explored, to learn what the removed code did.
    baselines: BTreeSet<usize>,
    /// The new variables that held a condition to one outcome, each with the index of its config.
    switches: BTreeSet<(usize, Name)>,
}

struct File {
    lines: [Vec<Line>; 2],
    changed: [BTreeSet<usize>; 2],
}

struct Tree<'a> {
    config: &'a BTreeMap<String, String>,
    library: Library,
    outlines: BTreeMap<String, Outline>,
    coverage: Option<Coverage>,
}

impl<'a> Tree<'a> {
    fn load(built: &'a Built) -> Result<Self, String> {
        let mut outlines = BTreeMap::new();
        for path in built.outlines.iter().rev() {
            outlines.append(&mut ir::load(path)?);
        }
        let coverage = match &built.booted {
            Some(run) => Some(Coverage::booted(run)?),
            None => Coverage::load(&built.runs)?,
        };
        Ok(Self {
            config: &built.config,
            library: Library::of(&built.units)?,
            outlines,
            coverage,
        })
    }

    fn reading(&self, file: &str) -> Option<Reading<'_>> {
        let functions = self.library.units().flat_map(|it| &it.functions);
        let code = functions
            .filter(|it| &*it.file == file)
            .map(|it| (&*it.name, &it.code[..]));
        Some(Reading {
            outline: self.outlines.get(file)?,
            config: self.config,
            code: code.collect(),
        })
    }
}

struct Comparison<'a> {
    files: BTreeMap<&'a str, File>,
    variants: Vec<[Tree<'a>; 2]>,
    changed: BTreeMap<Key, Changed>,
    response: Response,
}

impl Comparison<'_> {
    fn entry(&mut self, file: &str, name: &str, line: u32) -> &mut Changed {
        let (file, name) = (Name::from(file), Name::from(name));
        let entry = self.changed.entry((file.clone(), name.clone()));
        entry.or_insert(Changed {
            name,
            file,
            line,
            ..Changed::default()
        })
    }

    /// Marks each line that uses a changed macro as changed too.
    fn spread_macros(&mut self) {
        let mut names = BTreeSet::<String>::new();
        loop {
            let known = names.len();
            for (&name, file) in &mut self.files {
                for side in 0..2 {
                    let lines = &file.lines[side];
                    let uses = |&it: &usize| lines[it].tokens.iter().any(|it| names.contains(it));
                    file.changed[side].extend((0..lines.len()).filter(uses));
                    for line in file.changed[side].iter().map(|&it| &lines[it]) {
                        let Some(defined) = defined_macro(line) else {
                            continue;
                        };
                        let is_new = !file.lines[0]
                            .iter()
                            .any(|it| defined_macro(it) == Some(defined));
                        if names.insert(defined.clone()) && name.ends_with(".h") {
                            let (name, file, line) = (defined.clone(), name.into(), line.number());
                            self.response.shared.insert(Shared {
                                name,
                                file,
                                line,
                                is_type: false,
                                is_new,
                            });
                        }
                    }
                }
            }
            if names.len() == known {
                break;
            }
        }
    }

    /// Records the types and the constants in headers that the patch has redefined.
    fn find_shared_items(&mut self) {
        for (&name, file) in self.files.iter().filter(|it| it.0.ends_with(".h")) {
            for [before, after] in self
                .variants
                .iter()
                .map(|it| it.each_ref().map(|it| it.outlines.get(name)))
            {
                let (Some(before), Some(after)) = (before, after) else {
                    continue;
                };
                for item in before
                    .items
                    .iter()
                    .filter(|it| it.kind != ItemKind::Function)
                {
                    let mut twins = after
                        .items
                        .iter()
                        .filter(|it| (it.kind, &it.name) == (item.kind, &item.name));
                    let uses_macro = |it: &usize| item.lines.contains(&file.lines[0][*it].number());
                    let is_same = match item.kind {
                        ItemKind::Constant => twins.all(|it| it.value == item.value),
                        _ if !file.changed[0].iter().any(uses_macro) => {
                            twins.clone().count() == 0
                                || twins.any(|it| {
                                    tokens_of(&file.lines[1], it) == tokens_of(&file.lines[0], item)
                                })
                        }
                        _ => twins.count() == 0,
                    };
                    if !is_same {
                        self.response.shared.insert(Shared {
                            name: item.name.clone(),
                            file: name.into(),
                            line: *item.lines.start(),
                            is_type: item.kind == ItemKind::Type,
                            is_new: false,
                        });
                    }
                }
            }
        }
    }

    fn compare_functions(&mut self, variant: usize) {
        let [before, after] = &self.variants[variant];
        let pairs = Pairs::new([&before.library, &after.library], |it| {
            self.files.contains_key(it)
        });
        let old_variables: BTreeSet<_> = before
            .library
            .units()
            .flat_map(|it| &it.variables)
            .map(|it| &it.name)
            .collect();
        let new_variables = after
            .library
            .units()
            .flat_map(|it| &it.variables)
            .map(|it| &it.name);
        let new_variables: BTreeSet<_> = new_variables
            .filter(|it| !old_variables.contains(it))
            .collect();
        for (key, body) in &pairs.functions[1] {
            let origin = pairs.origin(key);
            let difference = align::difference(origin.map(|it| &*it.1.function), &body.function);
            if difference.is_empty() {
                continue;
            }
            let (file, name) = key.clone();
            let new = Changed {
                name,
                file,
                line: body.function.line,
                same_code: true,
                ..Changed::default()
            };
            let changed = self.changed.entry(key.clone()).or_insert(new);
            changed.is_function = true;
            changed.variants.push(variant);
            changed.origin = origin.map(|it| it.0.clone());
            changed.same_code &= origin.is_some_and(|it| pairs.have_same_code(it.0, key));
            changed.related |= related::touches_pages(&after.library, body)
                || origin.is_some_and(|it| related::touches_pages(&before.library, it.1))
                || after
                    .coverage
                    .as_ref()
                    .is_some_and(|it| it.has_run(&body.function));

            let Some(coverage) = &after.coverage else {
                changed
                    .unexplored
                    .get_or_insert("no scenario calls it".into());
                continue;
            };
            let added = coverage::check_added((&after.library, body, coverage), &difference);
            let added = added.and_then(|()| {
                let old = origin.filter(|_| coverage.is_booted());
                let old = old.map(|it| (&before.library, it.1));
                let new = (&after.library, body);
                let loss = old.and_then(|old| booted::untested_removal(old, new, &difference));
                loss.map_or(Ok(()), |it| Err(coverage::shortfall(it)))
            });
            let checked = added.and_then(|()| match (origin, &before.coverage) {
                // Running the baseline costs a build and a boot, and is needed only if code was
                // removed.
                _ if coverage.is_booted() && difference.removed.insts.is_empty() => Ok(()),
                (Some((_, old)), Some(ran)) => {
                    coverage::check_removed((&before.library, old, ran), &difference)
                }
                (Some(_), None) => {
                    self.response.baselines.insert(variant);
                    Err(coverage::shortfall(
                        "the old version of its code was not run".into(),
                    ))
                }
                (None, _) => Ok(()),
            });
            if let Err(shortfall) = checked {
                let switches = shortfall
                    .switches
                    .into_iter()
                    .filter(|it| new_variables.contains(it));
                self.response
                    .switches
                    .extend(switches.map(|it| (variant, it)));
                changed.unexplored.get_or_insert(shortfall.reason);
            }
        }
        // If a removed function has a weak default, its unchanged callers now call that default.
        let is_gone = |key: &Key| {
            !pairs.functions[1].contains_key(key) && !pairs.origins.values().any(|it| it == key)
        };
        for (key, body) in pairs.functions[0]
            .iter()
            .filter(|it| is_gone(it.0) && !it.1.function.is_static)
        {
            let (file, name) = key.clone();
            if after
                .library
                .resolve(0, &name)
                .is_some_and(|it| it.function.is_weak)
            {
                let gap =
                    Some("the patch removes it, so its callers now get a weak definition".into());
                let related = related::touches_pages(&before.library, body);
                self.changed.insert(
                    key.clone(),
                    Changed {
                        name,
                        file,
                        gap,
                        related,
                        ..Changed::default()
                    },
                );
            }
        }
    }

    /// Records the variables whose initial value changed. That changes behaviour, but no code.
    fn compare_variables(&mut self, variant: usize) {
        let [before, after] = &self.variants[variant];
        let mut found = Vec::new();
        for (file, outline) in &after.outlines {
            for item in outline
                .items
                .iter()
                .filter(|it| it.kind == ItemKind::Variable)
            {
                let [old, new] = [before, after].map(|tree| {
                    let units = tree.library.units().enumerate();
                    units
                        .flat_map(|(unit, it)| it.variables.iter().map(move |it| (unit, it)))
                        .find(|it| *it.1.name == *item.name)
                });
                let Some((old, new)) = old.zip(new).filter(|(old, new)| old.1.value != new.1.value)
                else {
                    continue;
                };
                let points_to_pages =
                    [(before, old, new), (after, new, old)]
                        .iter()
                        .any(|(tree, ours, theirs)| {
                            let mut own = ours
                                .1
                                .functions
                                .iter()
                                .filter(|it| !theirs.1.functions.contains(it));
                            own.any(|it| {
                                tree.library
                                    .signature(ours.0, it)
                                    .is_some_and(|it| it.has_pages())
                            })
                        });
                let reads = |inst: &ir::Inst| {
                    inst.operands.iter().any(
                        |it| matches!(it, ir::Operand::Variable(name, _) if *name == new.1.name),
                    )
                };
                let mut readers = after
                    .library
                    .bodies()
                    .filter(|it| it.function.insts.iter().any(reads));
                let related = item.touches_pages
                    || points_to_pages
                    || readers.any(|it| related::touches_pages(&after.library, &it));
                found.push((
                    file.clone(),
                    item.name.clone(),
                    *item.lines.start(),
                    related,
                ));
            }
        }
        for (file, name, line, related) in found {
            let changed = self.entry(&file, &name, line);
            changed.related |= related;
            changed.gap =
                Some("its initial value changes, and the effect of that cannot be judged".into());
        }
    }

    fn compare_text(&mut self, name: &str) {
        let file = &self.files[name];
        let (mut gaps, mut lines) = (Vec::new(), Vec::new());
        let mut touching = BTreeSet::new();
        for (side, line_suffix) in [(1, ""), (0, " of the baseline")] {
            let readings = self
                .variants
                .iter()
                .filter_map(|it| it[side].reading(name))
                .collect();
            let text = Text {
                lines: &file.lines[side],
                changed: &file.changed[side],
                readings,
                line_suffix,
            };
            if text.readings.is_empty() {
                continue;
            }
            let items = text.readings.iter().flat_map(|it| &it.outline.items);
            touching.extend(
                items
                    .filter(|it| it.touches_pages)
                    .map(|it| it.name.clone()),
            );
            gaps.extend(text.gaps());
            let numbers = text
                .changed
                .iter()
                .map(|&it| text.lines[it].number())
                .filter(|_| side == 1);
            lines.extend(numbers.filter_map(|it| Some((text.function_at(it)?.name.clone(), it))));
        }
        for gap in gaps {
            let known = self.changed.get(&(name.into(), gap.name.as_str().into()));
            if !gap.parsed
                || gap.name == "#if"
                || touching.contains(&gap.name)
                || known.is_some_and(|it| it.related)
            {
                let changed = self.entry(name, &gap.name, gap.line);
                changed.related = true;
                changed.gap.get_or_insert(gap.reason);
                self.response.options.insert((name.into(), gap.options));
            }
        }
        for changed in self.changed.values_mut().filter(|it| &*it.file == name) {
            changed.related |= touching.contains(&*changed.name);
            changed.lines.extend(
                lines
                    .iter()
                    .filter(|it| *it.0 == *changed.name)
                    .map(|it| it.1),
            );
        }
    }
}

pub(crate) fn compare(index: &clang::Index<'_>, request: &Request) -> Result<Response, String> {
    let mut comparison = Comparison {
        files: BTreeMap::new(),
        variants: Vec::new(),
        changed: BTreeMap::new(),
        response: Response::default(),
    };
    for (name, [old, new]) in &request.files {
        let lines = [tokens::lines(index, old)?, tokens::lines(index, new)?];
        let changed = tokens::differences([&lines[0], &lines[1]]);
        if changed.iter().any(|it| !it.is_empty()) {
            comparison.response.code.push(name.clone());
        }
        comparison.files.insert(name, File { lines, changed });
    }
    for [before, after] in &request.variants {
        comparison
            .variants
            .push([Tree::load(before)?, Tree::load(after)?]);
    }
    comparison.spread_macros();
    comparison.find_shared_items();
    for variant in 0..request.variants.len() {
        comparison.compare_functions(variant);
        comparison.compare_variables(variant);
    }
    request
        .files
        .keys()
        .for_each(|name| comparison.compare_text(name));
    let changed = comparison.changed.into_values().collect();
    Ok(Response {
        changed,
        ..comparison.response
    })
}
