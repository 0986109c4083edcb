//! Ways to damage a file.

use qchest_core::internal::random::Rng;
use rand::{RngExt, seq::IndexedRandom};

/// Lengths and counts that readers get wrong.
const NUMBERS: [u64; 16] = [
    0,
    1,
    2,
    7,
    8,
    127,
    255,
    4096,
    65_535,
    1 << 24,
    1 << 28,
    (1 << 31) - 1,
    1 << 31,
    (1 << 32) - 1,
    1 << 62,
    u64::MAX,
];
/// What changes the meaning of text.
const WORDS: [&str; 20] = [
    ",",
    ";",
    "\n",
    "\"",
    "(",
    ")",
    "-",
    "e",
    "j",
    " ",
    "#",
    "nan",
    "1e999",
    "*",
    "{",
    "[",
    "\0",
    "−",
    "é",
    "Columns 1 through 2\n",
];
/// A model file starts with these bytes, and ends its header at the next place with the body's length and checksum.
const MODEL_MAGIC: &[u8] = b"QCHEST\r\n";
const MODEL_HEADER: usize = 24;

/// A copy with a few changes, which may take bytes from an `other` file.
pub(super) fn damaged(bytes: &[u8], other: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..1 << rng.random_range(0..3) {
        change(&mut bytes, other, rng);
    }
    // The checksum would otherwise refuse nearly every model before it is decoded.
    if bytes.starts_with(MODEL_MAGIC) && bytes.len() >= MODEL_HEADER && rng.random_bool(0.9) {
        let (header, body) = bytes.split_at_mut(MODEL_HEADER);
        header[12..20].copy_from_slice(&(body.len() as u64).to_le_bytes());
        header[20..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }
    bytes
}

fn change(bytes: &mut Vec<u8>, other: &[u8], rng: &mut Rng) {
    // Headers come first, so early places are likelier.
    let place = |rng: &mut Rng, len: usize| {
        (rng.random::<f64>().powi(rng.random_range(1..4)) * len as f64) as usize
    };
    let (at, number) = (place(rng, bytes.len()), NUMBERS.choose(rng).copied().unwrap_or(0));
    let (len, end) = (bytes.len(), bytes.len().min(at + (1 << rng.random_range(0..8))));
    let (range, new) = match rng.random_range(0..10) {
        0 => (
            at..len.min(at + 1),
            bytes.get(at).map(|byte| byte ^ 1 << rng.random_range(0..8)).into_iter().collect(),
        ),
        1 => (at..len.min(at + 1), vec![rng.random()]),
        2..5 => {
            let size = 1 << rng.random_range(0..4);
            let (start, mut new) = (
                if rng.random() { at } else { at / size * size },
                number.to_le_bytes()[..size].to_vec(),
            );
            if rng.random_bool(0.2) {
                new.reverse();
            }
            (start..len.min(start + size), new)
        }
        5 => {
            // The next number in text, in as many bytes if there are spaces to take.
            let start = (at..len).find(|&at| bytes[at].is_ascii_digit()).unwrap_or(len);
            let end = (start..len).find(|&at| !bytes[at].is_ascii_digit()).unwrap_or(len);
            let new = number.to_string().into_bytes();
            let spaces = vec![b' '; new.len().saturating_sub(end - start).max(1)];
            if let Some(spare) = bytes[end..]
                .windows(spaces.len())
                .position(|run| run == spaces)
                .filter(|_| new.len() > end - start)
            {
                bytes.drain(end + spare..end + spare + spaces.len());
            }
            (start..end, new)
        }
        6 => (at..at, WORDS.choose(rng).copied().unwrap_or_default().into()),
        7 => (at..if rng.random() { end } else { len }, Vec::new()),
        8 => (at..at, bytes[at..end].repeat(1 << rng.random_range(0..8))),
        _ => {
            (at..end, other.iter().skip(place(rng, other.len())).take(end - at).copied().collect())
        }
    };
    bytes.splice(range, new);
}
