//! Other people's text, made safe for a terminal or a log.

use std::fmt::{self, Write};

/// Prints its text on one line, with control characters escaped.
#[derive(Clone, Copy, Debug)]
pub struct Plain<'a>(pub &'a str);

impl fmt::Display for Plain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            let moves_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || moves_text { c.escape_default().fmt(f) } else { f.write_char(c) }
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_become_text() {
        let shown = super::Plain("é\"\n\x1b[2J\u{9b}\u{202e}").to_string();
        assert_eq!(shown, r#"é"\n\u{1b}[2J\u{9b}\u{202e}"#);
    }
}
