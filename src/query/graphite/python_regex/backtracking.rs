//! Matches look-around and back-references, by trying each choice in turn.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::slice::Iter;

use regex::Regex;

use super::Groups;
use super::tokens::{Group, Look, Repeat, Token};
use crate::model::compile_regex;
use crate::query::graphite::{Result, invalid};

/// How many instructions one search may run. An ordinary name takes a few hundred.
const MAX_STEPS: usize = 250_000;
const MAX_INSTRUCTIONS: usize = 20_000;
/// How many distinct characters and classes an expression may have, since each is compiled alone.
const MAX_ATOMS: usize = 160;
const MAX_NESTING: usize = 32;

/// Jumps are relative, so that a repeated part can be copied.
#[derive(Clone, Copy)]
enum Instruction {
    /// Matches the atom with this index.
    Atom(usize),
    /// Makes the first jump, and the second if that fails.
    Fork(isize, isize),
    Jump(isize),
    /// Notes the position in this slot.
    Mark(usize),
    /// Jumps back, unless the position is still the one in the slot, which would loop for ever.
    Again(usize, isize),
    /// Matches the text between this slot and the next.
    Reference(usize),
    /// Tries so many of the next instructions, and stays where it is.
    Look(Look, usize),
}

#[derive(Default)]
pub struct Program {
    instructions: Vec<Instruction>,
    atoms: Vec<Regex>,
    /// Each group's name, and the first of its two slots.
    groups: Vec<(Option<String>, usize)>,
    slots: usize,
}

impl Program {
    /// The error is the bare cause.
    pub fn compile(tokens: &[Token<'_>]) -> Result<Self, String> {
        let (tokens, program) = (tokens.iter().peekable(), Self::default());
        let mut compiler = Compiler { tokens, program, atom_indexes: BTreeMap::new() };
        let instructions = compiler.group(Group::Capture { name: None }, "", 0)?;
        match compiler.tokens.next() {
            Some(_) => Err("unopened group".into()),
            None => Ok(Self { instructions, ..compiler.program }),
        }
    }

    pub fn group(&self, label: &str) -> Option<usize> {
        let named = || self.groups.iter().position(|group| group.0.as_deref() == Some(label));
        label.parse().ok().filter(|&index| index < self.groups.len()).or_else(named)
    }

    pub fn search(&self, text: &str, from: usize) -> Result<Option<Groups>> {
        let slots = vec![None; self.slots];
        let mut search = Search { program: self, text, slots, overwritten: Vec::new(), steps: 0 };
        for start in (from..=text.len()).filter(|&start| text.is_char_boundary(start)) {
            if search.run(&self.instructions, start, None)? {
                let range = |slot: usize| Some(search.slots[slot]?..search.slots[slot + 1]?);
                return Ok(Some(self.groups.iter().map(|group| range(group.1)).collect()));
            }
        }
        Ok(None)
    }
}

type Compiled = Result<Vec<Instruction>, String>;

struct Compiler<'a> {
    tokens: Peekable<Iter<'a, Token<'a>>>,
    program: Program,
    atom_indexes: BTreeMap<String, usize>,
}

impl Compiler<'_> {
    /// Reads up to the closing parenthesis. `flags` is what turns on the flags around the group.
    fn group(&mut self, group: Group<'_>, flags: &str, depth: usize) -> Compiled {
        if depth > MAX_NESTING {
            return Err(format!("groups are nested more than {MAX_NESTING} deep"));
        }
        match group {
            Group::Capture { name } => {
                let slot = self.new_slots(2);
                self.program.groups.push((name.map(str::to_owned), slot));
                let body = self.alternatives(flags.into(), depth)?;
                joined(&[&[Instruction::Mark(slot)], &body, &[Instruction::Mark(slot + 1)]])
            }
            Group::Plain { flags: "" } => self.alternatives(flags.into(), depth),
            Group::Plain { flags: own } => self.alternatives(format!("{flags}(?{own})"), depth),
            Group::Look(look) => {
                let body = self.alternatives(flags.into(), depth)?;
                joined(&[&[Instruction::Look(look, body.len())], &body])
            }
        }
    }

    fn alternatives(&mut self, mut flags: String, depth: usize) -> Compiled {
        if let Some(Token::Flags(own)) = self.tokens.next_if(|it| matches!(it, Token::Flags(_))) {
            flags = format!("{flags}(?{own})");
        }
        let mut all = self.sequence(&flags, depth)?;
        while self.tokens.next_if(|token| matches!(token, Token::Or)).is_some() {
            let next = self.sequence(&flags, depth)?;
            let fork = Instruction::Fork(1, all.len() as isize + 2);
            all = joined(&[&[fork], &all, &[Instruction::Jump(next.len() as isize + 1)], &next])?;
        }
        Ok(all)
    }

    fn sequence(&mut self, flags: &str, depth: usize) -> Compiled {
        let mut all = Vec::new();
        while let Some(token) = self.tokens.next_if(|it| !matches!(it, Token::Or | Token::Close)) {
            let mut part = match *token {
                Token::Atom(ref source) => vec![self.atom(format!("{flags}{source}"))?],
                Token::Reference(label) => {
                    let group = self.program.group(label).ok_or(format!("no group {label}"))?;
                    vec![Instruction::Reference(self.program.groups[group].1)]
                }
                Token::Open(group) => {
                    let part = self.group(group, flags, depth + 1)?;
                    self.tokens.next().ok_or("unclosed group")?;
                    part
                }
                Token::Flags(_) => return Err("flags must come first".into()),
                _ => return Err("nothing to repeat".into()),
            };
            if let Some(&&Token::Repeat(repeat)) = self.tokens.peek() {
                self.tokens.next();
                part = self.repeated(&part, repeat)?;
            }
            check_size(all.len() + part.len())?;
            all.extend(part);
        }
        Ok(all)
    }

    fn repeated(&mut self, part: &[Instruction], repeat: Repeat) -> Compiled {
        let Repeat { least, most, is_lazy } = repeat;
        check_size(least.max(most.unwrap_or(0)).saturating_mul(part.len() + 1))?;
        let may_skip = |length: usize| match is_lazy {
            true => Instruction::Fork(length as isize + 1, 1),
            false => Instruction::Fork(1, length as isize + 1),
        };
        let mut all = part.repeat(least);
        match most {
            Some(most) => {
                let optional = most.checked_sub(least).ok_or("a repetition's counts descend")?;
                for left in (1..=optional).rev() {
                    all.push(may_skip(left * (part.len() + 1) - 1));
                    all.extend(part);
                }
            }
            None => {
                let slot = self.new_slots(1);
                all.extend([may_skip(part.len() + 2), Instruction::Mark(slot)]);
                all.extend(part);
                all.push(Instruction::Again(slot, -2 - part.len() as isize));
            }
        }
        Ok(all)
    }

    fn atom(&mut self, source: String) -> Result<Instruction, String> {
        if let Some(&index) = self.atom_indexes.get(&source) {
            return Ok(Instruction::Atom(index));
        }
        let index = self.program.atoms.len();
        if index == MAX_ATOMS {
            return Err(format!("it has over {MAX_ATOMS} distinct characters and classes"));
        }
        self.program.atoms.push(compile_regex(&source)?);
        self.atom_indexes.insert(source, index);
        Ok(Instruction::Atom(index))
    }

    fn new_slots(&mut self, count: usize) -> usize {
        self.program.slots += count;
        self.program.slots - count
    }
}

fn joined(parts: &[&[Instruction]]) -> Compiled {
    check_size(parts.iter().map(|part| part.len()).sum())?;
    Ok(parts.concat())
}

fn check_size(instructions: usize) -> Result<(), String> {
    if instructions > MAX_INSTRUCTIONS {
        return Err("it is too large to have look-around or back-references".into());
    }
    Ok(())
}

struct Search<'a> {
    program: &'a Program,
    text: &'a str,
    slots: Vec<Option<usize>>,
    /// Each slot that was set, and what it held before.
    overwritten: Vec<(usize, Option<usize>)>,
    steps: usize,
}

impl Search<'_> {
    /// Whether `instructions` match from `start`, and up to `end` if given. A failure changes no slot.
    fn run(
        &mut self,
        instructions: &[Instruction],
        start: usize,
        end: Option<usize>,
    ) -> Result<bool> {
        let before = self.overwritten.len();
        let mut untried = vec![(0_usize, start, before)];
        while let Some((mut index, mut position, overwritten)) = untried.pop() {
            self.restore(overwritten);
            loop {
                self.count_step()?;
                let Some(&instruction) = instructions.get(index) else {
                    if end.is_none_or(|end| end == position) {
                        return Ok(true);
                    }
                    break;
                };
                let (jump, moved) = match instruction {
                    Instruction::Atom(atom) => (1, self.after_atom(atom, position)),
                    Instruction::Reference(slot) => (1, self.after_reference(slot, position)),
                    Instruction::Fork(first, second) => {
                        let second = index.wrapping_add_signed(second);
                        untried.push((second, position, self.overwritten.len()));
                        (first, Some(position))
                    }
                    Instruction::Jump(jump) => (jump, Some(position)),
                    Instruction::Mark(slot) => {
                        self.overwritten.push((slot, self.slots[slot].replace(position)));
                        (1, Some(position))
                    }
                    Instruction::Again(slot, jump) => {
                        (if self.slots[slot] == Some(position) { 1 } else { jump }, Some(position))
                    }
                    Instruction::Look(look, length) => {
                        let body = &instructions[index + 1..][..length];
                        let holds = self.looks(body, look, position)? != look.is_negated;
                        (length as isize + 1, holds.then_some(position))
                    }
                };
                let Some(moved) = moved else { break };
                (index, position) = (index.wrapping_add_signed(jump), moved);
            }
        }
        self.restore(before);
        Ok(false)
    }

    fn looks(&mut self, body: &[Instruction], look: Look, position: usize) -> Result<bool> {
        if !look.is_behind {
            return self.run(body, position, None);
        }
        for start in (0..=position).rev() {
            if self.text.is_char_boundary(start) && self.run(body, start, Some(position))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// An atom sees only the characters on either side of `position`, which is all that an anchor needs.
    fn after_atom(&self, atom: usize, position: usize) -> Option<usize> {
        let width = |c: Option<char>| c.map_or(0, char::len_utf8);
        let behind = width(self.text[..position].chars().next_back());
        let ahead = width(self.text[position..].chars().next());
        let around = &self.text[position - behind..position + ahead];
        let found = self.program.atoms[atom].find_at(around, behind)?;
        (found.start() == behind).then(|| position + found.len())
    }

    fn after_reference(&self, slot: usize, position: usize) -> Option<usize> {
        let wanted = self.text.get(self.slots[slot]?..self.slots[slot + 1]?)?;
        self.text[position..].starts_with(wanted).then(|| position + wanted.len())
    }

    /// Undoes all but the first `kept` changes to the slots.
    fn restore(&mut self, kept: usize) {
        for (slot, held) in self.overwritten.drain(kept..).rev() {
            self.slots[slot] = held;
        }
    }

    fn count_step(&mut self) -> Result<()> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return Err(invalid(format!(
                "a regular expression with look-around or back-references is limited to \
                 {MAX_STEPS} steps for each search"
            )));
        }
        Ok(())
    }
}
