//! Evaluates the part of JavaScript that statsd's config files are written in.

mod library;
mod tokens;

use serde_json::{Map, Value};

use library::{call, member, operate};
pub use library::{is_truthy, number, text};
use tokens::Token;

const MAX_DEPTH: usize = 64;
/// The binary operators by precedence, loosest first.
const OPERATORS: [&[&str]; 5] =
    [&["||", "??"], &["&&"], &["===", "!==", "==", "!="], &["+", "-"], &["*", "/", "%"]];

/// The keys of the object that `source` gives. An error starts with its line.
pub fn evaluate(source: &str) -> Result<Map<String, Value>, String> {
    let mut tokens = tokens::split(source)?;
    tokens.reverse();
    let mut script = Script { tokens, line: 1, depth: 0, skipping: false, variables: Map::new() };
    let result = script.body(false).and_then(|value| match (value, script.next()) {
        (Value::Object(keys), None) => Ok(keys),
        (_, None) => Err("the file must give an object, as in { port: 8125 }".to_owned()),
        (_, token) => Err(unexpected(token)),
    });
    result.map_err(|error| format!("line {}: {error}", script.line))
}

/// Evaluates as it parses. `undefined` is null.
struct Script {
    /// The unread tokens with their line numbers, last first.
    tokens: Vec<(Token, usize)>,
    line: usize,
    depth: usize,
    /// Whether the parser is inside a branch that is not taken, where only the syntax must be right.
    skipping: bool,
    variables: Map<String, Value>,
}

type Outcome = Result<Value, String>;

fn depth_of(value: &Value) -> usize {
    let deepest_part = match value {
        Value::Array(items) => items.iter().map(depth_of).max(),
        Value::Object(members) => members.values().map(depth_of).max(),
        _ => None,
    };
    deepest_part.map_or(0, |depth| depth + 1)
}

fn unexpected(token: Option<Token>) -> String {
    match token {
        None => "the file ends too early".to_owned(),
        Some(Token::Literal(value)) => format!("unexpected {value}"),
        Some(Token::Word(word)) => format!("unexpected `{word}`"),
    }
}

impl Script {
    fn next(&mut self) -> Option<Token> {
        let (token, line) = self.tokens.pop()?;
        self.line = line;
        Some(token)
    }

    /// Takes the next token if it is `word`.
    fn eat(&mut self, word: &str) -> bool {
        matches!(self.tokens.last(), Some((Token::Word(next), _)) if next == word)
            && self.next().is_some()
    }

    fn expect(&mut self, words: &[&str]) -> Result<(), String> {
        for word in words {
            if !self.eat(word) {
                return Err(format!("{}, not `{word}`", unexpected(self.next())));
            }
        }
        Ok(())
    }

    fn name(&mut self) -> Result<String, String> {
        match self.next() {
            Some(Token::Word(word)) if word.starts_with(tokens::is_in_name) => Ok(word),
            Some(Token::Literal(value)) => Ok(text(&value)),
            token => Err(unexpected(token)),
        }
    }

    /// Reads a file or a function's body: its declarations, then its value.
    fn body(&mut self, is_function: bool) -> Outcome {
        while ["var", "let", "const"].iter().any(|word| self.eat(word)) {
            let name = self.name()?;
            self.expect(&["="])?;
            let value = self.expression()?;
            self.variables.insert(name, value);
            self.eat(";");
        }
        if is_function {
            self.expect(&["return"])?;
        } else if self.eat("module") {
            self.expect(&[".", "exports", "="])?;
        }
        let value = self.expression()?;
        while self.eat(";") {}
        Ok(value)
    }

    fn expression(&mut self) -> Outcome {
        let condition = self.binary(0)?;
        if !self.eat("?") {
            return Ok(condition);
        }
        let holds = is_truthy(&condition);
        let yes = self.nested(holds, Self::expression)?;
        self.expect(&[":"])?;
        let no = self.nested(!holds, Self::expression)?;
        Ok(if holds { yes } else { no })
    }

    fn nested(&mut self, is_taken: bool, parse: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        if self.depth == MAX_DEPTH {
            return Err("this is nested too deeply".to_owned());
        }
        let outer = (self.depth, self.skipping);
        (self.depth, self.skipping) = (self.depth + 1, self.skipping || !is_taken);
        let value = parse(self);
        (self.depth, self.skipping) = outer;
        value
    }

    fn binary(&mut self, level: usize) -> Outcome {
        let Some(operators) = OPERATORS.get(level) else { return self.nested(true, Self::unary) };
        let mut left = self.binary(level + 1)?;
        while let Some(&operator) = operators.iter().find(|operator| self.eat(operator)) {
            let is_needed = match operator {
                "||" => !is_truthy(&left),
                "&&" => is_truthy(&left),
                "??" => left.is_null(),
                _ => true,
            };
            let right = self.nested(is_needed, |script| script.binary(level + 1))?;
            if is_needed {
                left = operate(operator, &left, right);
            }
        }
        Ok(left)
    }

    fn unary(&mut self) -> Outcome {
        if let Some(sign) = ["-", "+", "!"].into_iter().find(|sign| self.eat(sign)) {
            let operand = self.nested(true, Self::unary)?;
            return Ok(match sign {
                "!" => (!is_truthy(&operand)).into(),
                _ => operate("*", &operand, if sign == "-" { -1 } else { 1 }.into()),
            });
        }
        let mut value = self.primary()?;
        loop {
            let key = if self.eat(".") {
                self.name()?
            } else if self.eat("[") {
                text(&self.list("]")?.into())
            } else {
                return Ok(value);
            };
            let result = match self.eat("(") {
                true => call(&value, &key, &self.list(")")?),
                false => member(&value, &key),
            };
            value = self.checked(result)?;
        }
    }

    /// Checks the outcome of an operation. Its limits keep a short file from building a huge or deep
    /// value out of its variables.
    fn checked(&self, result: Outcome) -> Outcome {
        match result {
            _ if self.skipping => Ok(Value::Null),
            Ok(value) if depth_of(&value) > MAX_DEPTH => {
                Err("this value is nested too deeply".into())
            }
            Ok(value) if value.to_string().len() > 1 << 18 => Err("this value is too large".into()),
            result => result,
        }
    }

    fn primary(&mut self) -> Outcome {
        let word = match self.next() {
            Some(Token::Literal(value)) => return Ok(value),
            Some(Token::Word(word)) => word,
            None => return Err(unexpected(None)),
        };
        match &*word {
            "{" => self.object(),
            "[" => self.list("]").map(Value::from),
            "(" => {
                let value = self.expression()?;
                self.expect(&[")"])?;
                if self.eat("(") {
                    self.expect(&[")"])?;
                }
                Ok(value)
            }
            "function" => {
                self.expect(&["(", ")", "{"])?;
                let value = self.body(true)?;
                self.expect(&["}"])?;
                if self.eat("(") {
                    self.expect(&[")"])?;
                }
                Ok(value)
            }
            _ if !word.starts_with(tokens::is_in_name) => Err(unexpected(Some(Token::Word(word)))),
            _ if self.eat("(") => {
                let result = call(&Value::Null, &word, &self.list(")")?);
                self.checked(result)
            }
            _ => self.checked(
                self.variables.get(&word).cloned().map_or_else(|| library::global(&word), Ok),
            ),
        }
    }

    fn list(&mut self, end: &str) -> Result<Vec<Value>, String> {
        let mut items = Vec::new();
        while !self.eat(end) {
            items.push(self.expression()?);
            if !self.eat(",") {
                return self.expect(&[end]).map(|()| items);
            }
        }
        Ok(items)
    }

    fn object(&mut self) -> Outcome {
        let mut keys = Map::new();
        while !self.eat("}") {
            let key = self.name()?;
            self.expect(&[":"])?;
            keys.insert(key, self.expression()?);
            if !self.eat(",") {
                return self.expect(&["}"]).map(|()| keys.into());
            }
        }
        Ok(keys.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn expressions_give_what_javascript_gives() {
        for (source, expected) in [
            ("10 * 1000 + 0x10 - -1 /* c */", json!(10_017)),
            ("process.env.SKETCHD_UNSET || 'a' + 1.5", json!("a1.5")),
            ("parseInt(process.env.SKETCHD_UNSET) || parseInt('81x', 10)", json!(81)),
            ("process.env.SKETCHD_UNSET ? nothing.split(',') : [1, .5,]", json!([1, 0.5])),
            ("'a.b.c'.replace(/\\./g, '_').split('_')[2] === \"c\"", json!(true)),
            ("(function () { var n = 2; return { n: n / 4 }; })()", json!({ "n": 0.5 })),
        ] {
            let keys = evaluate(&format!("// c\nmodule.exports = {{ z: 1\n, a: {source} }};"));
            assert_eq!(keys.unwrap()["a"], expected, "{source}");
        }
    }

    #[test]
    fn variables_cannot_nest_a_value_without_end() {
        let source = format!("var a = 1; {} ({{ a: a }})", "var a = [[[[a]]]];".repeat(20_000));
        assert!(evaluate(&source).unwrap_err().contains("nested too deeply"));
    }

    #[test]
    fn a_short_file_cannot_build_a_huge_text() {
        for call in ["a.replace(/x/g, a)", "a.split('x').join(a)"] {
            let source = format!("var a = '{}'; ({{ b: {call} }})", "x".repeat(80_000));
            assert!(evaluate(&source).unwrap_err().contains("too large"), "{call}");
        }
    }

    #[test]
    fn an_error_names_its_line() {
        for rest in ["a: b }", "a: require('fs') }", "a: 1 b: 2 }", "a: 'x }", &"a:{".repeat(999)] {
            let error = evaluate(&format!("{{\r\n\r\n{rest}")).unwrap_err();
            assert!(error.starts_with("line 3: "), "{error}");
        }
    }
}
