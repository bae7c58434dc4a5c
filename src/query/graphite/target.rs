//! Graphite's target syntax: paths, calls, literals and pipes.

use super::{Result, invalid};

/// Room for a Grafana variable with a few thousand values selected.
const MAX_TARGET_BYTES: usize = 128 << 10;
const MAX_NESTING: usize = 32;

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
#[derive(Clone, Debug, PartialEq)]
pub struct Invocation {
    pub name: String,
    pub positional: Vec<Expression>,
    pub named: Vec<(String, Expression)>,
}

impl Expression {
    pub fn parse(text: &str) -> Result<Self> {
        Parser::read_all(text, false)
    }

    /// Reads a literal, such as a parameter's default.
    pub fn parse_argument(text: &str) -> Result<Self> {
        Parser::read_all(text, true)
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

    fn literal(word: &str) -> Option<Self> {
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
    fn read_all(text: &'a str, is_argument: bool) -> Result<Expression> {
        if text.len() > MAX_TARGET_BYTES {
            return Err(invalid(format!("a target is limited to {MAX_TARGET_BYTES} bytes")));
        }
        let mut parser = Self { text, rest: text };
        let expression = parser.expression(usize::from(is_argument))?;
        parser.rest = parser.rest.trim_start();
        if parser.rest.is_empty() { Ok(expression) } else { parser.expected("the end") }
    }

    fn expression(&mut self, depth: usize) -> Result<Expression> {
        let too_deep = || invalid(format!("functions are nested more than {MAX_NESTING} deep"));
        if depth > MAX_NESTING {
            return Err(too_deep());
        }
        let mut expression = self.term(depth)?;
        while self.skip('|') {
            let name = self.word()?;
            if !self.skip('(') {
                return self.expected("a function call after |");
            }
            let mut call = self.arguments(name, depth)?;
            call.positional.insert(0, expression);
            expression = Expression::Call(call);
            if depth + expression.height() > MAX_NESTING {
                return Err(too_deep());
            }
        }
        Ok(expression)
    }

    fn term(&mut self, depth: usize) -> Result<Expression> {
        for quote in ['"', '\''] {
            if depth > 0 && self.skip(quote) {
                return self.string(quote);
            }
        }
        let word = self.word()?;
        if self.skip('(') {
            return self.arguments(word, depth).map(Expression::Call);
        }
        let literal = Expression::literal(word).filter(|_| depth > 0);
        Ok(literal.unwrap_or_else(|| Expression::Path(word.to_owned())))
    }

    /// Reads from just after the opening parenthesis.
    fn arguments(&mut self, name: &str, depth: usize) -> Result<Invocation> {
        let mut call = Invocation { name: name.into(), positional: Vec::new(), named: Vec::new() };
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
            c.is_whitespace() || "()|'\"".contains(c) || (c == ',' && braces == 0)
        });
        match (word, braces) {
            ("", _) => self.expected("a path or a function"),
            (_, 0) => Ok(word),
            _ => self.expected("a closing }"),
        }
    }

    /// Reads up to the closing quote. Backslashes stay, since most strings are regular expressions.
    fn string(&mut self, quote: char) -> Result<Expression> {
        let text = self.take_until(|c| c == quote);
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
        match Expression::parse(text).unwrap() {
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
        assert_eq!(Expression::parse("404").unwrap(), Path("404".into()));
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
            ("a b", "the end at column 3"),
            ("a|b", "a function call after | at column 4"),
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
            prop_assert!(Expression::parse(&text).map_or(0, |read| read.height()) <= MAX_NESTING);
        }
    }
}
