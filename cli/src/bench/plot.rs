//! Line and bar plots as SVG. They have no background, and every colour is a mid tone, so that they
//! read on a light page and on a dark one.

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 84.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 112.0;
const BOTTOM: f64 = HEIGHT - 60.0;
const INK: &str = "#767e88";
const COLOURS: [&str; 6] = ["#2f81f7", "#d9660f", "#1f9d6b", "#b061d9", "#d6487e", "#a38a00"];
/// So that lines differ by more than colour.
const DASHES: [&str; 3] = ["none", "8 4", "2 4"];
const LEGEND_COLUMNS: usize = 3;

pub struct Plot {
    pub title: String,
    pub subtitle: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub marks: Marks,
}

/// Each series has its name first.
pub enum Marks {
    Lines(Vec<(String, Vec<(f64, f64)>)>),
    /// Each series has a value for each group.
    Bars {
        groups: Vec<String>,
        series: Vec<(String, Vec<f64>)>,
    },
}

/// From zero to a round number, in round steps.
struct Axis {
    step: f64,
    steps: u32,
    from: f64,
    to: f64,
}

impl Axis {
    fn new(values: impl Iterator<Item = f64>, from: f64, to: f64) -> Self {
        let most = values
            .filter(|value| value.is_finite() && *value > 0.0)
            .reduce(f64::max)
            .unwrap_or(1.0);
        let unit = 10_f64.powf((most / 6.0).log10().floor());
        let factor = [1.0, 2.0, 5.0].into_iter().find(|factor| factor * unit * 6.0 >= most);
        let step = factor.unwrap_or(10.0) * unit;
        Self { step, steps: (most / step).ceil() as u32, from, to }
    }

    fn place(&self, value: f64) -> f64 {
        self.from + (self.to - self.from) * value / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let values = (0..=self.steps).map(|tick| f64::from(tick) * self.step);
        values.map(|value| (self.place(value), short(value)))
    }
}

impl Plot {
    pub fn to_svg(&self) -> String {
        let mut parts = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" height="{HEIGHT}" role="img" font-family="Helvetica, Arial, 'DejaVu Sans', sans-serif" font-size="13" fill="{INK}">"#
            ),
            format!("<title>{}</title>", escape(&self.title)),
            format!(
                r#"<g font-size="18" font-weight="bold">{}</g>"#,
                text(16.0, 26.0, "start", &self.title)
            ),
            text(16.0, 48.0, "start", &self.subtitle),
            text((LEFT + RIGHT) / 2.0, HEIGHT - 14.0, "middle", self.x_label),
            format!(
                r#"<g transform="rotate(-90)">{}</g>"#,
                text(-(TOP + BOTTOM) / 2.0, 26.0, "middle", self.y_label)
            ),
        ];
        match &self.marks {
            Marks::Lines(series) => lines(series, &mut parts),
            Marks::Bars { groups, series } => bars(groups, series, &mut parts),
        }
        parts.join("\n") + "\n</svg>\n"
    }
}

fn lines(series: &[(String, Vec<(f64, f64)>)], parts: &mut Vec<String>) {
    let points = || series.iter().flat_map(|(_, points)| points);
    let across = Axis::new(points().map(|point| point.0), LEFT, RIGHT);
    let up = grid(points().map(|point| point.1), parts);
    parts.extend(across.ticks().map(|(x, label)| text(x, BOTTOM + 22.0, "middle", &label)));
    for (index, (name, points)) in series.iter().enumerate() {
        let (colour, dashes) = (legend(index, name, parts), DASHES[index % DASHES.len()]);
        let mut places: Vec<_> =
            points.iter().map(|&(x, y)| (across.place(x), up.place(y))).collect();
        places.sort_by(|a, b| a.0.total_cmp(&b.0));
        let path: Vec<_> = places.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        parts.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{dashes}"/>"#,
            path.join(" ")
        ));
        parts.extend(
            places.iter().map(|(x, y)| {
                format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{colour}"/>"#)
            }),
        );
    }
}

fn bars(groups: &[String], series: &[(String, Vec<f64>)], parts: &mut Vec<String>) {
    let up = grid(series.iter().flat_map(|(_, values)| values).copied(), parts);
    let room = (RIGHT - LEFT) / groups.len() as f64;
    let width = (room * 0.8 / series.len() as f64).min(90.0);
    let middle = |group: usize| LEFT + room * (group as f64 + 0.5);
    for (group, label) in groups.iter().enumerate() {
        parts.push(text(middle(group), BOTTOM + 22.0, "middle", label));
    }
    for (index, (name, values)) in series.iter().enumerate() {
        let colour = legend(index, name, parts);
        for (group, &value) in values.iter().enumerate() {
            let x = middle(group) + width * (index as f64 - series.len() as f64 / 2.0);
            let y = up.place(value);
            parts.push(rectangle(x + 2.0, y, width - 4.0, BOTTOM - y, colour));
            parts.push(text(x + width / 2.0, y - 5.0, "middle", &short(value)));
        }
    }
}

/// Draws the vertical axis that holds the values.
fn grid(values: impl Iterator<Item = f64>, parts: &mut Vec<String>) -> Axis {
    let axis = Axis::new(values, BOTTOM, TOP);
    for (y, label) in axis.ticks() {
        parts.push(format!(
            r#"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="{INK}" stroke-opacity="0.3"/>"#
        ));
        parts.push(text(LEFT - 10.0, y + 4.0, "end", &label));
    }
    axis
}

/// Names a series, and returns its colour.
fn legend(index: usize, name: &str, parts: &mut Vec<String>) -> &'static str {
    let colour = COLOURS[index % COLOURS.len()];
    let x = LEFT + (index % LEGEND_COLUMNS) as f64 * (RIGHT - LEFT) / LEGEND_COLUMNS as f64;
    let y = 74.0 + (index / LEGEND_COLUMNS) as f64 * 18.0;
    parts.extend([rectangle(x, y - 11.0, 12.0, 12.0, colour), text(x + 18.0, y, "start", name)]);
    colour
}

fn rectangle(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(
        r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
    )
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#, escape(words))
}

fn escape(words: &str) -> String {
    words.replace('&', "&amp;").replace('<', "&lt;")
}

/// With three significant digits.
fn short(value: f64) -> String {
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    match rounded {
        1e6.. => format!("{}M", rounded / 1e6),
        1e3.. => format!("{}k", rounded / 1e3),
        _ => rounded.to_string(),
    }
}

#[test]
fn an_axis_covers_its_values_in_round_steps() {
    let labels = |most: f64| {
        let axis = Axis::new([most].into_iter(), 0.0, 1.0);
        axis.ticks().map(|tick| tick.1).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(labels(37_000.0), "0 10k 20k 30k 40k");
    assert_eq!(labels(0.36), "0 0.1 0.2 0.3 0.4");
    assert_eq!(labels(0.0), "0 0.2 0.4 0.6 0.8 1");
}
