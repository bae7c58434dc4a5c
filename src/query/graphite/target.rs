//! Graphite's target syntax: paths, calls, literals and pipes.

use super::{Result, invalid, numbers};

/// Room for a Grafana variable with a few thousand values selected.
pub const MAX_TARGET_BYTES: usize = 128 << 10;
pub const MAX_NESTING: usize = 32;

/// A target, or an argument in one.
#[derive(Clone, Debug, PartialEq)]
pub enum Expression {
    /// A pattern, with its backslashes.
    Path(String),
    Call(Invocation),
    Integer(i64),
    Float(f64),
    Text(String),
    Boolean(bool),
    None,
}

/// A function's name and arguments, as written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Invocation {
    pub name: String,
    pub positional: Vec<Expression>,
    pub named: Vec<(String, Expression)>,
    /// The whole text of a call of `seriesByTag`, which stands in names as a path does. Otherwise empty.
    pub source: String,
}

impl Expression {
    /// The target that `text` starts with, and the rest, which Graphite ignores.
    pub fn parse(text: &str) -> Result<(Self, &str)> {
        if text.len() > MAX_TARGET_BYTES {
            return Err(invalid(format!("a target is limited to {MAX_TARGET_BYTES} bytes")));
        }
        let mut parser = Parser { text, rest: text };
        Ok((parser.expression(0)?, parser.rest.trim()))
    }

    /// Reads a literal, such as a parameter's default.
    pub fn parse_argument(text: &str) -> Result<Self> {
        Parser { text, rest: text }.expression(1)
    }

    /// A string, number or bare word, as Graphite shows it in a name or tag.
    pub fn label(&self) -> Option<String> {
        match self {
            Self::Integer(integer) => Some(integer.to_string()),
            Self::Float(float) => Some(numbers::exact(*float)),
            Self::Boolean(boolean) => Some(boolean.to_string()),
            Self::Text(text) | Self::Path(text) => Some(text.clone()),
            Self::Call(_) | Self::None => None,
        }
    }

    /// The path reached by following each first argument.
    pub fn first_path(&self) -> Option<&str> {
        match self {
            Self::Path(path) => Some(path),
            Self::Call(call) => call.positional.first()?.first_path(),
            _ => None,
        }
    }

    fn height(&self) -> usize {
        let Self::Call(call) = self else { return 0 };
        let arguments = call.positional.iter().chain(call.named.iter().map(|named| &named.1));
        1 + arguments.map(Self::height).max().unwrap_or(0)
    }

    pub fn literal(word: &str) -> Option<Self> {
        let is_numeric = word.bytes().all(|byte| b"0123456789.-+eE".contains(&byte));
        match word.to_ascii_lowercase().as_str() {
            "true" => Some(Self::Boolean(true)),
            "false" => Some(Self::Boolean(false)),
            "none" => Some(Self::None),
            "inf" => Some(Self::Float(f64::INFINITY)),
            _ if !is_numeric => None,
            _ => word.parse().map(Self::Integer).or_else(|_| word.parse().map(Self::Float)).ok(),
        }
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn expression(&mut self, depth: usize) -> Result<Expression> {
        let too_deep = || invalid(format!("functions are nested more than {MAX_NESTING} deep"));
        if depth > MAX_NESTING {
            return Err(too_deep());
        }
        let mut expression = self.term(depth)?;
        while let Some(name) = self.piped_function() {
            let mut call = self.arguments(name, depth)?;
            call.positional.insert(0, expression);
            expression = Expression::Call(call);
            if depth + expression.height() > MAX_NESTING {
                return Err(too_deep());
            }
        }
        Ok(expression)
    }

    /// Reads `|name(`, or else nothing.
    fn piped_function(&mut self) -> Option<&'a str> {
        let mut ahead = Self { rest: self.rest.trim_start().strip_prefix('|')?, ..*self };
        let name = ahead.word().ok().filter(|_| ahead.skip('('))?;
        self.rest = ahead.rest;
        Some(name)
    }

    fn term(&mut self, depth: usize) -> Result<Expression> {
        for quote in ['"', '\''] {
            if depth > 0 && self.skip(quote) {
                return self.string(quote);
            }
        }
        let start = self.rest.trim_start();
        let word = self.word()?;
        if !word.contains('.') && self.skip('(') {
            let mut call = self.arguments(word, depth)?;
            if word == "seriesByTag" {
                call.source = start[..start.len() - self.rest.len()].to_owned();
            }
            return Ok(Expression::Call(call));
        }
        let literal = Expression::literal(word).filter(|_| depth > 0);
        // Graphite reads an escaped dot as a dot, and ignores one at the end.
        let path = || word.replace(r"\.", ".").replace(r"\=", "=").trim_end_matches('.').into();
        Ok(literal.unwrap_or_else(|| Expression::Path(path())))
    }

    /// Reads from just after the opening parenthesis.
    fn arguments(&mut self, name: &str, depth: usize) -> Result<Invocation> {
        let mut call = Invocation { name: name.into(), ..Invocation::default() };
        if self.skip(')') {
            return Ok(call);
        }
        loop {
            match self.keyword() {
                Some(key) => call.named.push((key.to_owned(), self.expression(depth + 1)?)),
                None if call.named.is_empty() => call.positional.push(self.expression(depth + 1)?),
                None => return self.expected("another named argument"),
            }
            if self.skip(')') {
                return Ok(call);
            }
            if !self.skip(',') {
                return self.expected("a comma or )");
            }
        }
    }

    fn keyword(&mut self) -> Option<&'a str> {
        self.rest = self.rest.trim_start();
        let length = self.rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_')?;
        let (key, rest) = self.rest.split_at(length);
        self.rest = rest.trim_start().strip_prefix('=').filter(|_| length > 0)?;
        Some(key)
    }

    /// A path, a function's name or an unquoted literal.
    fn word(&mut self) -> Result<&'a str> {
        self.rest = self.rest.trim_start();
        let mut braces = 0_usize;
        let word = self.take_until(|c| {
            braces = (braces + usize::from(c == '{')).saturating_sub(usize::from(c == '}'));
            "()|'\"".contains(c) || (braces == 0 && (c == ',' || c.is_whitespace()))
        });
        match (word, braces) {
            ("", _) => self.expected("a path or a function"),
            (_, 0) => Ok(word),
            _ => self.expected("a closing }"),
        }
    }

    /// Reads up to the closing quote. Backslashes stay, since most strings are regular expressions.
    /// So does a doubled quote, which does not close the string.
    fn string(&mut self, quote: char) -> Result<Expression> {
        let (start, doubled) = (self.rest, String::from_iter([quote; 2]));
        self.take_until(|c| c == quote);
        while let Some(rest) = self.rest.strip_prefix(&doubled) {
            self.rest = rest;
            self.take_until(|c| c == quote);
        }
        let text = &start[..start.len() - self.rest.len()];
        if self.skip(quote) {
            Ok(Expression::Text(text.into()))
        } else {
            self.expected("a closing quote")
        }
    }

    /// Takes text up to the first character that `stops`, unless a backslash precedes it.
    fn take_until(&mut self, mut stops: impl FnMut(char) -> bool) -> &'a str {
        let mut escaped = false;
        let end = self.rest.find(|c| {
            let is_end = !escaped && stops(c);
            escaped = c == '\\' && !escaped;
            is_end
        });
        let taken;
        (taken, self.rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        taken
    }

    fn skip(&mut self, expected: char) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        let column = self.text[..self.text.len() - self.rest.len()].chars().count() + 1;
        Err(invalid(format!("expected {what} at column {column} of the target")))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::query::graphite::target::Expression::{Boolean, Float, Integer, Path, Text};

    fn call(text: &str) -> Invocation {
        match Expression::parse(text).unwrap().0 {
            Expression::Call(call) => call,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn reads_every_kind_of_argument() {
        let read =
            call(r#"f( a.{b,c}.[0-9]* ,5xx.1;k=v, -2,1e3, True, None, "\1 \" ,", n = 'x' )"#);
        let paths = ["a.{b,c}.[0-9]*", "5xx.1;k=v"].map(|path| Path(path.into()));
        let literals =
            [Integer(-2), Float(1e3), Boolean(true), Expression::None, Text(r#"\1 \" ,"#.into())];
        assert_eq!(read.positional, [&paths[..], &literals].concat());
        assert_eq!(read.named, [("n".into(), Text("x".into()))]);
        assert_eq!(Expression::parse("404").unwrap().0, Path("404".into()));
    }

    #[test]
    fn what_follows_a_whole_target_is_left_over() {
        for (text, rest) in [("a b", "b"), ("a|b", "|b"), ("f(a)) ", ")"), ("a|f() ", "")] {
            assert_eq!(Expression::parse(text).unwrap().1, rest);
        }
    }

    #[test]
    fn a_pipe_supplies_the_first_argument() {
        assert_eq!(call("f(a.b|scale(2) | alias('x'))"), call("f(alias(scale(a.b,2),'x'))"));
    }

    #[test]
    fn faults_name_their_column() {
        for (text, message) in [
            ("f(a", "a comma or ) at column 4"),
            ("f(é,)", "a path or a function at column 5"),
            ("f('a)", "a closing quote at column 6"),
            ("a.{b", "a closing } at column 5"),
            ("f(a|b)", "a comma or ) at column 4"),
            ("f(n=1,2)", "another named argument at column 7"),
            (&"f(".repeat(10_000), "nested more than 32"),
            (&format!("a{}", "|f()".repeat(10_000)), "nested more than 32"),
            (&"a".repeat(200_000), "limited to"),
        ] {
            let error = Expression::parse(text).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }

    proptest! {
        #[test]
        fn whatever_parses_is_within_the_nesting_limit(text in r#"[af1é(),.|{}'"\\= ]{0,40}"#) {
            prop_assert!(Expression::parse(&text).map_or(0, |read| read.0.height()) <= MAX_NESTING);
        }
    }
}
