//! Judging a measured ratio by its goal.

use serde::Serialize;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

/// A ratio that one of the project's speed targets is judged by.
#[derive(Serialize)]
pub struct Target {
    pub number: u8,
    what: String,
    measured: f64,
    against: f64,
    ratio: f64,
    goal: Option<Goal>,
    met: Option<bool>,
}

impl Target {
    pub fn new(number: u8, what: impl Into<String>, measured: f64, against: f64) -> Self {
        let ratio = measured / against;
        Self { number, what: what.into(), measured, against, ratio, goal: None, met: None }
    }

    pub fn goal(self, goal: Goal) -> Self {
        let is_met = match goal {
            Goal::AtLeast(least) => self.ratio >= least,
            Goal::AtMost(most) => self.ratio <= most,
        };
        Self { goal: Some(goal), met: Some(is_met && self.ratio.is_finite()), ..self }
    }

    pub fn row(&self) -> [String; 7] {
        let figure = |value: f64| format!("{value:.*}", if value < 100.0 { 2 } else { 0 });
        [
            self.number.to_string(),
            self.what.clone(),
            figure(self.measured),
            figure(self.against),
            format!("{:.2}", self.ratio),
            match self.goal {
                Some(Goal::AtLeast(least)) => format!(">= {least}"),
                Some(Goal::AtMost(most)) => format!("<= {most}"),
                None => "-".into(),
            },
            self.met.map_or("-", |is_met| if is_met { "yes" } else { "no" }).into(),
        ]
    }
}

#[test]
fn a_target_is_met_only_on_the_right_side_of_its_goal() {
    let met = |measured, against, goal| Target::new(1, "", measured, against).goal(goal).met;
    assert_eq!(met(10.0, 2.0, Goal::AtLeast(5.0)), Some(true));
    assert_eq!(met(9.0, 2.0, Goal::AtLeast(5.0)), Some(false));
    assert_eq!(met(9.0, 0.0, Goal::AtLeast(5.0)), Some(false));
    assert_eq!(met(3.0, 2.0, Goal::AtMost(1.2)), Some(false));
}
