//! The views of `show` that are made from each agent's status and rules.

use anyhow::Result;
use serde_json::{Map, Value, json};
use sidestep_api::agent::Counter;

use super::answer::Answer;
use super::{rules, tables};
use crate::Finding;
use crate::agents::{Agents, PATIENCE, complain};
use crate::output::{Output, Table};

#[derive(Clone, Copy)]
pub(super) enum View {
    Ports,
    Rules,
    Counters,
    Repairs,
    Hitless,
}

pub(super) fn show(agents: &Agents, view: View, out: &mut Output) -> Result<Finding> {
    let with_rules = matches!(view, View::Rules | View::Repairs);
    let (mut answers, mut finding) = (Vec::new(), Finding::Sound);
    for answer in agents.ask_each(PATIENCE, move |to| Answer::ask(to.agent(), with_rules))? {
        match answer {
            Ok(answer) => answers.push(answer),
            Err(error) => finding = complain(&error),
        }
    }
    if out.is_json() {
        let routers: Vec<_> = answers.iter().map(|answer| view.to_json(answer)).collect();
        out.json(&json!({"routers": routers}))?;
    } else {
        out.table(&view.table(&answers))?;
    }
    Ok(finding)
}

impl View {
    fn table(self, answers: &[Answer]) -> Table {
        match self {
            Self::Ports => tables::ports(answers),
            Self::Rules => rules::rules(answers),
            Self::Counters => tables::counters(answers),
            Self::Repairs => rules::repairs(answers),
            Self::Hitless => tables::hitless(answers),
        }
    }

    fn to_json(self, answer: &Answer) -> Value {
        let Answer { status, rules } = answer;
        let router = &status.router;
        match self {
            Self::Ports => json!({"router": router, "ports": status.ports}),
            Self::Rules => json!({
                "router": router,
                "version": status.version,
                "settled": status.settled,
                "rules": rules,
            }),
            Self::Counters => json!({
                "router": router,
                "drops": by_name(&status.drops),
                "counters": by_name(&status.counters),
                "coverage": status.coverage,
                "bmp": status.bmp,
            }),
            Self::Repairs => {
                let failover: Vec<_> = answer.active_failover().collect();
                let mut repairs =
                    json!({"router": router, "failover": failover, "advice": status.advice});
                let groups: Vec<_> = answer.active_groups().collect();
                if !groups.is_empty() {
                    repairs["groups"] = json!(groups);
                }
                repairs
            }
            Self::Hitless => json!({"router": router, "hitless": status.hitless}),
        }
    }
}

fn by_name(counters: &[Counter]) -> Map<String, Value> {
    counters.iter().map(|counter| (counter.name.clone(), json!(counter.packets))).collect()
}
