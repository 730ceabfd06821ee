// SPDX-License-Identifier: GPL-2.0

//! Seeded mutation fuzzing of the module's own parsers. A panic in this test would be an oops in
//! the kernel.
//!
//! `FOLIO_STORM_SEED` chooses another seed, and `FOLIO_STORM_CASES` sets the number of cases.

#[allow(dead_code, unused_imports)]
#[path = "../../../rust/text/mod.rs"]
mod text;
#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../../../rust/util/mod.rs"]
mod util;

mod params;

use fastrand::Rng;
use std::{env, fs, panic};
use text::{
    race::{Race, Step, MAX_ACTORS, MAX_STEPS},
    Fault, Vocabulary,
};

const WORDS: Vocabulary = Vocabulary {
    protocols: &["kernel", "cas", "locked_bit"],
    workloads: &["hot", "churn"],
    bugs: &["none", "no_claim"],
    max_order: 9,
};

#[rustfmt::skip]
const TOKENS: &[&[u8]] = &[
    b"\n", b"\r", b" ", b"=", b"#", b",", b"-", b"0", b"0x", b"1", b"\0", b"\xef\xbb\xbf", b"\xc2",
    b"4294967295", b"4294967296", b"18446744073709551616", b"8191", b"0-8191", b"pause", b"resume",
    b"raw=", b"order=", b"holds A 1\n", b"start ", b"free", b"frozen", b"brink", b"guard\n",
    b"(", b")", b";", b":", b"!", b">", b"->", b"&", b"/*", b"*/", b"//", b"if ", b"ok", b"count ==",
    b"via=", b"noncompound", b"marked ", b"CPU ", b"assert ", b"BUG_ON(", b"folio_try_get(", b"return",
    b"balanced ", b"hardirq ", b" on ", b"flip ", b"helper ", b" like ", b"type=", b"slab", b"batch=",
    b"at=", b"holes", b"refs = ", b"refs", b" + ", b"int ",
];

const FOLDERS: &[&str] = &[
    "races",
    "races/history",
    "races/language",
    "../scripts/scenarios",
];

fn races(folders: &[&str]) -> Vec<Vec<u8>> {
    let files =
        |folder| fs::read_dir(format!("{}/../{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut paths: Vec<_> = folders
        .iter()
        .flat_map(files)
        .map(|it| it.unwrap().path())
        .collect();
    paths.retain(|path| path.is_file());
    paths.sort();
    let race = |path| [b"protocol cas\n".to_vec(), fs::read(path).unwrap()].concat();
    paths.into_iter().map(race).collect()
}

fn mutate(rng: &mut Rng, corpus: &[Vec<u8>]) -> Vec<u8> {
    let mut text = rng.choice(corpus).unwrap().clone();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=text.len());
        let end = text.len().min(at + rng.usize(..12));
        let other = rng.choice(corpus).unwrap();
        let from = rng.usize(..other.len());
        let piece = &other[from..other.len().min(from + rng.usize(..40))];
        let insert = match rng.u32(..200) {
            0 => piece.repeat(rng.usize(..3000)),
            1..40 => vec![rng.u8(..)],
            40..80 => piece.to_vec(),
            80..100 => Vec::new(),
            _ => rng.choice(TOKENS).unwrap().to_vec(),
        };
        text.splice(at..if rng.bool() { at } else { end }, insert);
    }
    text
}

/// Returns the same text as another person might type or save it.
fn retype(rng: &mut Rng, text: &[u8]) -> Vec<u8> {
    let mut retyped = b"\xef\xbb\xbf".to_vec();
    let sign = |at: usize| text.get(at).is_some_and(|byte| b"=!<>".contains(byte));
    // These settings name something in the tree's C, where letter case matters.
    let has = |word: &[u8]| {
        text.windows(word.len())
            .any(|it| it.eq_ignore_ascii_case(word))
    };
    let keeps_case = has(b"flip") || has(b"helper");
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            b'\n' => retyped.extend(b"\r\n"),
            b' ' => retyped.extend(rng.choice(["\t", "   ", "\u{a0}"]).unwrap().bytes()),
            b'=' if !sign(at.wrapping_sub(1)) && !sign(at + 1) => retyped.extend(b" = "),
            _ if !keeps_case && rng.bool() => retyped.push(byte.to_ascii_uppercase()),
            _ => retyped.push(byte),
        }
    }
    retyped
}

/// Feeds mutated texts to `check`, which returns whether each was accepted. Returns an error
/// message if a text made `check` panic, or if nearly all texts had the same outcome.
fn fuzz(corpus: &[Vec<u8>], check: fn(&mut Rng, &[u8]) -> bool) -> Option<String> {
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let (seed, cases) = (
        setting("FOLIO_STORM_SEED", 1),
        setting("FOLIO_STORM_CASES", 50_000),
    );
    let mut rng = Rng::with_seed(seed);
    let mut accepted = 0;
    for _ in 0..cases {
        let (text, mut rng) = (mutate(&mut rng, corpus), rng.fork());
        match panic::catch_unwind(panic::AssertUnwindSafe(|| check(&mut rng, &text))) {
            Ok(parsed) => accepted += u64::from(parsed),
            Err(_) => return Some(format!("seed {seed}: {}", text.escape_ascii())),
        }
    }
    let lopsided = accepted.min(cases - accepted) < cases / 50;
    lopsided.then(|| format!("{accepted} of {cases} were accepted, which tests too little"))
}

fn check_message(fault: Fault<'_>) {
    let message = fault.to_string();
    assert!(message.len() < 1024 && message.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
}

/// Returns whether `text` is within the size limit, which a retyped text may exceed.
fn fits(text: &[u8]) -> bool {
    text.len() <= text::MAX_TEXT
}

fn parse_race(text: &[u8]) -> Result<(Race, Vec<Step>), Fault<'_>> {
    let (mut race, mut steps) = (Race::default(), Vec::new());
    race.read(text, &WORDS, &mut |step| steps.push(step))?;
    Ok((race, steps))
}

fn check_race(rng: &mut Rng, text: &[u8]) -> bool {
    let Ok((race, steps)) = parse_race(text).map_err(check_message) else {
        return false;
    };
    assert!(steps.len() <= MAX_STEPS && race.actors().len() <= MAX_ACTORS);
    assert!(steps.is_empty() || (race.start.is_some() && race.protocol.is_some()));
    // A printed race must parse back to the same race.
    let print = |race: &Race, steps: &[Step]| {
        let line = |step: &Step| format!("{}: {:#}\n", race.actor(step.actor), race.show(*step));
        steps.iter().map(line).collect::<String>()
    };
    let printed = format!(
        "protocol cas\n{}{}",
        race.settings(&WORDS),
        print(&race, &steps)
    );
    if fits(printed.as_bytes()) {
        let (again, its_steps) = parse_race(printed.as_bytes()).unwrap();
        assert_eq!(print(&again, &its_steps), print(&race, &steps));
        assert_eq!((again.start, again.block), (race.start, race.block));
    }
    let retyped = retype(rng, text);
    assert!(!fits(&retyped) || parse_race(&retyped).unwrap() == (race, steps));
    true
}

#[test]
fn race_files() {
    assert_eq!(fuzz(&races(FOLDERS), check_race), None);
}

#[test]
fn a_planted_overflow_is_found() {
    let narrow = |_: &mut Rng, text: &[u8]| {
        let steps = parse_race(text).map(|(_, steps)| steps);
        steps.is_ok_and(|steps| steps.iter().all(|step| step.n + 1 != 0))
    };
    assert!(fuzz(&[b"protocol cas\nstart 1\nA put ".into()], narrow)
        .unwrap()
        .starts_with("seed"));
}
