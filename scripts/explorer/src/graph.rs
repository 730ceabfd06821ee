// SPDX-License-Identifier: GPL-2.0

//! The graph of a search: the states that it has reached, as numbers, and the moves between them.

use std::{
    collections::HashMap,
    hash::{Hash, Hasher},
};
use xxhash_rust::xxh3::xxh3_128;

pub(crate) type Node = u32;

struct Bytes<'a>(&'a mut Vec<u8>);

impl Hasher for Bytes<'_> {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        xxh3_128(self.0) as u64
    }
}

/// Returns the 128-bit hash that identifies a state.
///
/// Among a million states, two hashes collide about once in 10^26 searches.
pub(crate) fn fingerprint(state: &impl Hash, scratch: &mut Vec<u8>) -> u128 {
    scratch.clear();
    state.hash(&mut Bytes(scratch));
    xxh3_128(scratch)
}

#[derive(Default)]
struct Vertex {
    /// The state from which it was first reached, and by which actor's move.
    parent: Option<(Node, u8)>,
    successors: Vec<Node>,
    /// An interleaving ends in this state.
    last: bool,
    /// Every move from this state has been tried.
    whole: bool,
}

#[derive(Default)]
pub(crate) struct Graph {
    nodes: HashMap<u128, Node>,
    vertices: Vec<Vertex>,
}

impl Graph {
    pub(crate) fn len(&self) -> usize {
        self.vertices.len()
    }

    /// Records a move to the state with this `fingerprint`. Returns the state's node if it is new.
    pub(crate) fn reach(&mut self, fingerprint: u128, from: Option<(Node, u8)>) -> Option<Node> {
        let new = self.len() as Node;
        let node = *self.nodes.entry(fingerprint).or_insert(new);
        if let Some((parent, _)) = from.filter(|from| from.0 != node) {
            self.vertices[parent as usize].successors.push(node);
        }
        (node == new).then(|| {
            self.vertices.push(Vertex {
                parent: from,
                ..Vertex::default()
            });
            node
        })
    }

    pub(crate) fn end_at(&mut self, node: Node) {
        self.vertices[node as usize].last = true;
    }

    pub(crate) fn complete(&mut self, node: Node) {
        self.vertices[node as usize].whole = true;
    }

    pub(crate) fn last_actor(&self, node: Node) -> Option<usize> {
        self.vertices[node as usize].parent.map(|it| it.1.into())
    }

    /// Returns the actors whose moves first led to `node`.
    pub(crate) fn path(&self, mut node: Node) -> Vec<usize> {
        let mut actors = Vec::new();
        while let Some((parent, actor)) = self.vertices[node as usize].parent {
            actors.push(actor.into());
            node = parent;
        }
        actors.reverse();
        actors
    }

    /// Returns the first state from which no interleaving ever ends, which means a hang.
    pub(crate) fn first_stuck(&self) -> Option<Node> {
        let mut predecessors = vec![Vec::new(); self.len()];
        for (node, vertex) in self.vertices.iter().enumerate() {
            for &next in &vertex.successors {
                predecessors[next as usize].push(node as Node);
            }
        }
        let mut may_end: Vec<_> = self
            .vertices
            .iter()
            .map(|it| it.last || !it.whole)
            .collect();
        let mut queue: Vec<_> = (0..self.len()).filter(|&node| may_end[node]).collect();
        while let Some(node) = queue.pop() {
            for &earlier in &predecessors[node] {
                if !std::mem::replace(&mut may_end[earlier as usize], true) {
                    queue.push(earlier as usize);
                }
            }
        }
        may_end
            .iter()
            .position(|&may| !may)
            .map(|node| node as Node)
    }

    /// Counts the paths from the first state to an end. A trip round a loop adds no path.
    pub(crate) fn interleavings(&self) -> u64 {
        let mut counts = vec![0u64; self.len()];
        let mut visited = vec![false; self.len()];
        let mut stack = vec![(0, 0)];
        while let Some((node, done)) = stack.pop() {
            let Some(vertex) = self.vertices.get(node) else {
                return 0;
            };
            visited[node] = true;
            if let Some(&next) = vertex.successors.get(done) {
                stack.push((node, done + 1));
                stack.extend((!visited[next as usize]).then_some((next as usize, 0)));
            } else {
                let onward = vertex.successors.iter().map(|&next| counts[next as usize]);
                counts[node] = onward.fold(vertex.last.into(), u64::saturating_add);
            }
        }
        counts[0]
    }
}
