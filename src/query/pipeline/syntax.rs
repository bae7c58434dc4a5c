//! The grammar of a query: arithmetic on nested calls with strings, bare words and `name=value` options.

use std::iter::Peekable;
use std::str::CharIndices;

use super::arithmetic::Operation;
use crate::model::unescaped_mark;
use crate::query::error::quoted;
use crate::query::{QueryError, Result};

/// Room for two patterns of the greatest length.
const MAX_QUERY_BYTES: usize = 256 << 10;
const MAX_NESTING: usize = 32;
/// The operations of each precedence, loosest first.
const PRECEDENCES: [[Operation; 2]; 2] =
    [[Operation::Add, Operation::Subtract], [Operation::Multiply, Operation::Divide]];

/// A part of a query, and the character at which it starts, counted from 1.
#[derive(Debug, PartialEq)]
pub struct Node<'a> {
    pub column: usize,
    pub term: Term<'a>,
}

#[derive(Debug, PartialEq)]
pub enum Term<'a> {
    Call(Call<'a>),
    /// What stood between quotes, backslashes included.
    Text(&'a str),
    /// A number, a time or a duration without quotes.
    Word(&'a str),
    /// Operations of one precedence, from left to right.
    Arithmetic(Box<Node<'a>>, Vec<(Operation, Node<'a>)>),
}

#[derive(Debug, PartialEq)]
pub struct Call<'a> {
    pub name: &'a str,
    pub arguments: Vec<Node<'a>>,
    pub options: Vec<Named<'a>>,
    /// The column of the closing parenthesis.
    pub end: usize,
}

#[derive(Debug, PartialEq)]
pub struct Named<'a> {
    pub column: usize,
    pub name: &'a str,
    pub value: Node<'a>,
}

pub fn check_length(text: &str) -> Result<()> {
    if text.len() > MAX_QUERY_BYTES {
        return Err(QueryError::too_large(format!(
            "a query is limited to {MAX_QUERY_BYTES} bytes"
        )));
    }
    Ok(())
}

pub fn parse(text: &str) -> Result<Node<'_>> {
    check_length(text)?;
    let mut parser = Parser { text, chars: text.char_indices().peekable(), column: 1 };
    let node = parser.node(0)?;
    match parser.peek() {
        None => Ok(node),
        Some(c) if c.is_alphanumeric() => {
            Err(parser
                .unexpected("the end of the query, or a sign such as +, which is %2B in a URL"))
        }
        Some(_) => Err(parser.unexpected("the end of the query")),
    }
}

#[derive(Clone)]
struct Parser<'a> {
    text: &'a str,
    chars: Peekable<CharIndices<'a>>,
    /// The column of the next character.
    column: usize,
}

impl<'a> Parser<'a> {
    /// Reads a whole query or argument.
    ///
    /// One that is a single word holds no arithmetic, so `now-1h` and `Europe/Paris` need no quotes.
    fn node(&mut self, depth: usize) -> Result<Node<'a>> {
        self.peek();
        let (column, mut ahead) = (self.column, self.clone());
        let word = ahead.take_while(is_in_word);
        if !word.is_empty() && matches!(ahead.peek(), None | Some(',' | ')' | '=')) {
            *self = ahead;
            return Ok(Node { column, term: Term::Word(word) });
        }
        self.arithmetic(&PRECEDENCES, depth)
    }

    fn arithmetic(&mut self, precedences: &[[Operation; 2]], depth: usize) -> Result<Node<'a>> {
        let Some((operations, tighter)) = precedences.split_first() else {
            return self.operand(depth);
        };
        let (first, mut rest) = (self.arithmetic(tighter, depth)?, Vec::new());
        while let Some(&operation) = operations.iter().find(|it| self.skip(it.symbol())) {
            rest.push((operation, self.arithmetic(tighter, depth)?));
        }
        if rest.is_empty() {
            return Ok(first);
        }
        Ok(Node { column: first.column, term: Term::Arithmetic(first.into(), rest) })
    }

    fn operand(&mut self, depth: usize) -> Result<Node<'a>> {
        let (first, column) = (self.peek(), self.column);
        let deeper = || {
            let cause = || format!("operators are nested more than {MAX_NESTING} deep");
            let deeper = (depth < MAX_NESTING).then_some(depth + 1);
            deeper.ok_or_else(|| QueryError::too_large(cause()).at(column))
        };
        let term = match first {
            Some(quote @ ('"' | '\'')) => Term::Text(self.string(quote)?),
            Some('(') => {
                self.skip('(');
                let inner = self.arithmetic(&PRECEDENCES, deeper()?)?;
                if !self.skip(')') {
                    return Err(self.unexpected("a closing parenthesis"));
                }
                return Ok(inner);
            }
            Some('-') => {
                self.skip('-');
                let zero = Node { column, term: Term::Word("0") };
                Term::Arithmetic(zero.into(), vec![(Operation::Subtract, self.operand(deeper()?)?)])
            }
            Some(c) if is_in_word(c) && !is_sign(c) => {
                let word = self.name_or_number();
                if self.skip('(') {
                    Term::Call(self.call(word, deeper()?)?)
                } else {
                    Term::Word(word)
                }
            }
            _ => return Err(self.unexpected("an operator, a quoted string or a number")),
        };
        Ok(Node { column, term })
    }

    /// Reads a word up to any sign of arithmetic, except the one in a number such as `1e-3`.
    fn name_or_number(&mut self) -> &'a str {
        let (mut is_mantissa, mut is_exponent) = (true, false);
        self.take_while(|c| {
            let is_kept = is_in_word(c) && (!is_sign(c) || is_exponent && matches!(c, '+' | '-'));
            is_exponent = is_mantissa && matches!(c, 'e' | 'E');
            is_mantissa &= c.is_ascii_digit() || c == '.';
            is_kept
        })
    }

    fn call(&mut self, name: &'a str, depth: usize) -> Result<Call<'a>> {
        let (mut arguments, mut options) = (Vec::new(), Vec::new());
        while !self.skip(')') {
            match self.node(depth)? {
                Node { column, term: Term::Word(name) } if self.skip('=') => {
                    options.push(Named { column, name, value: self.node(depth)? });
                }
                argument => arguments.push(argument),
            }
            if !self.skip(',') && self.peek() != Some(')') {
                return Err(self.unexpected("a comma or a closing parenthesis"));
            }
        }
        Ok(Call { name, arguments, options, end: self.column - 1 })
    }

    /// Reads a string. A backslash keeps a quote from ending it, and stays there for the pattern to read.
    fn string(&mut self, quote: char) -> Result<&'a str> {
        let column = self.column;
        self.skip(quote);
        let mut is_end = unescaped_mark(if quote == '"' { "\"" } else { "'" });
        let content = self.take_while(|c| !is_end(c));
        if self.skip(quote) {
            Ok(content)
        } else {
            Err(QueryError::invalid("a string with no closing quote starts").at(column))
        }
    }

    fn take_while(&mut self, mut keep: impl FnMut(char) -> bool) -> &'a str {
        let start = self.offset();
        while self.chars.next_if(|&(_, c)| keep(c)).is_some() {
            self.column += 1;
        }
        &self.text[start..self.offset()]
    }

    fn offset(&mut self) -> usize {
        self.chars.peek().map_or(self.text.len(), |&(offset, _)| offset)
    }

    /// The next character that is not a space.
    fn peek(&mut self) -> Option<char> {
        self.take_while(is_blank);
        self.chars.peek().map(|&(_, c)| c)
    }

    fn skip(&mut self, expected: char) -> bool {
        let is_there = self.peek() == Some(expected);
        if is_there {
            self.chars.next();
            self.column += 1;
        }
        is_there
    }

    fn unexpected(&mut self, expected: &str) -> QueryError {
        let cause = match self.peek() {
            Some(c) => format!("unexpected {}", quoted(&c.to_string())),
            None => "the query ends".to_owned(),
        };
        QueryError::invalid(cause).at(self.column).advise(format!("expected {expected}"))
    }
}

/// A byte-order mark is blank too, since a query from a file may start with one.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

fn is_sign(c: char) -> bool {
    PRECEDENCES.as_flattened().iter().any(|operation| operation.symbol() == c)
}

fn is_in_word(c: char) -> bool {
    !is_blank(c) && !"(),=\"'“”‘’".contains(c)
}
