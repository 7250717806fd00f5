//! Graphviz DOT to lists of nodes and edges, by the grammar at <https://graphviz.org/doc/info/lang.html>.

use std::collections::HashMap;

use super::cursor::Cursor;
use super::{Entry, Value};
use crate::read::error::{Fault, Parsed};
use crate::read::limits::MAX_NAME_BYTES;
use crate::read::names::composed;

/// An edge's attributes are copied to each edge of its statement.
const MAX_ATTRIBUTES: usize = 64;

#[derive(Default)]
pub(crate) struct Graph {
    pub is_directed: bool,
    /// It has one edge at most from one node to another.
    pub is_strict: bool,
    /// Each one's id and attributes, in the order of first mention.
    pub nodes: Vec<(Value, Vec<Entry>)>,
    /// Positions in `nodes`, and one in `edge_attributes`.
    pub edges: Vec<([usize; 2], usize)>,
    pub edge_attributes: Vec<Value>,
}

struct Parser<'a> {
    cursor: Cursor<'a>,
    graph: Graph,
    positions: HashMap<String, usize>,
}

pub(crate) fn is_dot(text: &str) -> bool {
    Parser::new(text).header().is_ok()
}

pub(crate) fn parse(text: &str) -> Parsed<Graph> {
    let mut parser = Parser::new(text);
    parser.header()?;
    parser.statements(Vec::new(), 1)?;
    parser.skip_blanks();
    if parser.cursor.rest().is_empty() {
        Ok(parser.graph)
    } else {
        parser.cursor.expected("the end of the file")
    }
}

fn is_of_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '.' || !c.is_ascii() && !c.is_whitespace()
}

/// A later value takes the place of an earlier one. Long texts are for drawing, and are left out.
fn merge(into: &mut Vec<Entry>, attributes: Vec<Entry>) -> Parsed<()> {
    for entry in attributes {
        into.retain(|old| old.key != entry.key);
        if into.len() == MAX_ATTRIBUTES {
            return Err(Fault::new(entry.at, format!("more than {MAX_ATTRIBUTES} attributes")));
        }
        if entry.key.len().max(entry.value.text()?.len()) <= MAX_NAME_BYTES {
            into.push(entry);
        }
    }
    Ok(())
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Self {
        Self { cursor: Cursor::new(text), graph: Graph::default(), positions: HashMap::new() }
    }

    fn skip_blanks(&mut self) {
        loop {
            self.cursor.take_while(char::is_whitespace);
            let rest = self.cursor.rest();
            if rest.starts_with('#') || rest.starts_with("//") {
                self.cursor.take_while(|c| c != '\n');
            } else if let Some(length) =
                rest.strip_prefix("/*").and_then(|comment| comment.find("*/"))
            {
                self.cursor.at += length + "/**/".len();
            } else {
                return;
            }
        }
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.skip_blanks();
        let is_there = self.cursor.rest().starts_with(symbol);
        self.cursor.at += if is_there { symbol.len() } else { 0 };
        is_there
    }

    fn require(&mut self, symbol: &str) -> Parsed<()> {
        if self.eat(symbol) { Ok(()) } else { self.cursor.expected(&format!("'{symbol}'")) }
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        self.skip_blanks();
        let start = self.cursor.at;
        let is_there = self.cursor.take_while(is_of_word).eq_ignore_ascii_case(keyword);
        if !is_there {
            self.cursor.at = start;
        }
        is_there
    }

    fn id(&mut self) -> Parsed<Value> {
        self.skip_blanks();
        self.cursor.admit(0)?;
        let (at, mut text) = (self.cursor.at, String::new());
        if self.cursor.eat('"') {
            self.quoted(at, &mut text)?;
            while self.eat("+") {
                self.require("\"")?;
                self.quoted(at, &mut text)?;
            }
        } else if self.cursor.rest().starts_with('<') {
            text = self.html()?.into();
        } else {
            text.extend(self.cursor.eat('-').then_some('-'));
            match self.cursor.take_while(is_of_word) {
                "" => return self.cursor.expected("a name or a number"),
                word => text.push_str(word),
            }
        }
        Ok(Value::word(at, &text))
    }

    fn quoted(&mut self, at: usize, text: &mut String) -> Parsed<()> {
        loop {
            text.push_str(self.cursor.take_while(|c| c != '"' && c != '\\'));
            if self.cursor.eat('"') {
                return Ok(());
            } else if !self.cursor.eat('\\') {
                return Err(Fault::new(at, "this string is not closed"));
            } else if self.cursor.eat('"') {
                text.push('"');
            } else if !self.cursor.eat('\n') {
                text.push_str(if self.cursor.eat('\\') { r"\\" } else { r"\" });
            }
        }
    }

    fn html(&mut self) -> Parsed<&'a str> {
        let (rest, mut open) = (self.cursor.rest(), 0_usize);
        let closes = |c: char| {
            open = open + usize::from(c == '<') - usize::from(c == '>');
            open == 0
        };
        let last = rest
            .find(closes)
            .ok_or_else(|| Fault::new(self.cursor.at, "this '<' is not closed"))?;
        self.cursor.at += last + 1;
        Ok(&rest[..=last])
    }

    fn header(&mut self) -> Parsed<()> {
        self.graph.is_strict = self.keyword("strict");
        self.graph.is_directed = self.keyword("digraph");
        if !self.graph.is_directed && !self.keyword("graph") {
            return self.cursor.expected("\"graph\" or \"digraph\"");
        }
        self.opening()
    }

    /// A graph's name, if it has one, and its brace.
    fn opening(&mut self) -> Parsed<()> {
        if self.eat("{") { Ok(()) } else { self.id().and_then(|_| self.require("{")) }
    }

    fn attributes(&mut self) -> Parsed<Vec<Entry>> {
        let mut entries = Vec::new();
        while self.eat("[") {
            while !self.eat("]") {
                let key = self.id()?;
                self.require("=")?;
                entries.push(Entry { at: key.at, key: key.string()?, value: self.id()? });
                _ = self.eat(",") || self.eat(";");
            }
        }
        Ok(entries)
    }

    /// Reads up to the closing brace, and returns the nodes that were mentioned.
    fn statements(&mut self, mut edge_defaults: Vec<Entry>, depth: usize) -> Parsed<Vec<usize>> {
        self.cursor.admit(depth)?;
        let mut mentioned = Vec::new();
        while !self.eat("}") {
            if self.keyword("edge") {
                merge(&mut edge_defaults, self.attributes()?)?;
            } else if self.keyword("node") || self.keyword("graph") {
                self.attributes()?;
            } else if !self.skip_setting()? {
                mentioned.extend(self.nodes_and_edges(&edge_defaults, depth)?);
            }
            self.eat(";");
        }
        mentioned.sort_unstable();
        mentioned.dedup();
        Ok(mentioned)
    }

    /// Passes over a statement such as `rankdir = LR`, if that is next.
    fn skip_setting(&mut self) -> Parsed<bool> {
        let start = self.cursor.at;
        if self.id().is_ok() && self.eat("=") {
            return self.id().map(|_| true);
        }
        self.cursor.at = start;
        Ok(false)
    }

    fn nodes_and_edges(&mut self, defaults: &[Entry], depth: usize) -> Parsed<Vec<usize>> {
        let at = self.cursor.at;
        let mut groups = vec![self.group(defaults, depth)?];
        while self.eat("--") || self.eat("->") {
            groups.push(self.group(defaults, depth)?);
        }
        let given = self.attributes()?;
        if let [nodes] = &groups[..] {
            if let [node] = nodes[..] {
                merge(&mut self.graph.nodes[node].1, given)?;
            }
            return Ok(groups.concat());
        }
        let mut attributes = defaults.to_vec();
        merge(&mut attributes, given)?;
        attributes.iter().try_for_each(|_| self.cursor.admit(depth))?;
        for pair in groups.windows(2) {
            for ends in pair[0].iter().flat_map(|&a| pair[1].iter().map(move |&b| [a, b])) {
                self.cursor.admit(depth)?;
                self.graph.edges.push((ends, self.graph.edge_attributes.len()));
            }
        }
        self.graph.edge_attributes.push(Value::table(at, attributes));
        Ok(groups.concat())
    }

    /// One node, or all those of a subgraph.
    fn group(&mut self, defaults: &[Entry], depth: usize) -> Parsed<Vec<usize>> {
        let is_subgraph =
            if self.keyword("subgraph") { self.opening().map(|()| true)? } else { self.eat("{") };
        if is_subgraph {
            defaults.iter().try_for_each(|_| self.cursor.admit(depth))?;
            return self.statements(defaults.to_vec(), depth + 1);
        }
        let id = self.id()?;
        // A port says where on the node's shape an edge is drawn.
        while self.eat(":") {
            self.id()?;
        }
        let position = *self
            .positions
            .entry(composed(id.text()?).into_owned())
            .or_insert(self.graph.nodes.len());
        if position == self.graph.nodes.len() {
            self.graph.nodes.push((id, Vec::new()));
        }
        Ok(vec![position])
    }
}
