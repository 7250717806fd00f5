//! JSON to a tree. `serde_json` keeps no positions, and refuses the `NaN` that Python writes.

use super::cursor::Cursor;
use super::{Entry, Kind, Value};
use crate::read::error::{Fault, Parsed};

pub(crate) fn parse(text: &str) -> Parsed<Value> {
    let mut cursor = Cursor::new(text);
    let root = value(&mut cursor, 0)?;
    cursor.take_while(char::is_whitespace);
    if cursor.rest().is_empty() { Ok(root) } else { cursor.expected("the end of the file") }
}

/// The objects that start a line. The lines between them are passed over.
pub(crate) fn objects_in_log(text: &str) -> Parsed<Vec<Value>> {
    let (mut cursor, mut objects) = (Cursor::new(text), Vec::new());
    loop {
        cursor.take_while(char::is_whitespace);
        match cursor.rest().chars().next() {
            None => return Ok(objects),
            Some('{') => objects.push(value(&mut cursor, 0)?),
            Some(_) => _ = cursor.take_while(|c| c != '\n'),
        }
    }
}

fn value(cursor: &mut Cursor, depth: usize) -> Parsed<Value> {
    cursor.take_while(char::is_whitespace);
    cursor.admit(depth)?;
    let at = cursor.at;
    let kind = if cursor.eat('{') {
        Kind::Table(items(cursor, '}', |cursor| entry(cursor, depth + 1))?)
    } else if cursor.eat('[') {
        Kind::List(items(cursor, ']', |cursor| value(cursor, depth + 1))?)
    } else if cursor.rest().starts_with('"') {
        Kind::Text(string(cursor)?)
    } else {
        match cursor.take_while(|c| c.is_ascii_alphanumeric() || "+-.".contains(c)) {
            "" => return cursor.expected("a value"),
            "true" => Kind::Bool(true),
            "false" => Kind::Bool(false),
            "null" | "NaN" => Kind::Null,
            word => Kind::number(word).ok_or_else(|| Fault::new(at, "not a JSON value"))?,
        }
    };
    Ok(Value { at, kind })
}

fn items<T>(
    cursor: &mut Cursor,
    close: char,
    item: impl Fn(&mut Cursor) -> Parsed<T>,
) -> Parsed<Vec<T>> {
    let mut items = Vec::new();
    loop {
        cursor.take_while(char::is_whitespace);
        if cursor.eat(close) {
            return Ok(items);
        }
        items.push(item(cursor)?);
        cursor.take_while(char::is_whitespace);
        if !cursor.eat(',') && !cursor.rest().starts_with(close) {
            return cursor.expected(&format!("',' or {close:?}"));
        }
    }
}

fn entry(cursor: &mut Cursor, depth: usize) -> Parsed<Entry> {
    let at = cursor.at;
    let key = string(cursor)?;
    cursor.take_while(char::is_whitespace);
    if !cursor.eat(':') {
        return cursor.expected("':'");
    }
    Ok(Entry { at, key, value: value(cursor, depth)? })
}

fn string(cursor: &mut Cursor) -> Parsed<String> {
    if !cursor.rest().starts_with('"') {
        return cursor.expected("a key in double quotes");
    }
    let mut stream = serde_json::Deserializer::from_str(cursor.rest()).into_iter();
    let Some(Ok(text)) = stream.next() else {
        return Err(Fault::new(cursor.at, "this string is not closed, or has a bad escape"));
    };
    cursor.at += stream.byte_offset();
    Ok(text)
}
