//! Prints figures as the rows of Markdown tables, as they come, or at the end as JSON.

use std::io::{Write, stdout};

use serde_json::{Map, Value, json};

/// Figures in words, and the same by name.
#[derive(Clone, Default)]
pub(crate) struct Cell {
    pub text: String,
    pub figures: Map<String, Value>,
}

/// Like `format!`. Each named argument is a figure.
macro_rules! cell {
    ($text:literal $(, $name:ident = $value:expr)* $(,)?) => {{
        let ($($name,)*) = ($($value,)*);
        $crate::sheet::Cell {
            text: format!($text $(, $name = $name)*),
            figures: [$((stringify!($name).into(), serde_json::json!($name))),*].into_iter().collect(),
        }
    }};
}
pub(crate) use cell;

impl Cell {
    /// Says whose figures they are.
    pub(crate) fn of(self, whom: &str) -> Self {
        Self { text: format!("{whom}: {}", self.text), ..self }
    }

    pub(crate) fn and(mut self, more: Self) -> Self {
        self.figures.extend(more.figures);
        Self { text: format!("{} ({})", self.text, more.text), ..self }
    }

    fn to_json(&self) -> Value {
        let mut fields = self.figures.clone();
        fields.insert("text".into(), json!(self.text));
        if self.text.is_empty() { Value::Null } else { fields.into() }
    }

    fn has_all_recovered(&self) -> bool {
        self.figures.get("never_recovered").is_none_or(|count| count == 0)
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self { text: text.into(), figures: Map::new() }
    }
}

pub(crate) struct Sheet {
    is_json: bool,
    section: String,
    rows: Vec<Value>,
}

impl Sheet {
    pub(crate) fn new(is_json: bool) -> Self {
        Self { is_json, section: String::new(), rows: Vec::new() }
    }

    pub(crate) fn section(&mut self, title: &str) {
        self.start(title, ["Measure", "Sidestep", "Peer", "Target"]);
    }

    pub(crate) fn start(&mut self, title: &str, headings: [&str; 4]) {
        self.section = title.into();
        if !self.is_json {
            _ = writeln!(stdout(), "\n## {title}\n");
        }
        self.print(headings);
        self.print(["---"; 4]);
    }

    fn print(&self, cells: [&str; 4]) {
        if !self.is_json {
            _ = writeln!(stdout(), "| {} |", cells.join(" | "));
        }
    }

    pub(crate) fn figure(&mut self, measure: &str, ours: Cell, peer: impl Into<Cell>) {
        self.add(measure, [ours, peer.into()], "", json!({}));
    }

    /// A trial that never recovered, ours or the peer's, meets no target.
    pub(crate) fn target(
        &mut self,
        measure: &str,
        ours: Cell,
        peer: impl Into<Cell>,
        target: &str,
        is_met: bool,
    ) {
        let cells = [ours, peer.into()];
        let is_met = is_met && cells.iter().all(Cell::has_all_recovered);
        let verdict = format!("{target}: {}", if is_met { "met" } else { "MISSED" });
        self.add(measure, cells, &verdict, json!({"target": target, "met": is_met}));
    }

    pub(crate) fn beside_paper(
        &mut self,
        measure: &str,
        ours: Cell,
        published: &str,
        differs: &str,
    ) {
        self.add(measure, [ours, published.into()], differs, json!({"differs": differs}));
    }

    fn add(&mut self, measure: &str, [ours, peer]: [Cell; 2], last: &str, mut row: Value) {
        self.print([measure, &ours.text, &peer.text, last]);
        row["section"] = json!(self.section);
        row["measure"] = json!(measure);
        row["sidestep"] = ours.to_json();
        row["peer"] = peer.to_json();
        self.rows.push(row);
    }

    /// Returns whether every target is met.
    pub(crate) fn finish(self) -> bool {
        if self.is_json {
            _ = writeln!(stdout(), "{:#}", json!({"rows": self.rows}));
        }
        self.rows.iter().all(|row| row["met"] != false)
    }
}

/// The upper of the middle two, for an even count. Infinite with no values.
pub(crate) fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied().unwrap_or(f64::INFINITY)
}

pub(crate) fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub(crate) fn worst(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

/// Of times in milliseconds. That of a trial that never recovered is infinite.
pub(crate) fn spread(times: &[f64]) -> Cell {
    let finite: Vec<_> = times.iter().copied().filter(|time| time.is_finite()).collect();
    let spread = cell!(
        "{median_ms:.2} ms median, {worst_ms:.2} ms worst, of {trials}",
        median_ms = median(&finite),
        worst_ms = worst(&finite),
        trials = finite.len(),
    );
    match times.len() - finite.len() {
        0 => spread,
        count => {
            spread.and(cell!("{never_recovered} more never recovered", never_recovered = count))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_that_never_recovered_is_reported_and_meets_no_target() {
        let mut sheet = Sheet::new(true);
        sheet.target("all came back", spread(&[1.0, 3.0, 2.0]), "", "5 ms", true);
        sheet.target(
            "the peer's did not",
            spread(&[1.0]),
            spread(&[9.0, f64::INFINITY]),
            "5 times",
            true,
        );
        let [first, second] = &sheet.rows[..] else { panic!() };
        assert_eq!((&first["met"], &first["sidestep"]["median_ms"]), (&json!(true), &json!(2.0)));
        assert_eq!(
            (&second["met"], &second["peer"]["never_recovered"]),
            (&json!(false), &json!(1))
        );
    }
}
