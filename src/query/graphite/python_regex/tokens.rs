//! Splits a regular expression in Python's syntax into its parts. An error is the bare cause.

pub enum Token<'a> {
    /// One character, a class or an anchor, as the `regex` crate spells it.
    Atom(String),
    Open(Group<'a>),
    Close,
    Or,
    Repeat(Repeat),
    /// The number or name of a group whose text must come again.
    Reference(&'a str),
    /// The letters of `(?i)` and its like.
    Flags(&'a str),
}

#[derive(Clone, Copy)]
pub enum Group<'a> {
    Capture { name: Option<&'a str> },
    Plain { flags: &'a str },
    Look(Look),
}

#[derive(Clone, Copy)]
pub struct Look {
    pub is_behind: bool,
    pub is_negated: bool,
}

#[derive(Clone, Copy)]
pub struct Repeat {
    pub least: usize,
    pub most: Option<usize>,
    pub is_lazy: bool,
}

pub fn read(source: &str) -> Result<Vec<Token<'_>>, String> {
    let (mut reader, mut tokens) = (Reader { rest: source }, Vec::new());
    while let Some(c) = reader.take_char() {
        if c == '(' && reader.skip("?#") {
            reader.take_through(')')?;
        } else {
            tokens.push(reader.token(c)?);
        }
    }
    Ok(tokens)
}

/// The same expression for the `regex` crate. `None` if it needs backtracking.
pub fn linear_source(tokens: &[Token<'_>]) -> Option<String> {
    let spell = |token: &Token<'_>| match *token {
        Token::Atom(ref source) => Some(source.clone()),
        Token::Open(Group::Capture { name: None }) => Some("(".into()),
        Token::Open(Group::Capture { name: Some(name) }) => Some(format!("(?P<{name}>")),
        Token::Open(Group::Plain { flags }) => Some(format!("(?{flags}:")),
        Token::Close => Some(")".into()),
        Token::Or => Some("|".into()),
        Token::Repeat(Repeat { least, most, is_lazy }) => {
            let most = most.map(|most| most.to_string()).unwrap_or_default();
            Some(format!("{{{least},{most}}}{}", if is_lazy { "?" } else { "" }))
        }
        Token::Flags(flags) => Some(format!("(?{flags})")),
        Token::Open(Group::Look(_)) | Token::Reference(_) => None,
    };
    tokens.iter().map(spell).collect()
}

struct Reader<'a> {
    rest: &'a str,
}

impl<'a> Reader<'a> {
    /// Reads the rest of the token that starts with `first`.
    fn token(&mut self, first: char) -> Result<Token<'a>, String> {
        Ok(match first {
            '(' => self.group()?,
            ')' => Token::Close,
            '|' => Token::Or,
            '*' => self.repeat(0, None),
            '+' => self.repeat(1, None),
            '?' => self.repeat(0, Some(1)),
            // Braces around anything but counts are themselves, as when a variable gives `{a,b}`.
            '{' => match self.counts() {
                Some((least, most)) => self.repeat(least, most),
                None => Token::Atom(literal(first)),
            },
            '[' => Token::Atom(self.class()?),
            '.' | '^' | '$' => Token::Atom(first.into()),
            '\\' if self.rest.starts_with(|c| matches!(c, '1'..='9')) => {
                Token::Reference(self.take_while(|c| c.is_ascii_digit()))
            }
            '\\' => Token::Atom(self.escape()?),
            _ => Token::Atom(literal(first)),
        })
    }

    fn group(&mut self) -> Result<Token<'a>, String> {
        if !self.skip("?") {
            return Ok(Token::Open(Group::Capture { name: None }));
        }
        for mark in ["=", "!", "<=", "<!"] {
            if self.skip(mark) {
                let (is_behind, is_negated) = (mark.starts_with('<'), mark.ends_with('!'));
                return Ok(Token::Open(Group::Look(Look { is_behind, is_negated })));
            }
        }
        if self.skip("P<") {
            return Ok(Token::Open(Group::Capture { name: Some(self.take_through('>')?) }));
        }
        if self.skip("P=") {
            return Ok(Token::Reference(self.take_through(')')?));
        }
        let flags = self.take_while(|c| c.is_ascii_alphabetic() || c == '-');
        match self.take_char() {
            Some(':') => Ok(Token::Open(Group::Plain { flags })),
            Some(')') => Ok(Token::Flags(flags)),
            _ => Err("unknown kind of group after (?".into()),
        }
    }

    fn repeat(&mut self, least: usize, most: Option<usize>) -> Token<'a> {
        Token::Repeat(Repeat { least, most, is_lazy: self.skip("?") })
    }

    /// Reads `2}`, `2,5}`, `2,}` or `,5}`, or else nothing.
    fn counts(&mut self) -> Option<(usize, Option<usize>)> {
        let mut ahead = Self { rest: self.rest };
        let text = ahead.take_while(|c| c.is_ascii_digit() || c == ',');
        let counts = match text.split_once(',') {
            None => text.parse().ok().map(|count| (count, Some(count)))?,
            Some((least, most)) => (
                if least.is_empty() { 0 } else { least.parse().ok()? },
                if most.is_empty() { None } else { Some(most.parse().ok()?) },
            ),
        };
        self.rest = ahead.rest.strip_prefix('}')?;
        Some(counts)
    }

    fn class(&mut self) -> Result<String, String> {
        let negation = if self.skip("^") { "^" } else { "" };
        let mut members = String::new();
        loop {
            match self.take_char().ok_or("unclosed character class")? {
                ']' if !members.is_empty() => return Ok(format!("[{negation}{members}]")),
                '-' if !members.is_empty() && !members.ends_with('-') => members.push('-'),
                '\\' => members += &self.escape()?,
                c => members += &literal(c),
            }
        }
    }

    /// Reads what follows a backslash.
    fn escape(&mut self) -> Result<String, String> {
        let letter = self.take_char().ok_or("it ends in a backslash")?;
        let digits = match letter {
            'Z' => return Ok(r"\z".into()),
            'x' => 2,
            'u' => 4,
            'U' => 8,
            _ if letter.is_ascii_alphanumeric() => 0,
            _ => return Ok(literal(letter)),
        };
        let code = String::from_iter((0..digits).filter_map(|_| self.take_char()));
        Ok(format!("\\{letter}{code}"))
    }

    fn take_char(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn take_while(&mut self, is_wanted: fn(char) -> bool) -> &'a str {
        let (taken, rest) =
            self.rest.split_at(self.rest.find(|c| !is_wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    /// The text before `end`, which is skipped too.
    fn take_through(&mut self, end: char) -> Result<&'a str, String> {
        let (taken, rest) = self.rest.split_once(end).ok_or(format!("it lacks a closing {end}"))?;
        self.rest = rest;
        Ok(taken)
    }

    fn skip(&mut self, expected: &str) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }
}

fn literal(c: char) -> String {
    regex::escape(c.encode_utf8(&mut [0; 4]))
}
