// Saved measurements: packet arrivals around the cut, and the distribution of outages.

const outagesOf = ({ trials }) =>
  trials.filter((trial) => trial.recovered).map((trial) => trial.outage_us).sort((a, b) => a - b);
const median = (sorted) => (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
const outageWords = (trial) => (trial.recovered ? duration(trial.outage_us) : "never came back");

function arrivalsPlot(trial) {
  // Times count from the last packet before the outage.
  const lastBefore = trial.arrivals.findLast(([, time]) => time <= 0) ?? trial.arrivals[0];
  const points = trial.arrivals.map(([packet, time]) => [time, packet - lastBefore[0]]);
  const [resumed] = points.find(([, packet]) => packet > 0) ?? [];
  return plot(
    `Packet arrivals around the cut; outage: ${outageWords(trial)}`,
    { values: [0, ...points.map(([time]) => time)], format: duration, title: "Time since the last packet before the outage" },
    { values: points.map(([, packet]) => packet), format: number, title: "Packet number" },
    (x, y) => [
      resumed > 0 && svg("rect", { class: "gap", x: x(0), y: 12, width: x(resumed) - x(0), height: 204 }),
      svg("text", { class: "callout", x: x(0) - 6, y: 28 }, `${outageWords(trial)}, ${number(trial.lost)} lost`),
      points.map(([time, packet]) => svg("circle", { class: "packet", cx: x(time), cy: y(packet), r: 1.5 })),
    ],
  );
}

function arrivalsCard({ trials }) {
  const title = "Packet arrivals around the cut";
  const plotted = trials.filter((trial) => trial.arrivals.length > 0);
  if (plotted.length === 0) return card(title, "This measurement has no arrival times.");
  const holder = html("div", {}, arrivalsPlot(plotted[0]));
  const change = ({ target }) => fill(holder, arrivalsPlot(plotted[target.selectedIndex]));
  const options = plotted.map((trial) => html("option", {}, `Trial ${trials.indexOf(trial) + 1}: ${outageWords(trial)}`));
  return card(title, html("select", { "aria-label": "Trial", change }, options), holder);
}

function distributionCard(measurement) {
  const [title, outages, { length }] = ["Distribution of outages", outagesOf(measurement), measurement.trials];
  if (outages.length === 0) return card(title, "Traffic never came back.");
  const share = (trials) => (100 * trials) / length;
  const steps = (x, y) => [
    svg("path", {
      class: "steps",
      d: `M${x(0)} ${y(0)}${outages.map((us, index) => `H${x(us)}V${y(share(index + 1))}`).join("")}`,
    }),
    outages.map((us, index) =>
      svg("circle", { class: "packet", cx: x(us), cy: y(share(index + 1)), r: 3 }, svg("title", {}, duration(us))),
    ),
  ];
  const note = `Traffic came back in ${outages.length} of ${count(length, "trial")}.`;
  const across = { values: [0, ...outages], format: duration, title: "Outage" };
  const up = { values: [0, 100], format: (value) => `${value}%`, title: "Trials recovered" };
  return card(title, note, plot(note, across, up, steps));
}

function showOutages() {
  const show = (measurement) => fill(byId("outage-plots"), arrivalsCard(measurement), distributionCard(measurement));
  const rows = data.measurements.map((measurement, index) => {
    const [outages, { title, trials, probes_per_second: rate }] = [outagesOf(measurement), measurement];
    const radio = html("input", { type: "radio", name: "measurement", change: () => show(measurement) });
    radio.checked = index === 0;
    return [
      html("label", {}, radio, title),
      `${outages.length} of ${trials.length}`,
      ...[median(outages), outages.at(-1)].map((us) => (outages.length > 0 ? duration(us) : "–")),
      ...["lost", "sent"].map((field) => number(sum(trials.map((trial) => trial[field])))),
      rate ? number(rate) : "–",
    ];
  });
  const headings = ["Measurement", "Recovered", "Median outage", "Longest", "Lost", "Sent", "Packets a second"];
  fill(byId("outage-table"), table(headings, rows, 1));
  show(data.measurements[0]);
}
