//! What Octave's `save` writes by default: text, with each variable under lines like `# rows: 4`.

use std::{iter::Peekable, str::Lines};

use qchest_core::internal::check;

use super::{contents::check_walk, text::cell};
use crate::{
    Variable,
    error::{Outcome, damaged},
    source::Source,
    values::Values,
    variable::{Order, count},
};

pub(super) fn list(source: &Source) -> Outcome<Vec<Variable>> {
    check::memory("reading the text", 10.0 * source.len() as f64)?;
    let bytes = source.read(0, source.len())?;
    let text = String::from_utf8_lossy(&bytes);
    if !text.ends_with('\n') {
        return Err(damaged("it is cut short in its last line"));
    }
    let mut parser = Parser { lines: text.lines().peekable(), variables: Vec::new() };
    while let Some(name) = parser.next_name() {
        parser.value(name, 0)?;
    }
    Ok(parser.variables)
}

struct Parser<'a> {
    lines: Peekable<Lines<'a>>,
    variables: Vec<Variable>,
}

impl<'a> Parser<'a> {
    fn next_name(&mut self) -> Option<&'a str> {
        self.lines.find_map(|line| line.strip_prefix("# name:")).map(str::trim)
    }

    fn member(&mut self) -> Outcome<&'a str> {
        self.next_name().ok_or_else(|| damaged("it is cut short inside a cell or struct"))
    }

    /// The value of the next line, if that has this key.
    fn field(&mut self, key: &str) -> Option<&'a str> {
        let value = self.lines.peek()?.strip_prefix("# ")?.strip_prefix(key)?.strip_prefix(':')?;
        self.lines.next();
        Some(value.trim())
    }

    /// A matrix is written row by row, and any other array with its first axis fastest.
    fn shape(&mut self) -> Outcome<(Vec<usize>, Order)> {
        let (lengths, order): (Vec<&str>, _) = match self.field("ndims") {
            Some(_) => (
                self.lines.next().unwrap_or_default().split_whitespace().collect(),
                Order::FirstAxisFastest,
            ),
            None => (
                ["rows", "columns"].iter().filter_map(|key| self.field(key)).collect(),
                Order::LastAxisFastest,
            ),
        };
        let shape =
            lengths.iter().map(|len| len.parse().map_err(|_| damaged("a shape is unreadable")));
        Ok((shape.collect::<Outcome<_>>()?, order))
    }

    fn value(&mut self, name: &str, depth: usize) -> Outcome<()> {
        check_walk(depth, self.variables.len())?;
        let kind = self.field("type").ok_or_else(|| damaged("a variable has no type"))?;
        let kind = kind.trim_start_matches("global ");
        let plain =
            !["sparse", "diagonal", "permutation", "null"].iter().any(|word| kind.contains(word));
        if kind == "cell" {
            self.elements(|index| format!("{name}{{{index}}}"), depth)
        } else if kind.ends_with("struct") {
            self.shape()?;
            let fields = self.field("length").and_then(|len| len.parse().ok()).unwrap_or(0);
            for _ in 0..fields {
                let field = self.member()?;
                // A struct array holds each field as a cell.
                if kind == "struct" && self.field("type").is_some() {
                    self.elements(|index| format!("{name}({index}).{field}"), depth)?;
                } else {
                    self.value(&format!("{name}.{field}"), depth + 1)?;
                }
            }
            Ok(())
        } else if plain && (kind.ends_with("matrix") || kind.ends_with("scalar")) {
            self.numbers(name, kind.contains("complex"))
        } else {
            self.variables.push(Variable::other(name, format!("Octave's {}", kind.escape_debug())));
            Ok(())
        }
    }

    fn elements(&mut self, name: impl Fn(u64) -> String, depth: usize) -> Outcome<()> {
        for index in 1..=count(&self.shape()?.0)? {
            self.member()?;
            self.value(&name(index), depth + 1)?;
        }
        Ok(())
    }

    fn numbers(&mut self, name: &str, complex: bool) -> Outcome<()> {
        let (shape, order) = self.shape()?;
        let mut values = Vec::new();
        while let Some(line) = self.lines.next_if(|line| !line.starts_with('#')) {
            for word in line.split_whitespace() {
                let cell = cell::parse(word)
                    .ok_or_else(|| damaged("a variable holds text where a number should be"))?;
                values.push(cell.value);
            }
        }
        if values.len() as u64 != count(&shape)? {
            return Err(damaged("a variable's data does not match its shape"));
        }
        self.variables.push(Variable::stored(
            name,
            shape,
            order,
            Values::owned(&values, complex)?,
        )?);
        Ok(())
    }
}
