//! Where link metrics come from, and how real numbers become metrics.

use std::cmp::Ordering;
use std::str::FromStr;

use super::Loaded;
use super::error::{Fault, Parsed, quote};
use crate::topology::{Link, Topology};
use crate::{Metric, ValueError};

const EARTH_RADIUS_KM: f64 = 6371.0;
/// The largest metric where ratios have to be rounded.
const ROUNDED_MAX: f64 = 1e6;
/// The longest link's metric where positions have no unit.
const PLANE_MAX: f64 = 1e3;

/// Where link metrics come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MetricSource {
    /// The file's IGP weights, or hops if it has none.
    #[default]
    File,
    Hops,
    Distance,
    InverseCapacity,
    /// The edge attribute of this name.
    Attribute(String),
}

impl FromStr for MetricSource {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        match (text, text.strip_prefix("attribute:")) {
            ("file", _) => Ok(Self::File),
            ("hops", _) => Ok(Self::Hops),
            ("distance", _) => Ok(Self::Distance),
            ("inverse-capacity", _) => Ok(Self::InverseCapacity),
            (_, Some(name)) if !name.is_empty() => Ok(Self::Attribute(name.to_owned())),
            _ => Err(ValueError::Choice {
                value: text.to_owned(),
                choices: "file, hops, distance, inverse-capacity and attribute:NAME",
            }),
        }
    }
}

/// Sets metrics from what the model itself holds.
pub(super) fn derive(loaded: &mut Loaded, source: &MetricSource) -> Parsed<()> {
    let links = &loaded.topology.links;
    let weights = match source {
        MetricSource::File => return Ok(()),
        MetricSource::Attribute(name) if name == "metric" => return Ok(()),
        MetricSource::Attribute(name) => {
            return Err(Fault::whole(format!("links have no attribute {}", quote(name))));
        }
        MetricSource::Hops => vec![1.0; links.len()],
        MetricSource::Distance => {
            let lengths = lengths(&loaded.topology);
            fill_gaps(lengths, "position at both ends", &mut loaded.warnings)?
        }
        MetricSource::InverseCapacity => {
            let capacities = links.iter().map(|link| Some(link.capacity?.get())).collect();
            let capacities = fill_gaps(capacities, "capacity", &mut loaded.warnings)?;
            let fastest = largest(&capacities);
            capacities.iter().map(|capacity| fastest / capacity).collect()
        }
    };
    assign(loaded, &weights.iter().map(|&weight| [weight; 2]).collect::<Vec<_>>());
    Ok(())
}

fn largest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

pub(super) fn fill_gaps<T: Copy + PartialOrd>(
    values: Vec<Option<T>>,
    what: &str,
    warnings: &mut Vec<String>,
) -> Parsed<Vec<T>> {
    let mut known: Vec<T> = values.iter().flatten().copied().collect();
    if known.len() == values.len() {
        return Ok(known);
    }
    known.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    let Some(&median) = known.get(known.len() / 2) else {
        return Err(Fault::whole(format!("no link has a {what}, so choose another metric")));
    };
    let (gaps, all) = (values.len() - known.len(), values.len());
    warnings.push(format!("links without a {what} get the median metric: {gaps} of {all}"));
    Ok(values.iter().map(|value| value.unwrap_or(median)).collect())
}

/// Whether the positions look like longitude and latitude.
fn is_on_earth(topology: &Topology) -> bool {
    let positions = || topology.routers.iter().filter_map(|router| router.position);
    positions().all(|[x, y]| x.abs() <= 180.0 && y.abs() <= 90.0)
        && positions().flatten().any(|degrees| degrees.fract() != 0.0)
}

/// Gives each link the delay of a fibre that runs straight from end to end.
pub(super) fn delay_by_distance(loaded: &mut Loaded) -> Parsed<()> {
    const MICROSECONDS_PER_KM: f64 = 5.0;
    let lengths = lengths(&loaded.topology);
    let mut known: Vec<_> = lengths.iter().flatten().copied().collect();
    known.sort_by(f64::total_cmp);
    let Some(&median) = known.get(known.len() / 2).filter(|_| is_on_earth(&loaded.topology)) else {
        return Err(Fault::whole("delays by distance need routers' longitudes and latitudes"));
    };
    if known.len() < lengths.len() {
        let (gaps, all) = (lengths.len() - known.len(), lengths.len());
        let warning =
            format!("links without a position at both ends get the median delay: {gaps} of {all}");
        loaded.warnings.push(warning);
    }
    for (link, length) in loaded.topology.links.iter_mut().zip(lengths) {
        let microseconds = MICROSECONDS_PER_KM * length.unwrap_or(median);
        link.impairment.delay = std::time::Duration::from_micros(microseconds as u64);
    }
    Ok(())
}

/// Whole kilometres, if the routers are on the Earth.
fn lengths(topology: &Topology) -> Vec<Option<f64>> {
    let on_earth = is_on_earth(topology);
    let length = |link: &Link| {
        let [a, b] = link.routers().map(|router| topology.routers[router].position);
        let (a, b) = (a?, b?);
        Some(if on_earth { great_circle(a, b) } else { (a[0] - b[0]).hypot(a[1] - b[1]) })
    };
    let longest = topology.links.iter().filter_map(length).fold(0.0, f64::max);
    let scale = if on_earth { 1.0 } else { PLANE_MAX / longest };
    topology.links.iter().map(|link| Some((length(link)? * scale).round().max(1.0))).collect()
}

fn great_circle(a: [f64; 2], b: [f64; 2]) -> f64 {
    let ([lon_a, lat_a], [lon_b, lat_b]) = (a.map(f64::to_radians), b.map(f64::to_radians));
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let chord = haversine(lat_b - lat_a) + lat_a.cos() * lat_b.cos() * haversine(lon_b - lon_a);
    2.0 * EARTH_RADIUS_KM * chord.sqrt().min(1.0).asin()
}

/// Turns positive weights, one for each end of each link, into metrics with the same ratios.
pub(super) fn assign(loaded: &mut Loaded, weights: &[[f64; 2]]) {
    let weights = weights.as_flattened();
    let scale = exact_scale(weights).unwrap_or_else(|| {
        let warning = format!("weights are rounded to metrics from 1 to {ROUNDED_MAX}");
        loaded.warnings.push(warning);
        ROUNDED_MAX / largest(weights)
    });
    let ends = loaded.topology.links.iter_mut().flat_map(|link| &mut link.ends);
    for (end, weight) in ends.zip(weights) {
        end.metric = Metric::new((weight * scale).round().max(1.0) as i64).unwrap_or(Metric::MAX);
    }
    loaded.topology.level_lan_metrics();
}

/// A factor that makes every weight a metric: a small whole number, or else a power of ten.
fn exact_scale(weights: &[f64]) -> Option<f64> {
    let is_metric = |value: f64| {
        (value - value.round()).abs() <= value * 1e-12
            && (1.0..=Metric::MAX.get().into()).contains(&value.round())
    };
    let powers = (4..=15).chain(-15..0).map(|power| 10_f64.powi(power));
    let mut scales = (1..=1000).map(f64::from).chain(powers);
    scales.find(|scale| weights.iter().all(|weight| is_metric(weight * scale)))
}
