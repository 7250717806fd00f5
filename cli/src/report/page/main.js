// What the reader has chosen, and the controls that change it.

const failuresOf = ({ links, routers, exits }) => ({ links: new Set(links), routers: new Set(routers), exits: new Set(exits) });

const state = {
  pair: data.view.pair,
  failures: failuresOf(data.view.failures),
  /** Which branches to show; forgotten when the paths change. */
  choice: {},
};

const actions = {
  toggle(kind, id) {
    const [failed, ids] = kind === "lan" ? [state.failures.links, linksOfLan(id)] : [state.failures[`${kind}s`], [id]];
    const isDown = ids.every((each) => failed.has(each));
    ids.forEach((each) => (isDown ? failed.delete(each) : failed.add(each)));
    update();
  },
  failOnly(...failed) {
    state.failures = failuresOf({ links: failed });
    update();
  },
  choose(what, value) {
    update({ ...state.choice, repaired: undefined, [what]: value });
  },
  reveal(kind, id) {
    map.reveal(kind, id);
    map.element.scrollIntoView({ block: "nearest" });
  },
};

const map = new NetworkMap(byId("map"), actions.toggle);
const partName = (kind, id) =>
  kind === "link" ? linkName(id) : kind === "lan" ? lans[id] : `${routers[id].name}${kind === "exit" ? "'s own port" : ""}`;

function showFailures() {
  const chip = (kind) => (id) => {
    const name = partName(kind, id);
    return html("button", { class: "chip", "aria-label": `Restore ${name}`, click: () => actions.toggle(kind, id) }, `${name} ✕`);
  };
  const wholeLans = range(lans.length).filter((lan) => linksOfLan(lan).every((link) => state.failures.links.has(link)));
  const down = {
    link: [...state.failures.links].filter((link) => !wholeLans.includes(links[link].lan)),
    lan: wholeLans,
    router: [...state.failures.routers],
    exit: [...state.failures.exits],
  };
  const chips = Object.entries(down).flatMap(([kind, ids]) => ids.map(chip(kind)));
  const restore = textButton("Restore all", () => actions.failOnly(), { id: "restore" });
  fill(byId("failures"), chips.length > 0 && ["Down:", chips, restore]);
  const { exits } = endpoints[state.pair[1]].ingress;
  const exit = ({ router, metric }) =>
    textButton(`${routers[router].name}${metric ? ` (+${metric})` : ""}`, () => actions.toggle("exit", router));
  const listed = exits.flatMap((it) => [", ", exit(it)]).slice(1);
  fill(byId("exits"), exits.length > 1 && ["Exits; click to fail one's own port: ", listed]);
}

function update(choice = {}) {
  const focused = document.activeElement;
  state.choice = choice;
  const chosen = choosePaths(state);
  const [from, to] = state.pair.map((index) => endpoints[index]);
  const ends = new Map([[from.router, `from ${from.name}`]]);
  to.ingress.exits.forEach(({ router }) => ends.set(router, `to ${to.name}`));
  map.show({
    failures: state.failures,
    primary: crossings(chosen.primary.path),
    repaired: chosen.repaired && crossings(chosen.repaired.path),
    second: chosen.second && crossings(chosen.second.path),
    ends,
    loads: loadsByLink(byId("load-method").value, state.failures),
  });
  showFailures();
  showPaths(chosen, state, actions);
  if (data.loads) showLinkLoads(state.failures);
  // The control in use may have been rebuilt, and the keyboard must not lose its place.
  if (!focused.isConnected) (byId(focused.id) ?? byId("search")).focus({ preventScroll: true });
}

function setUpEndpoints() {
  const groups = { host: "Hosts", router: "Routers", prefix: "Prefixes" };
  ["from", "to"].forEach((id, end) => {
    const group = ([kind, label]) => {
      const words = ({ name, router }) => (kind === "host" ? `${name} at ${routers[router].name}` : name);
      const option = (endpoint, value) => (endpoint.kind === kind ? html("option", { value }, words(endpoint)) : []);
      const options = endpoints.flatMap(option);
      return options.length > 0 && (id === "to" || kind !== "prefix") && html("optgroup", { label }, options);
    };
    const select = fill(byId(id), Object.entries(groups).map(group));
    select.value = state.pair[end];
    select.addEventListener("change", () => {
      state.pair[end] = Number(select.value);
      update();
    });
  });
}

function setUpSearch() {
  const parts = Object.entries({ router: routers, link: links, lan: lans }).flatMap(([kind, list]) =>
    list.map((_, id) => ({ kind, id, name: partName(kind, id) })),
  );
  fill(byId("parts"), parts.map(({ name }) => html("option", { value: name })));
  const box = byId("search");
  const plain = (name) => name.toLowerCase().replace(/\s*[-–]\s*/g, "-").trim();
  box.addEventListener("input", () => box.setCustomValidity(""));
  byId("find").addEventListener("submit", (event) => {
    event.preventDefault();
    const wanted = plain(box.value);
    const part =
      parts.find(({ name }) => name === box.value) ??
      parts.find(({ name }) => plain(name) === wanted) ??
      parts.find(({ name }) => plain(name).includes(wanted));
    if (!part) {
      box.setCustomValidity("No router or link has that name.");
      box.reportValidity();
    } else if (event.submitter?.id === "toggle") {
      actions.toggle(part.kind, part.id);
    } else {
      actions.reveal(part.kind, part.id);
    }
  });
}

setUpEndpoints();
setUpSearch();
byId("zoom-in").addEventListener("click", () => map.zoom(1.5));
byId("zoom-out").addEventListener("click", () => map.zoom(1 / 1.5));
byId("fit").addEventListener("click", () => map.fit());
byId("load-method").addEventListener("change", () => update(state.choice));
showFigures(actions);
byId("loads").hidden = byId("load-method").hidden = !data.loads;
if (data.loads) showPeakLoads(actions);
byId("outages").hidden = data.measurements.length === 0;
if (data.measurements.length > 0) showOutages();
update();
