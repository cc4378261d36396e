//! The documentation, so that tests run what it shows and not a copy of that.

use std::{fs, path::Path};

/// The top folder of the repository.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this crate is in e2e/")
}

/// One Markdown file.
pub struct Page {
    path: String,
    pub text: String,
}

impl Page {
    /// `path` is from the top of the repository.
    pub fn open(path: &str) -> Self {
        let text = fs::read_to_string(checkout().join(path));
        Self { path: path.into(), text: text.unwrap_or_else(|error| panic!("{path}: {error}")) }
    }

    /// Fills in a placeholder or moves a port, which the page must have.
    #[track_caller]
    pub fn with(self, written: &str, meant: impl ToString) -> Self {
        assert!(self.text.contains(written), "{} has no {written:?}", self.path);
        Self { text: self.text.replace(written, &meant.to_string()), ..self }
    }

    /// Each fenced block in this language, and all that follows it.
    fn blocks(&self, language: &str) -> Vec<(&str, &str)> {
        let fence = format!("```{language}\n");
        let block = |(at, _)| self.text[at + fence.len()..].split_once("```\n");
        self.text.match_indices(&fence).filter_map(block).collect()
    }

    /// The blocks in this language that have these words, of which there must be one at least.
    #[track_caller]
    pub fn samples(&self, language: &str, words: &str) -> Vec<&str> {
        let blocks = self.blocks(language).into_iter().map(|(code, _)| code);
        let samples: Vec<_> = blocks.filter(|code| code.contains(words)).collect();
        assert!(!samples.is_empty(), "{} has no {language} block with {words:?}", self.path);
        samples
    }

    /// The first of [`Self::samples`].
    #[track_caller]
    pub fn sample(&self, language: &str, words: &str) -> &str {
        self.samples(language, words)[0]
    }

    /// The blocks that are followed by what they print, each with that output.
    #[track_caller]
    pub fn programs(&self, language: &str) -> Vec<(&str, &str)> {
        let programs: Vec<_> = (self.blocks(language).into_iter())
            .filter_map(|(code, rest)| {
                let output = rest.strip_prefix("\nIt prints:\n\n```text\n")?;
                Some((code, output.split_once("```")?.0))
            })
            .collect();
        assert!(!programs.is_empty(), "{} shows no {language} program", self.path);
        programs
    }

    /// The commands of the `console` blocks, each with what it prints.
    #[track_caller]
    pub fn transcript(&self) -> Vec<(&str, &str)> {
        let steps = self.samples("console", "$ ").into_iter().flat_map(|it| it.split("$ "));
        steps.filter_map(|step| step.split_once('\n')).collect()
    }
}
