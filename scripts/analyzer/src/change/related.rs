// SPDX-License-Identifier: GPL-2.0

//! Decides whether a function has to do with pages, even if its types do not show it.

use crate::{
    ir::{Function, Op, Operand, Type},
    library::{Body, Library},
    primitives::{self, Role},
};

/// Every function in this header is part of the refcount.
const PRIMITIVES: &str = "include/linux/page_ref.h";
/// How many levels of helpers are searched for a use of a refcount.
const DEEPEST: u32 = 4;

fn role(function: &Function, at: usize) -> Option<Role> {
    function.insts[at]
        .callee()
        .and_then(|it| primitives::role(it))
}

/// Returns whether `body` calls a refcount function, directly or through functions in its unit.
fn reaches_a_count(library: &Library, body: &Body, depth: u32) -> bool {
    body.function
        .callees()
        .any(|name| match primitives::role(name) {
            Some(role) => role.changes_count() || role == Role::Count,
            None => match library.defined(body.unit, name) {
                Some(callee) => depth > 0 && reaches_a_count(library, &callee, depth - 1),
                None => false,
            },
        })
}

/// Returns whether the value is a refcount, or an address inside a `struct page` or a folio.
fn is_of_a_page(library: &Library, caller: &Body, value: &Operand, depth: u32) -> bool {
    match value {
        Operand::Inst(at) => {
            let inst = &caller.function.insts[*at];
            match inst.op {
                Op::Address {
                    of: Type::Page | Type::Folio,
                    ..
                } => true,
                Op::Call => role(&caller.function, *at) == Some(Role::Count),
                Op::Address { .. } | Op::Cast { .. } | Op::Binary(_) | Op::Select => inst
                    .operands
                    .iter()
                    .any(|it| is_of_a_page(library, caller, it, depth)),
                _ => false,
            }
        }
        Operand::Param(_) => depth > 0 && serves_a_page(library, caller, depth - 1),
        _ => false,
    }
}

/// Returns whether the result of the call at `at` changes a refcount, or is compared with one.
fn feeds_a_count(function: &Function, at: usize) -> bool {
    (0..function.insts.len()).any(|user| {
        let counts = role(function, user).is_some_and(Role::changes_count);
        let compares = matches!(function.insts[user].op, Op::Compare { .. });
        let inputs = function.insts[user]
            .operands
            .iter()
            .skip(usize::from(counts));
        let slice = inputs
            .filter(|_| counts || compares)
            .flat_map(|it| match it {
                Operand::Inst(input) => function.slice(*input),
                _ => Vec::new(),
            });
        let slice: Vec<_> = slice.collect();
        slice.contains(&at)
            && (counts
                || slice
                    .iter()
                    .any(|&it| role(function, it) == Some(Role::Count)))
    })
}

/// Returns whether some caller passes `body` part of a page, or uses its result for a refcount.
fn serves_a_page(library: &Library, body: &Body, depth: u32) -> bool {
    library.bodies().any(|caller| {
        let insts = caller.function.insts.iter().enumerate();
        let mut calls = insts.filter(|it| it.1.callee() == Some(&body.function.symbol));
        calls.any(|(at, call)| {
            call.arguments()
                .iter()
                .any(|it| is_of_a_page(library, &caller, it, depth))
                || (call.bits > 1 && !call.is_pointer && feeds_a_count(&caller.function, at))
        })
    })
}

pub(crate) fn touches_pages(library: &Library, body: &Body) -> bool {
    &*body.function.file == PRIMITIVES
        || library.mentions_pages(body)
        || reaches_a_count(library, body, DEEPEST)
        || serves_a_page(library, body, DEEPEST)
}
