// SPDX-License-Identifier: GPL-2.0

//! The outline of a file under one config: the positions of its definitions, statements and skipped
//! lines.

use super::place;
use crate::ir::Place;
use clang::{
    Entity, EntityKind as Kind, EntityVisitResult, EvaluationResult, Index, Type, TypeKind,
};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    ops::{Range, RangeInclusive},
    path::Path,
};

/// The structures that are a page, or that hold references to pages.
const PAGES: [&str; 6] = [
    "page",
    "folio",
    "folio_batch",
    "encoded_page",
    "ptdesc",
    "zpdesc",
];

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ItemKind {
    Function,
    Type,
    /// One constant of an enum.
    Constant,
    /// A variable that is defined here.
    Variable,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Item {
    pub(crate) kind: ItemKind,
    pub(crate) name: String,
    pub(crate) lines: RangeInclusive<u32>,
    /// The value of a constant.
    pub(crate) value: i64,
    pub(crate) touches_pages: bool,
    /// The statements for which the compiler should generate code.
    pub(crate) statements: Vec<Range<Place>>,
    /// The conditions that are constant at compile time, with their values.
    pub(crate) decided: Vec<(Range<Place>, bool)>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub(crate) items: Vec<Item>,
    /// The ranges that the preprocessor skipped. The first and last line of each are directives.
    pub(crate) skipped: Vec<RangeInclusive<u32>>,
}

impl Outline {
    pub(crate) fn functions(&self) -> Vec<&str> {
        let functions = self.items.iter().filter(|it| it.kind == ItemKind::Function);
        functions.map(|it| &*it.name).collect()
    }
}

fn extent(entity: Entity<'_>) -> Range<Place> {
    let range = entity.get_range();
    range.map_or(Range::default(), |it| {
        place(it.get_start())..place(it.get_end())
    })
}

fn is_pages(of: Type<'_>) -> bool {
    let of = of.get_canonical_type();
    match of.get_pointee_type().or(of.get_element_type()) {
        Some(inner) => is_pages(inner),
        None if of.get_kind() == TypeKind::Record => {
            let name = of.get_declaration().and_then(|it| it.get_name());
            name.is_some_and(|it| PAGES.contains(&&*it))
        }
        None => false,
    }
}

/// Returns whether a single macro expands to the whole statement, whose parts are then not in the
/// text.
fn is_from_macro(entity: Entity<'_>) -> bool {
    let children = entity.get_children();
    !children.is_empty()
        && children
            .iter()
            .all(|&it| extent(it).start == extent(entity).start)
        && !entity.is_expression()
}

impl Item {
    fn condition(&mut self, condition: Entity<'_>) {
        let value = match condition.evaluate() {
            // `while (1)` is the same under every config.
            _ if condition.get_kind() == Kind::IntegerLiteral && is_written_out(condition) => {
                return
            }
            Some(EvaluationResult::SignedInteger(value)) => value != 0,
            Some(EvaluationResult::UnsignedInteger(value)) => value != 0,
            _ => return,
        };
        self.decided.push((extent(condition), value));
    }

    fn expression(&mut self, entity: Entity<'_>) {
        let children = entity.get_children();
        let apart = |a: Entity<'_>, b: Entity<'_>| extent(a).start != extent(b).start;
        match (entity.get_kind(), &children[..]) {
            (Kind::ConditionalOperator, &[condition, first, _]) if apart(condition, first) => {
                self.condition(condition);
            }
            (Kind::BinaryOperator, &[left, right])
                if apart(left, right) && is_logical(left, right) =>
            {
                self.condition(left);
                self.condition(right);
            }
            (Kind::StmtExpr, _) => return,
            _ => {}
        }
        children.into_iter().for_each(|it| self.expression(it));
    }

    fn statement(&mut self, entity: Entity<'_>) {
        let children = entity.get_children();
        match entity.get_kind() {
            Kind::DeclStmt => self.expression(entity),
            Kind::BreakStmt | Kind::ContinueStmt | Kind::GotoStmt => {}
            Kind::ReturnStmt if children.is_empty() => {}
            Kind::LabelStmt | Kind::CaseStmt | Kind::DefaultStmt => {
                children
                    .last()
                    .into_iter()
                    .for_each(|&it| self.statement(it));
            }
            Kind::CompoundStmt
            | Kind::ForStmt
            | Kind::IfStmt
            | Kind::WhileStmt
            | Kind::DoStmt
            | Kind::SwitchStmt
                if !is_from_macro(entity) =>
            {
                let tested = match entity.get_kind() {
                    Kind::CompoundStmt => 0..0,
                    Kind::ForStmt => 0..children.len() - 1,
                    Kind::DoStmt => 1..2,
                    _ => 0..1,
                };
                for (position, &child) in children.iter().enumerate() {
                    if !tested.contains(&position) {
                        self.statement(child);
                    } else if extent(child).start != extent(entity).start {
                        if entity.get_kind() != Kind::ForStmt {
                            self.condition(child);
                        }
                        self.expression(child);
                    }
                }
            }
            _ => {
                self.statements.push(extent(entity));
                self.expression(entity);
            }
        }
    }
}

fn is_written_out(entity: Entity<'_>) -> bool {
    let location = entity.get_location();
    let first = location.and_then(|it| {
        let at = it.get_expansion_location();
        let at = at.file?.get_offset_location(at.offset);
        clang::source::SourceRange::new(at, at)
            .tokenize()
            .first()
            .map(|it| it.get_kind())
    });
    first == Some(clang::token::TokenKind::Literal)
}

/// Returns whether the token just before `right` is `&&` or `||`.
fn is_logical(left: Entity<'_>, right: Entity<'_>) -> bool {
    let start = |entity: Entity<'_>| {
        entity
            .get_range()
            .map(|it| it.get_start().get_expansion_location().offset)
    };
    let file = left
        .get_range()
        .and_then(|it| it.get_start().get_expansion_location().file);
    let (Some(file), Some(from), Some(to)) = (file, start(left), start(right)) else {
        return false;
    };
    let range = clang::source::SourceRange::new(
        file.get_offset_location(from),
        file.get_offset_location(to),
    );
    let tokens = if from < to {
        range.tokenize()
    } else {
        Vec::new()
    };
    let mut code = tokens
        .iter()
        .filter(|it| it.get_kind() != clang::token::TokenKind::Comment);
    let last = code.rfind(|it| it.get_location().get_file_location().offset < to);
    last.is_some_and(|it| ["&&", "||"].contains(&&*it.get_spelling()))
}

fn item(entity: Entity<'_>, kind: ItemKind) -> Item {
    let range = extent(entity);
    let mut item = Item {
        kind,
        name: entity
            .get_name()
            .filter(|it| !it.contains(' '))
            .unwrap_or_default(),
        lines: range.start.line..=range.end.line,
        value: entity.get_enum_constant_value().map_or(0, |it| it.0),
        touches_pages: entity.get_result_type().is_some_and(is_pages),
        statements: Vec::new(),
        decided: Vec::new(),
    };
    item.touches_pages |=
        entity.visit_children(|inner, _| match inner.get_type().is_some_and(is_pages) {
            true => EntityVisitResult::Break,
            // `sizeof(struct page)` does not touch a page.
            false if inner.get_kind() == Kind::UnaryExpr => EntityVisitResult::Continue,
            false => EntityVisitResult::Recurse,
        });
    let body = entity
        .get_children()
        .into_iter()
        .rfind(|it| it.get_kind() == Kind::CompoundStmt);
    if let Some(body) = body.filter(|_| kind == ItemKind::Function) {
        item.statement(body);
    }
    item
}

/// Parses `source`, and outlines those of the tree's `files` that it includes.
pub(crate) fn outline(
    index: &Index<'_>,
    source: &Path,
    flags: &[String],
    root: &Path,
    files: &[String],
) -> Result<BTreeMap<String, Outline>, String> {
    let mut parser = index.parser(source);
    let unit = parser
        .arguments(flags)
        .detailed_preprocessing_record(true)
        .parse()?;
    let entities = unit.get_entity().get_children();
    let directives = entities
        .iter()
        .filter(|it| it.get_kind() == Kind::InclusionDirective);
    let included: Vec<_> = directives.filter_map(Entity::get_file).collect();
    let mut outlines = BTreeMap::new();
    for name in files {
        let Some(file) = unit
            .get_file(root.join(name))
            .filter(|it| included.contains(it))
        else {
            continue;
        };
        let mut outline = Outline::default();
        for range in file.get_skipped_ranges() {
            outline
                .skipped
                .push(place(range.get_start()).line..=place(range.get_end()).line);
        }
        let is_here = |it: &&Entity<'_>| {
            it.is_declaration()
                && it
                    .get_location()
                    .and_then(|it| it.get_expansion_location().file)
                    == Some(file)
        };
        for &entity in entities.iter().filter(is_here) {
            let is_extern = entity.get_storage_class() == Some(clang::StorageClass::Extern);
            let kind = match entity.get_kind() {
                Kind::FunctionDecl if entity.is_definition() => ItemKind::Function,
                Kind::StructDecl | Kind::UnionDecl if entity.is_definition() => ItemKind::Type,
                Kind::TypedefDecl => ItemKind::Type,
                Kind::VarDecl if !is_extern => ItemKind::Variable,
                Kind::EnumDecl => {
                    let constants = entity.get_children().into_iter();
                    let constants = constants.filter(|it| it.get_kind() == Kind::EnumConstantDecl);
                    outline
                        .items
                        .extend(constants.map(|it| item(it, ItemKind::Constant)));
                    continue;
                }
                _ => continue,
            };
            outline.items.push(item(entity, kind));
        }
        outlines.insert(name.clone(), outline);
    }
    Ok(outlines)
}
