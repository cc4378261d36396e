//! The tokens that a session holds.
//!
//! Only a node can join tokens, so calls that overlap leave several. A reply's token covers those
//! that its request sent, and replaces just those.

use crate::{Error, Result};

/// The most that a node joins in one call.
const MAX_JOINED: usize = 1024;
/// Several times the largest that a node makes. `MAX_JOINED` of these fit in one message.
const MAX_TOKEN_BYTES: usize = 16 << 10;

#[derive(Clone, Default)]
pub(crate) struct Tokens {
    /// In the order of their serial numbers.
    held: Vec<(u64, String)>,
    next_serial: u64,
}

/// A request sent every token that was held and has a serial number below this.
#[derive(Clone, Copy)]
pub(crate) struct Sent(u64);

impl Tokens {
    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.held.iter().map(|(_, token)| token.as_str())
    }

    pub fn add(&mut self, token: String) {
        if !token.is_empty() && self.iter().all(|held| held != token) {
            self.held.push((self.next_serial, token));
            self.next_serial += 1;
        }
    }

    /// All tokens, or `None` if they are more than `limit`, which one call can join.
    pub fn send_all(&self, limit: usize) -> Option<(Vec<String>, Sent)> {
        (self.len() <= limit).then(|| self.send_oldest())
    }

    /// As many as a node joins in one call.
    pub fn send_oldest(&self) -> (Vec<String>, Sent) {
        let first_left = self.held.get(MAX_JOINED).map_or(self.next_serial, |(serial, _)| *serial);
        (self.iter().take(MAX_JOINED).map(String::from).collect(), Sent(first_left))
    }

    pub fn replace(&mut self, sent: Sent, reply: String) {
        self.held.retain(|(serial, _)| *serial >= sent.0);
        self.add(reply);
    }
}

/// The tokens of a list from outside. Its length is bounded, since adding each scans those held.
pub(crate) fn split_tokens(list: &str) -> Result<Vec<&str>> {
    let tokens = list.split(',').map(str::trim).filter(|token| !token.is_empty());
    let tokens: Vec<_> = tokens.take(MAX_JOINED + 1).collect();
    if tokens.len() > MAX_JOINED {
        let fix = "the list has more than 1,024 tokens: join them into a session a part at a time";
        return Err(Error::DamagedToken(fix.into()));
    }
    tokens.iter().copied().try_for_each(check_token)?;
    Ok(tokens)
}

/// Checks what can be told without opening a token, so that it is safe in a header or a message.
pub(crate) fn check_token(token: &str) -> Result<()> {
    let is_url_safe =
        token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte));
    if token.is_empty() || token.len() > MAX_TOKEN_BYTES || !is_url_safe {
        return Err(Error::DamagedToken(
            "the session token is damaged: pass it on unchanged, or start a new session".into(),
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_replaces_only_what_its_request_sent() {
        let mut tokens = Tokens::default();
        tokens.add("start".into());
        let (slow, fast) = (tokens.send_oldest().1, tokens.send_oldest().1);
        tokens.replace(fast, "fast".into());
        tokens.replace(slow, "slow".into());
        let (both, sent) = tokens.send_oldest();
        assert_eq!(both, ["fast", "slow"]);
        tokens.add("branch".into());
        tokens.replace(sent, "joined".into());
        assert_eq!(tokens.send_oldest().0, ["branch", "joined"]);
    }

    #[test]
    fn tokens_beyond_one_call_wait_for_the_next() {
        let mut tokens = Tokens::default();
        (0..MAX_JOINED + 2).for_each(|number| tokens.add(number.to_string()));
        let (oldest, sent) = tokens.send_oldest();
        assert_eq!(oldest.len(), MAX_JOINED);
        tokens.replace(sent, "joined".into());
        assert_eq!(tokens.send_oldest().0, ["1024", "1025", "joined"]);
    }
}
