//! Records a few milliseconds of `producer_consumer`'s buffer beside two threads that never wait, and draws them.
//!
//! `cargo run --release --example timeline > timeline.svg`

#[expect(dead_code, reason = "only one of its two buffers is drawn")]
#[path = "producer_consumer/buffer.rs"]
mod buffer;

use buffer::{Buffer, WithCondvars};
use serde_json::Value;
use setpark::{Clock, Runtime, debug::Timeline, thread};
use std::time::{Duration, Instant};
use std::{error::Error, fmt, fs};

const ITEMS: usize = 5;
const CAPACITY: usize = 2;

/// The threads that are drawn, in colours that carry white text and stand out from both white and black.
const THREADS: [(&str, &str); 4] =
    [("producer", "#1f6feb"), ("consumer", "#1a8748"), ("hog 1", "#9a5fd6"), ("hog 2", "#b3700c")];
const INK: &str = "#7d8590";
const RED: &str = "#e5484d";
/// Pixels.
const WIDTH: f64 = 820.0;
const MARGIN: f64 = 52.0;
const BAR: f64 = 28.0;
const ROW: f64 = 62.0;

fn main() -> Result<(), Box<dyn Error>> {
    let runtime = Runtime::builder().cpus(2).time_slice(Duration::from_millis(1)).clock(Clock::Wall).max_spares(0);
    let runtime = runtime.build()?;
    // The first run makes the stacks, which would leave gaps in the picture.
    runtime.run(workload);

    let file = tempfile::NamedTempFile::new()?;
    let timeline = Timeline::start(&file)?;
    runtime.run(workload);
    timeline.finish()?;
    print!("{}", Picture(serde_json::from_slice(&fs::read(&file)?)?));
    Ok(())
}

fn workload() {
    let buffer = WithCondvars::new(CAPACITY).unwrap();
    let produce = || {
        for item in 0..ITEMS {
            compute(300);
            buffer.put(item);
        }
    };
    let consume = || {
        for _ in 0..ITEMS {
            buffer.take();
            compute(450);
        }
    };
    let bodies: [&(dyn Fn() + Sync); 4] = [&produce, &consume, &|| compute(2600), &|| compute(2600)];
    thread::scope(|scope| {
        for ((name, _), body) in THREADS.into_iter().zip(bodies) {
            thread::Builder::new().name(name.into()).spawn_scoped(scope, body).unwrap();
        }
    });
}

/// Uses that many microseconds of a CPU, in steps, so that time spent preempted hardly counts.
fn compute(micros: u32) {
    for _ in 0..micros / 10 {
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(10) {}
    }
}

/// The entries of a trace. It displays as SVG.
struct Picture(Vec<Value>);

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_default()
}

fn end_of(run: &Value) -> f64 {
    number(&run["ts"]) + number(&run["dur"])
}

/// The top of a run's row.
fn top_of(run: &Value) -> f64 {
    14.0 + ROW * number(&run["args"]["cpu"])
}

fn label(f: &mut fmt::Formatter<'_>, [x, y]: [f64; 2], anchor: &str, colour: &str, text: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x:.1}" y="{y}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#)
}

fn bar(f: &mut fmt::Formatter<'_>, [x, y, width, height]: [f64; 4], colour: &str, tip: &str) -> fmt::Result {
    let place = format!(r#"x="{x:.1}" y="{y}" width="{width:.1}" height="{height}""#);
    writeln!(f, r#"<rect {place} rx="3" fill="{colour}"><title>{tip}</title></rect>"#)
}

/// Marks a preemption.
fn flag(f: &mut fmt::Formatter<'_>, x: f64, y: f64) -> fmt::Result {
    writeln!(f, r#"<path d="M{x:.1} {y}l-5-9h10z" fill="{RED}"/>"#)
}

fn arrow(f: &mut fmt::Formatter<'_>, path: fmt::Arguments<'_>) -> fmt::Result {
    writeln!(f, r#"<path d="{path}" fill="none" stroke="{INK}" stroke-width="1.4" marker-end="url(#head)"/>"#)
}

impl fmt::Display for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let style = |run: &Value| THREADS.into_iter().find(|(name, _)| run["cat"] == "run" && run["name"] == *name);
        let runs: Vec<_> = self.0.iter().filter_map(|run| Some((run, style(run)?))).collect();
        let start = runs.iter().map(|(run, _)| number(&run["ts"])).fold(f64::MAX, f64::min);
        let length = runs.iter().map(|(run, _)| end_of(run)).fold(0.0, f64::max) - start;
        let x = |micros: f64| MARGIN + (micros - start) / length * (WIDTH - MARGIN - 16.0);

        let size = format!(r#"viewBox="0 0 {WIDTH} 166" width="{WIDTH}" height="166""#);
        writeln!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">"#)?;
        writeln!(f, "<title>Four green threads on two CPUs</title>")?;
        write!(f, r#"<marker id="head" markerWidth="5" markerHeight="5" refX="4" refY="2.5" orient="auto">"#)?;
        writeln!(f, r#"<path d="M0 0l5 2.5l-5 2.5z" fill="{INK}"/></marker>"#)?;
        for cpu in [0.0, 1.0] {
            label(f, [2.0, 33.0 + ROW * cpu], "start", INK, &format!("CPU {cpu}"))?;
        }
        writeln!(f, r#"<path d="M{MARGIN} 114H{:.1}" stroke="{INK}"/>"#, x(start + length))?;
        for ms in (0..=length as usize / 1000).step_by(1 + length as usize / 12_000) {
            let x = x(start + 1000.0 * ms as f64);
            writeln!(f, r#"<path d="M{x:.1} 114v4" stroke="{INK}"/>"#)?;
            label(f, [x, 132.0], "middle", INK, &format!("{ms} ms"))?;
        }

        for &(run, (name, colour)) in &runs {
            let (left, right, top) = (x(number(&run["ts"])), x(end_of(run)), top_of(run));
            let ended = run["args"]["ended"].as_str().unwrap_or_default();
            bar(f, [left, top, (right - left - 1.0).max(1.0), BAR], colour, &format!("{name}: {ended}"))?;
            if right - left > 8.0 * name.len() as f64 + 4.0 {
                label(f, [(left + right) / 2.0, top + 18.0], "middle", "#fff", name)?;
            }
            if ended == "preempted" {
                flag(f, right, top - 1.0)?;
            }
        }

        let run_under = |end: &Value| {
            let holds = |run: &&Value| (number(&run["ts"])..=end_of(run)).contains(&number(&end["ts"]));
            runs.iter().map(|&(run, _)| run).filter(|run| run["tid"] == end["tid"]).find(holds)
        };
        let ends = |phase: &'static str| self.0.iter().filter(move |end| end["ph"] == phase && end["name"] == "wake");
        for (tail, head) in ends("s").zip(ends("f")) {
            let (Some(from), Some(to)) = (run_under(tail), run_under(head)) else { continue };
            // Arrows keep to the gap between the two rows.
            let edge = |run| if top_of(run) < ROW { top_of(run) + BAR } else { top_of(run) };
            let (x1, y1, x2, y2) = (x(number(&tail["ts"])), edge(from), x(number(&head["ts"])) + 3.0, edge(to));
            let middle = 14.0 + (BAR + ROW) / 2.0;
            arrow(f, format_args!("M{x1:.1} {y1}C{x1:.1} {middle} {x2:.1} {middle} {x2:.1} {y2}"))?;
        }

        let mut left = MARGIN;
        for (name, colour) in THREADS {
            bar(f, [left, 147.0, 12.0, 12.0], colour, "")?;
            label(f, [left + 18.0, 158.0], "start", INK, name)?;
            left += 42.0 + 7.0 * name.len() as f64;
        }
        flag(f, left + 6.0, 158.0)?;
        label(f, [left + 18.0, 158.0], "start", INK, "preempted by the timer")?;
        arrow(f, format_args!("M{} 153h22", left + 196.0))?;
        label(f, [left + 226.0, 158.0], "start", INK, "wakes")?;
        writeln!(f, "</svg>")
    }
}
