//! Merging sketches, whatever their kinds and parameters.

use super::compressed::Compressed;
use super::kll::Kll;
use super::levels::Policy;
use super::mergeable::Sketch;
use super::spec::Kind;

impl Sketch {
    /// Adds all the values of `other`. An empty sketch takes on the other's spec, unequal
    /// parameters give the coarser of each, and unlike kinds are converted to KLL.
    pub fn merge(&mut self, other: &Self) {
        if other.is_empty() {
            return;
        }
        self.coins.join(other.coins);
        if self.is_empty() {
            (self.kind, self.conversion) = (other.kind, None);
        } else if self.kind != other.kind {
            self.prepare_for(other);
        }
        if let Some(value_error) = other.conversion {
            self.record_conversion(value_error);
        }
        if let Some(theirs) = &other.compressed {
            self.add_compressed(theirs);
        }
        self.pending.append(&other.pending);
        self.flush_if_full();
    }

    /// Changes to a kind that can take in both this sketch and `other`.
    fn prepare_for(&mut self, other: &Self) {
        let kind = common_kind(self, other).unwrap_or_else(|| {
            self.record_conversion(0.0);
            kll_for(self.kind, other.kind)
        });
        if self.kind != kind {
            self.kind = kind;
            if let Some(ours) = self.compressed.take() {
                self.add_compressed(&ours);
            }
        }
    }

    fn add_compressed(&mut self, added: &Compressed) {
        let compressed = self.compressed.get_or_insert_with(|| Compressed::new(self.kind));
        let value_error = compressed.merge(added, &mut self.coins);
        if value_error > 0.0 {
            self.record_conversion(value_error);
        }
    }

    pub(super) fn record_conversion(&mut self, value_error: f64) {
        self.conversion = Some(self.conversion.unwrap_or(0.0).max(value_error));
    }
}

/// The coarser of each parameter, if the two sketches can merge without a conversion.
fn common_kind(ours: &Sketch, theirs: &Sketch) -> Option<Kind> {
    let ((code, our_arguments), (their_code, their_arguments)) =
        (ours.kind.parts(), theirs.kind.parts());
    if code != their_code {
        return None;
    }
    let least = std::array::from_fn(|index| our_arguments[index].min(their_arguments[index]));
    let mut kind = Kind::from_parts(code, least);
    if let Kind::DdSketch { alpha, .. } = &mut kind {
        // Buckets of one width cannot be poured into those of another, but plain values can.
        let (our_alpha, their_alpha) = (our_arguments[0], their_arguments[0]);
        *alpha = match (&ours.compressed, &theirs.compressed) {
            (Some(_), Some(_)) if our_alpha != their_alpha => return None,
            (Some(_), _) => our_alpha,
            (None, Some(_)) => their_alpha,
            (None, None) => our_alpha.max(their_alpha),
        };
    }
    Some(kind)
}

/// The KLL to which two unlike kinds convert. Its bounds rely on a tail that both have protected.
fn kll_for(ours: Kind, theirs: Kind) -> Kind {
    let mut kll = match (ours, theirs) {
        (Kind::Kll(kll), _) | (_, Kind::Kll(kll)) => kll,
        _ => Kll::DEFAULT,
    };
    if let (Kind::Req(req), _) | (_, Kind::Req(req)) = (ours, theirs) {
        kll.tail = kll.tail.min(req.protected() as u16);
    }
    Kind::Kll(kll)
}
