//! The text that names an algorithm and sets its parameters: `name` or `name(key=value,…)`.

/// The values of an algorithm's parameters, in order, padded with zeros.
pub type Arguments = [f64; 2];

/// A parameter's name, default and range. It takes only whole numbers if its default is one.
#[derive(Debug)]
pub struct Parameter {
    pub name: &'static str,
    pub default: f64,
    low: f64,
    high: f64,
}

impl Parameter {
    pub const fn new(name: &'static str, default: f64, low: f64, high: f64) -> Self {
        Self { name, default, low, high }
    }

    fn is_whole(&self) -> bool {
        self.default.fract() == 0.0
    }

    pub fn allows(&self, value: f64) -> bool {
        (self.low..=self.high).contains(&value) && (!self.is_whole() || value.fract() == 0.0)
    }

    fn parse(&self, owner: &str, text: &str) -> Result<f64, String> {
        text.parse().ok().filter(|&number| self.allows(number)).ok_or_else(|| {
            let Self { name, low, high, .. } = self;
            let what = if self.is_whole() { "a whole number" } else { "a number" };
            format!("{owner}'s {name} must be {what} from {low} to {high}, not {text:?}")
        })
    }
}

/// The name that `text` starts with, in lower case.
pub fn parse_name(text: &str) -> String {
    text.split('(').next().unwrap_or(text).trim().to_ascii_lowercase()
}

/// The value that `text` gives each of `parameters`, or else its default.
pub fn parse_arguments(text: &str, parameters: &[Parameter]) -> Result<Arguments, String> {
    let owner = parse_name(text);
    let settings = text.trim().split_once('(').map_or(Some(""), |(_, rest)| rest.strip_suffix(')'));
    let settings = settings.ok_or_else(|| format!("{text:?} must end with `)`"))?;
    let (mut arguments, mut is_given) = (defaults(parameters), [false; 2]);
    for setting in settings.split(',').filter(|setting| !setting.trim().is_empty()) {
        let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
        let name = name.trim();
        let Some(index) = parameters.iter().position(|known| known.name.eq_ignore_ascii_case(name))
        else {
            let example = spell_out(&owner, parameters, defaults(parameters));
            return Err(format!("{owner} has no parameter {name:?}; write it like {example}"));
        };
        arguments[index] = parameters[index].parse(&owner, value.trim())?;
        if is_given[index] {
            return Err(format!("{text:?} sets {name} twice"));
        }
        is_given[index] = true;
    }
    Ok(arguments)
}

pub fn defaults(parameters: &[Parameter]) -> Arguments {
    std::array::from_fn(|index| parameters.get(index).map_or(0.0, |known| known.default))
}

/// The text that parses to `arguments`: the bare name if they are all defaults.
pub fn describe(name: &str, parameters: &[Parameter], arguments: Arguments) -> String {
    if arguments == defaults(parameters) {
        name.to_owned()
    } else {
        spell_out(name, parameters, arguments)
    }
}

fn spell_out(name: &str, parameters: &[Parameter], arguments: Arguments) -> String {
    let settings = parameters.iter().zip(arguments);
    let settings: Vec<_> =
        settings.map(|(known, value)| format!("{}={value}", known.name)).collect();
    format!("{name}({})", settings.join(","))
}
