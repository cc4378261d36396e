//! Finds the names in a PromQL expression. Prometheus judges the syntax.

const GROUPINGS: [&str; 6] = ["by", "without", "on", "ignoring", "group_left", "group_right"];
const KEYWORDS: [&str; 5] = ["and", "or", "unless", "offset", "bool"];

#[derive(Default)]
pub struct Names<'a> {
    /// Each metric, with its matchers.
    pub selectors: Vec<&'a str>,
    pub grouping_labels: Vec<&'a str>,
}

impl<'a> Names<'a> {
    pub fn of(expression: &'a str) -> Self {
        let is_in_word = |character: char| character.is_ascii_alphanumeric() || character == '_';
        let (mut names, mut rest) = (Self::default(), expression);
        while let Some(start) = rest.find(is_in_word) {
            let from_word = &rest[start..];
            rest = from_word.trim_start_matches(is_in_word);
            let word = &from_word[..from_word.len() - rest.len()];
            let next = rest.trim_start();
            let is_number = word.starts_with(|first: char| first.is_ascii_digit());
            let is_function = next.starts_with('(') || next.starts_with("by ");
            if GROUPINGS.contains(&word) {
                let list;
                (list, rest) = rest.split_once(')').expect("a list of labels");
                let labels = list.split(|character| !is_in_word(character));
                names.grouping_labels.extend(labels.filter(|label| !label.is_empty()));
            } else if !is_number && !is_function && !KEYWORDS.contains(&word) {
                if next.starts_with('{') {
                    rest = rest.split_once('}').expect("matchers").1;
                }
                names.selectors.push(&from_word[..from_word.len() - rest.len()]);
            }
        }
        names
    }
}

#[test]
fn every_selector_and_grouping_label_is_found() {
    let names = Names::of(
        r#"sum by (pod, le) (rate(a_total{b=~"c|d"}[5m])) > 0.5 unless on (e) f offset 2m or time() - g"#,
    );
    assert_eq!(names.selectors, [r#"a_total{b=~"c|d"}"#, "f", "g"]);
    assert_eq!(names.grouping_labels, ["pod", "le", "e"]);
}
