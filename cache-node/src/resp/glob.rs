//! Redis's patterns. They match bytes, and none is invalid, unlike those of the glob libraries.

/// Takes at most the product of the two lengths in steps.
pub(super) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Only the last star need ever take more: the pattern after it, and the text that it has left.
    let mut star: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, star) = (rest, Some((rest, text)));
            continue;
        }
        let Some((&byte, later)) = text.split_first() else { return pattern.is_empty() };
        if let Some(rest) = match_byte(pattern, byte) {
            (pattern, text) = (rest, later);
        } else if let Some((rest, [_, left @ ..])) = star {
            (pattern, text, star) = (rest, left, Some((rest, left)));
        } else {
            return false;
        }
    }
}

/// The rest of the pattern, if its first item matches `byte`.
fn match_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (is_match, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_member, rest) = match_class(class, byte);
            (!is_member, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    is_match.then_some(rest)
}

/// A class that is left open ends with the pattern.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_member = false;
    loop {
        let (one, other, rest) = match class {
            [] => return (is_member, class),
            [b']', rest @ ..] => return (is_member, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [one, b'-', other, rest @ ..] => (one, other, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_member |= (one.min(other)..=one.max(other)).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        let pattern = "a*".repeat(100) + "b";
        assert!(!matches(pattern.as_bytes(), &[b'a'; 2000]));
        assert!(matches(pattern.as_bytes(), ("a".repeat(2000) + "b").as_bytes()));
    }
}
