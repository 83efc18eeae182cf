//! What to say about a key or a word that is not known.

/// Words for a key that spelling does not lead to.
const SYNONYMS: [(&str, &str); 7] = [
    ("cpu", "cpus"),
    ("core", "cpus"),
    ("cores", "cpus"),
    ("affinity", "cpus"),
    ("rate", "period"),
    ("frequency", "period"),
    ("comm", "name"),
];
/// A shorter word is taken for the start of no other.
const SHORTEST_ABBREVIATION: usize = 3;

/// Keys that are right, but not in this table.
#[derive(Clone, Copy, Debug)]
pub struct Elsewhere<'a> {
    /// The keys.
    pub keys: &'a [&'a str],
    /// Where they belong, as in "in `[daemon]`".
    pub place: &'a str,
}

/// The word of `known` that `word` plainly stands for.
fn meant<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let synonym = SYNONYMS.iter().find(|(other, _)| *other == word).map(|(_, key)| *key);
    let plain = synonym.or(word.strip_prefix("gpu_"));
    known.iter().copied().find(|key| *key == word || Some(*key) == plain)
}

fn abbreviated<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word = word.strip_prefix("gpu_").unwrap_or(word);
    if word.len() < SHORTEST_ABBREVIATION {
        return None;
    }
    known.iter().copied().filter(|key| key.starts_with(word)).min_by_key(|key| key.len())
}

fn misspelt<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let likeness = |other: &&str| strsim::normalized_damerau_levenshtein(word, other);
    let nearest = known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    nearest.filter(|near| likeness(near) >= 0.5)
}

/// Names the word that was meant, or where it belongs, or else all of `known`.
pub(crate) fn suggestion(word: &str, known: &[&str], elsewhere: &[Elsewhere<'_>]) -> String {
    let word = word.to_lowercase();
    let meant = meant(&word, known);
    let home = elsewhere.iter().find(|other| other.keys.contains(&word.as_str()));
    if let (None, Some(home)) = (meant, home) {
        return format!("it belongs {}", home.place);
    }
    match meant.or_else(|| abbreviated(&word, known)).or_else(|| misspelt(&word, known)) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("expected one of `{}`", known.join("`, `")),
    }
}
