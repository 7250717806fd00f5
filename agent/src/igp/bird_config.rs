//! Reads and writes just enough of BIRD's configuration language.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};

/// BIRD's own limit.
const MOST_NESTED_INCLUDES: usize = 8;

/// An interface name as a BIRD pattern. BIRD's strings have no escapes, so what would end the
/// string or widen the pattern is matched by `?`.
pub fn pattern(name: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    let safe: String =
        name.bytes().map(|byte| if plain(byte) { byte.into() } else { '?' }).collect();
    format!("\"{safe}\"")
}

/// A path as a BIRD string.
pub(super) fn string(path: &Path) -> Result<String> {
    let text = path.to_str().filter(|text| !text.contains(['"', '\n']));
    Ok(format!("\"{}\"", text.with_context(|| format!("BIRD cannot name {}", path.display()))?))
}

/// A configuration with its included files written out.
pub(super) struct Flattened {
    pub text: Vec<u8>,
    pub last_edited: SystemTime,
}

impl Flattened {
    /// `kept` stays an include.
    pub(super) fn read(path: &Path, kept: Option<&Path>) -> Result<Self> {
        let mut flattened = Self { text: Vec::new(), last_edited: SystemTime::UNIX_EPOCH };
        flattened.add(path, kept.map(Path::canonicalize).transpose()?.as_deref(), 0)?;
        Ok(flattened)
    }

    fn add(&mut self, path: &Path, kept: Option<&Path>, depth: usize) -> Result<()> {
        ensure!(depth <= MOST_NESTED_INCLUDES, "{} is included too deeply", path.display());
        if let Some(kept) = kept.filter(|kept| path.canonicalize().is_ok_and(|it| it == *kept)) {
            self.text.extend(format!("\ninclude {};\n", string(kept)?).bytes());
            return Ok(());
        }
        let text =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        self.last_edited = self.last_edited.max(path.metadata()?.modified()?);
        let mut tokens = tokens(&text).peekable();
        let mut copied = 0;
        while let Some((start, word)) = tokens.next() {
            let is_string =
                |(_, name): &(usize, &[u8])| word == b"include" && name.starts_with(b"\"");
            let Some(((_, name), (end, _))) =
                tokens.next_if(is_string).and_then(|name| Some((name, tokens.next()?)))
            else {
                continue;
            };
            self.text.extend(&text[copied..start]);
            copied = end + 1;
            let name = String::from_utf8_lossy(name);
            let folder = path.parent().unwrap_or(path).to_string_lossy();
            let pattern = Path::new(&glob::Pattern::escape(&folder)).join(name.trim_matches('"'));
            let options =
                glob::MatchOptions { require_literal_leading_dot: true, ..Default::default() };
            for file in glob::glob_with(&pattern.to_string_lossy(), options)? {
                self.add(&file?, kept, depth + 1)?;
            }
        }
        self.text.extend(text[copied..].iter().chain(b"\n"));
        Ok(())
    }
}

/// Ends each protocol's block by saying whether it is disabled now, so that it stays as it is.
pub(super) fn with_states(text: &[u8], states: &[(String, bool)]) -> Vec<u8> {
    let mut result = Vec::new();
    let mut copied = 0;
    for (name, end) in protocols(text) {
        if let Some((_, is_disabled)) = states.iter().find(|(known, _)| *known == name) {
            result.extend(&text[copied..end]);
            let answer = if *is_disabled { "yes" } else { "no" };
            result.extend(format!(" disabled {answer}; ").bytes());
            copied = end;
        }
    }
    result.extend(&text[copied..]);
    result
}

/// Takes these interfaces out of OSPF, by starting each of its lists of patterns with their denial.
pub(super) fn without_ospf_on(text: &[u8], interfaces: &[String]) -> Vec<u8> {
    let denials: String = interfaces.iter().map(|name| format!(" -{},", pattern(name))).collect();
    let mut result = Vec::new();
    let mut copied = 0;
    let mut depth = 0_usize;
    let mut is_in_ospf = false;
    let mut before = &b""[..];
    for (at, token) in tokens(text) {
        match token {
            b"{" => depth += 1,
            b"}" => depth = depth.saturating_sub(1),
            _ if depth == 0 && matches!(before, b"protocol" | b"template") => {
                is_in_ospf = token == b"ospf";
            }
            b"function" | b"filter" if depth == 0 => is_in_ospf = false,
            b"interface" if is_in_ospf && depth == 2 => {
                result.extend(text[copied..at + token.len()].iter().chain(denials.as_bytes()));
                copied = at + token.len();
            }
            _ => {}
        }
        before = token;
    }
    result.extend(&text[copied..]);
    result
}

/// Whether some protocol may be configured not to start.
pub(super) fn mentions_disabled(text: &[u8]) -> bool {
    tokens(text).any(|(_, token)| token == b"disabled")
}

/// Each protocol's name, and where its closing brace is.
pub(super) fn protocols(text: &[u8]) -> Vec<(String, usize)> {
    let mut found = Vec::<(String, usize)>::new();
    let mut unnamed = BTreeMap::<String, u32>::new();
    let mut heading = Vec::new();
    let mut depth = 0_usize;
    for (at, token) in tokens(text) {
        match (token, depth) {
            (b"{", _) => depth += 1,
            (b"}", 2..) => depth -= 1,
            (b"}" | b";", 0) => heading.clear(),
            (_, 0) => heading.push(String::from_utf8_lossy(token).trim_matches('\'').to_owned()),
            (b"}", 1) => {
                depth = 0;
                let heading = std::mem::take(&mut heading);
                let [keyword, kind, rest @ ..] = &heading[..] else { continue };
                if keyword == "protocol" {
                    let mut words = rest.iter().take_while(|word| *word != "from");
                    let given = words.find(|word| !["v2", "v3", "ng"].contains(&&***word)).cloned();
                    // BIRD numbers each kind from 1, and passes over the names that are taken.
                    let count = unnamed.entry(kind.clone()).or_default();
                    let mut numbered = std::iter::repeat_with(|| {
                        *count += 1;
                        format!("{kind}{count}")
                    });
                    let free =
                        || numbered.find(|name| found.iter().all(|(taken, _)| taken != name));
                    found.extend(given.or_else(free).map(|name| (name, at)));
                }
            }
            _ => {}
        }
    }
    found
}

/// Words, strings and punctuation, each with its place. Comments are left out.
fn tokens(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let is_in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let start = at;
            let rest = text.get(at..).filter(|rest| !rest.is_empty())?;
            let through = |end: &[u8], from: usize| {
                let found = rest[from..].windows(end.len()).position(|window| window == end);
                found.map_or(rest.len(), |position| from + position + end.len())
            };
            let (length, is_token) = match rest {
                [b'#', ..] => (through(b"\n", 1), false),
                [b'/', b'*', ..] => (through(b"*/", 2), false),
                [quote @ (b'"' | b'\''), ..] => (through(&[*quote], 1), true),
                _ => (
                    rest.iter().take_while(is_in_word).count().max(1),
                    !rest[0].is_ascii_whitespace(),
                ),
            };
            at += length;
            if is_token {
                return Some((start, &rest[..length]));
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_protocol_keeps_its_state_whatever_the_comments_and_strings_say() {
        let text = "# protocol ospf {\nfilter f { accept; }\nprotocol ospf v2 ospf1 { description \"}\"; }\n\
            template bgp t { } protocol bgp 'a.b' from t { /* } */ }\nprotocol ospf v3 { area 0 { }; };";
        let states =
            [("ospf1", false), ("a.b", true), ("ospf2", true)].map(|(name, is)| (name.into(), is));
        let wanted = text
            .replace("\"}\"; }", "\"}\";  disabled no; }")
            .replace("*/ }", "*/  disabled yes; }")
            .replace("}; };", "};  disabled yes; };");
        assert_eq!(String::from_utf8(with_states(text.as_bytes(), &states)).unwrap(), wanted);
    }

    #[test]
    fn an_interface_is_denied_in_each_ospf_area_and_nowhere_else() {
        let text = "template ospf t { area 0 { interface@ \"e*\" { bfd; }; # interface\n }; }\n\
            protocol bfd { interface \"*\" { }; }\n\
            protocol ospf v3 { area 1 { interface@ \"a\", \"b\"; interface@ 10.0.0.0/8; }; }";
        let denied = without_ospf_on(text.replace('@', "").as_bytes(), &["e1".into()]);
        assert_eq!(String::from_utf8(denied).unwrap(), text.replace('@', " -\"e1\","));
    }

    #[test]
    fn includes_are_written_out_except_for_ours() {
        let folder = tempfile::tempdir().unwrap();
        let write =
            |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        write(
            "bird.conf",
            "a;\n include \"*.part\" ;\n# include \"none\";\ninclude \"silent.conf\";z;",
        );
        [("1.part", "b;"), ("2.part", "c;"), ("silent.conf", "ours")]
            .iter()
            .for_each(|(name, text)| write(name, text));
        let (main, ours) = (folder.path().join("bird.conf"), folder.path().join("silent.conf"));
        let text = Flattened::read(&main, Some(&ours)).unwrap().text;
        let words: Vec<_> = tokens(&text).map(|(_, word)| String::from_utf8_lossy(word)).collect();
        assert_eq!(
            words.concat(),
            format!("a;b;c;include{};z;", string(&ours.canonicalize().unwrap()).unwrap())
        );

        write("1.part", "include \"bird.conf\";");
        assert!(
            Flattened::read(&main, Some(&ours))
                .is_err_and(|error| error.to_string().contains("too deeply"))
        );
    }
}
