//! The seeded randomness of the sketches.

/// SplitMix64 (Steele, Lea and Flood 2014). It is written here because a stored seed must give the
/// same flips in every release, and because content has to be stirred into its one word of state.
#[derive(Debug, Clone, Copy)]
pub(super) struct Coins(u64);

impl Coins {
    pub fn new(seed: u64) -> Self {
        let mut coins = Self(0);
        coins.stir(seed);
        coins
    }

    /// Resumes from a stored [`Self::salt`].
    pub fn from_salt(salt: u16) -> Self {
        Self(salt.into())
    }

    /// Enough of the state to keep windows with equal values from flipping alike.
    pub fn salt(self) -> u16 {
        self.0 as u16
    }

    /// Seven bits of the salt, unless it was stored with more and has not been used since.
    pub fn short_salt(self) -> u16 {
        u16::try_from(self.0).unwrap_or(self.salt() & 0x7f)
    }

    /// Makes all later flips depend on `content`.
    pub fn stir(&mut self, content: u64) {
        self.0 = self.next() ^ content;
        self.0 = self.next();
    }

    /// Makes all later flips depend on the state of `other`.
    pub fn join(&mut self, other: Self) {
        self.stir(other.0);
    }

    pub fn flip(&mut self) -> bool {
        self.next() >> 63 == 1
    }

    /// A uniform random number in [0, 1).
    pub fn fraction(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (1u64 << 53) as f64
    }

    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }
}
