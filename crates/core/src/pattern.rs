//! Patterns for the names of threads. The interposer applies them too, so they need no crate.

/// Linux keeps this many bytes of a thread's name.
pub const LONGEST_THREAD_NAME: usize = 15;

/// A name, in which `*` stands for any bytes, `?` for one, and `[a-c]` for one of those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreadPattern(pub [u8; ThreadPattern::LONGEST]);

/// One element of a pattern.
enum Element<'a> {
    AnyRun,
    AnyByte,
    /// What stands between the brackets.
    Class(&'a [u8]),
    Byte(u8),
}

impl<'a> Element<'a> {
    /// The first element, and the rest of the pattern.
    fn split(pattern: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (first, rest) = pattern.split_first()?;
        Some(match (first, rest.iter().position(|byte| *byte == b']')) {
            (b'*', _) => (Self::AnyRun, rest),
            (b'?', _) => (Self::AnyByte, rest),
            (b'[', Some(end @ 1..)) => (Self::Class(&rest[..end]), &rest[end + 1..]),
            _ => (Self::Byte(*first), rest),
        })
    }

    fn fits(&self, byte: u8) -> bool {
        match *self {
            Self::AnyRun | Self::AnyByte => true,
            Self::Class([b'!' | b'^', class @ ..]) => !is_in_class(byte, class),
            Self::Class(class) => is_in_class(byte, class),
            Self::Byte(wanted) => byte == wanted,
        }
    }
}

fn is_in_class(byte: u8, class: &[u8]) -> bool {
    match class {
        [] => false,
        [first, b'-', last, rest @ ..] => {
            (*first..=*last).contains(&byte) || is_in_class(byte, rest)
        }
        [one, rest @ ..] => byte == *one || is_in_class(byte, rest),
    }
}

fn elements(mut pattern: &[u8]) -> impl Iterator<Item = Element<'_>> {
    std::iter::from_fn(move || {
        let (element, rest) = Element::split(pattern)?;
        pattern = rest;
        Some(element)
    })
}

/// Whether all of `name`, which is no longer than Linux allows, fits.
fn fits_whole(pattern: &[u8], name: &[u8]) -> bool {
    // Bit n says that the elements so far can cover the first n bytes.
    let mut covered: u32 = 1;
    for element in elements(pattern) {
        covered = match element {
            Element::AnyRun => covered | covered.wrapping_neg(),
            _ => {
                let fitting = (0..).zip(name).filter(|(_, byte)| element.fits(**byte));
                (covered & fitting.map(|(at, _)| 1 << at).sum::<u32>()) << 1
            }
        };
    }
    covered & (1 << name.len()) != 0
}

impl ThreadPattern {
    /// The most bytes in a pattern.
    pub const LONGEST: usize = 64;

    /// `None` if the text is too long, or holds a zero.
    pub fn new(text: &str) -> Option<Self> {
        let mut bytes = [0; Self::LONGEST];
        bytes.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        (!text.contains('\0')).then_some(Self(bytes))
    }

    /// The pattern as it was written.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|byte| *byte == 0).next().unwrap_or_default()
    }

    /// What Linux keeps of any name that fits, if the pattern spells all of that out.
    fn kept_name(&self) -> Option<&[u8]> {
        let kept = self.as_bytes().get(..LONGEST_THREAD_NAME)?;
        (!kept.iter().any(|byte| b"*?".contains(byte))).then_some(kept)
    }

    /// Whether a thread of this name fits. A name that Linux has cut short fits the whole one.
    pub fn fits(&self, name: &[u8]) -> bool {
        let name = &name[..name.len().min(LONGEST_THREAD_NAME)];
        let pattern = self.as_bytes();
        pattern == name || self.kept_name() == Some(name) || fits_whole(pattern, name)
    }

    /// Whether it needs more of a name than Linux keeps.
    pub fn is_too_long_to_fit(&self) -> bool {
        let needed = elements(self.as_bytes()).filter(|it| !matches!(it, Element::AnyRun)).count();
        needed > LONGEST_THREAD_NAME && self.kept_name().is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_fits_whole_names() {
        for (pattern, name, fits) in [
            ("obstacle", "obstacle", true),
            ("obstacle", "obstacle2", false),
            ("obstacle*", "obstacle", true),
            ("obstacle*", "obstacles-2", true),
            ("*-?", "pool-1", true),
            ("*-?", "pool-12", false),
            ("a*b*c", "acbc", true),
            ("a*b*c", "acb", false),
            ("*", "", true),
            ("x*", "", false),
            ("pool[0-37]", "pool2", true),
            ("pool[0-37]", "pool7", true),
            ("pool[!0-37]", "pool7", false),
            ("pool[0-37]", "pool5", false),
            ("[net 0]", "[net 0]", true),
            ("obstacle_detector", "obstacle_detect", true),
            ("obstacle_detector*", "obstacle_detect", true),
            ("obstacle_detector", "obstacle_detec", false),
            ("*_detector", "obstacle_detect", false),
        ] {
            let found = ThreadPattern::new(pattern).unwrap().fits(name.as_bytes());
            assert_eq!(found, fits, "{pattern} on {name}");
        }
    }
}
