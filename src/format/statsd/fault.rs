//! Why a line, or one value of it, is bad.

/// Declares each fault with the message that users see beside the line.
macro_rules! faults {
    ($($fault:ident: $message:literal,)+) => {
        /// A fault of grammar.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Fault {
            $($fault,)+
        }

        impl Fault {
            /// What is wrong, and what was expected.
            pub const fn message(self) -> &'static str {
                match self {
                    $(Self::$fault => $message,)+
                }
            }
        }
    };
}

faults! {
    NoValue: "no value: expected NAME:VALUE|TYPE",
    NoType: "no type: expected NAME:VALUE|TYPE",
    UnknownType: "unknown type: expected c, g, s, ms, h or d",
    NotANumber: "the value is not a number",
    ValueOutOfRange: "the value is infinite or larger than 1e100",
    NegativeTiming: "a timing (ms) cannot be negative: send it as h or d",
    BadRate: "the sample rate is not a number between 1e-12 and 1e9",
    BadTimestamp: "the timestamp is not a whole number of epoch seconds",
    UnknownField: "unknown field after the type: expected @RATE, #TAGS or T<seconds>",
    EmptyName: "the name is empty, or sanitising leaves nothing of it",
    NameTooLong: "the name and tags are longer than 8192 bytes",
    TooManyTags: "more than 128 tags",
    LineTooLong: "the line is longer than 65536 bytes",
    BadEvent: "malformed event: expected _e{TITLE_BYTES,TEXT_BYTES}:TITLE|TEXT",
    BadServiceCheck: "malformed service check: expected _sc|NAME|STATUS, with a status from 0 to 3",
}
