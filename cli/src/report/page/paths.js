// The primary and repaired paths, hop by hop.

const WAYS = { repair: "repair", equal_cost: "other equal-cost hop", igp: "IGP" };
const DROPS = {
  no_rule: "no rule for the destination",
  no_path: "no way left",
  too_deep: "too many labels",
  unknown_label: "unknown label",
  too_many_lookups: "too many lookups",
};

const crossings = (path) => path.hops.filter((hop) => hop.link !== null);
const costOf = (path) =>
  sum(crossings(path).map(({ link, router }) => edges[router].find((edge) => edge.link === link).cost));

function ending(path) {
  const at = routers[path.hops.at(-1).router].name;
  if (path.outcome === "loop") return `Loops at ${at}.`;
  if (path.outcome === "dropped") return `Dropped at ${at}: ${DROPS[path.reason]}.`;
  const turn = path.hops.find((hop) => hop.way in WAYS);
  const where = turn ? ` Rerouted at ${routers[turn.router].name}.` : "";
  return `Delivered in ${count(crossings(path).length, "hop")}, at cost ${number(costOf(path))}.${where}`;
}

function chooseCopies(paths) {
  const [primary, second] = paths.map((path) => ({ paths: [path], index: 0, path }));
  const arriving = paths.filter(({ outcome }) => outcome === "delivered").length;
  const fates = ["neither copy arrives", "one copy arrives, so nothing is lost", "both copies arrive, and the later is dropped"];
  return { primary, second, remark: `Hitless: ${fates[arriving]}.` };
}

/** The paths to show: unless the reader chose, a primary that is cut and the branch nearest it. */
function choosePaths({ pair, failures, choice }) {
  const [from, to] = pair.map((index) => endpoints[index]);
  const dead = deadLinks(failures);
  const before = trace(from, to, { links: [], routers: [] });
  const after = trace(from, to, failures);
  if (after.isHitless && !failures.routers.has(from.router)) return chooseCopies(after.paths);
  const firstCut = before.paths.findIndex((path) => path.hops.some((hop) => dead.has(hop.link)));
  const index = choice.primary ?? Math.max(firstCut, 0);
  const primary = { ...before, index, path: before.paths[index] };
  if (failures.routers.has(from.router)) {
    return { primary, remark: `Nothing is sent: ${routers[from.router].name} is down.` };
  }
  if (dead.size + failures.exits.size === 0) return { primary, remark: "Fail a link or a router to see the repair." };

  if (!after.settled && JSON.stringify(after.paths) === JSON.stringify(before.paths)) {
    return { primary, remark: `No failure touches ${before.hasMore ? "the paths listed" : "this traffic"}.` };
  }
  const paths = (choice.settled && after.settled) || after.paths;
  const shared = paths.map(({ hops }) => {
    const parting = hops.findIndex((hop, at) => hop.link !== primary.path.hops[at]?.link);
    return parting < 0 ? hops.length : parting;
  });
  const nearest = choice.repaired ?? shared.indexOf(most(shared));
  return { primary, repaired: { ...after, paths, index: nearest, path: paths[nearest] } };
}

function labelMeaning(label) {
  const owner = routers[routerWithSid.get(label)];
  const exits = data.exitSets.find(({ sid }) => sid === label)?.exits;
  if (exits) return `Anycast SID of ${exits.map(({ router }) => routers[router].name).join(", ")}`;
  return owner ? `Node SID of ${owner.name}` : "Adjacency, binding or service label";
}

function pathSection(kind, title, { paths, path, index, hasMore }, state, actions, extra) {
  const option = (_, at) =>
    html("option", at === index ? { selected: "" } : {}, `Branch ${at + 1} of ${paths.length}${hasMore ? "+" : ""}`);
  const change = ({ target }) => actions.choose(kind, target.selectedIndex);
  const branches =
    paths.length > 1 && html("select", { id: `${kind}-branch`, "aria-label": `${title}: branch`, change }, paths.map(option));
  const rows = crossings(path).map(({ router, link, stack, way }, at) => {
    const verb = state.failures.links.has(link) ? "Restore" : "Fail";
    const button = { id: `${kind}-hop-${at}`, "aria-label": `${verb} ${linkName(link)}` };
    return [
      linkName(link, links[link].routers.indexOf(router), "→"),
      [
        stack.map((label) => html("code", { title: labelMeaning(label) }, label)),
        WAYS[way] && html("em", {}, WAYS[way]),
      ],
      textButton(verb, () => actions.toggle("link", link), button),
    ];
  });
  return html(
    "div",
    { id: `${kind}-path` },
    html("div", { class: "heading" }, html("h3", { class: kind }, title), branches),
    html("p", { class: path.outcome === "delivered" ? "note" : "note bad" }, ending(path)),
    extra,
    rows.length > 0 && table(["Hop", "Labels, top first", "Link"], rows, 2),
  );
}

function showPaths({ primary, second, repaired, remark }, state, actions) {
  const box = html("input", {
    type: "checkbox",
    id: "settled",
    change: ({ target }) => actions.choose("settled", target.checked),
  });
  box.checked = Boolean(state.choice.settled);
  const settled =
    repaired?.settled && html("label", { class: "note" }, box, "Once routers have told of U-turns and dead ends");
  byId("status").textContent = remark ?? ending(repaired.path);
  byId("status").classList.toggle("unseen", !remark);
  fill(
    byId("paths"),
    repaired && pathSection("repaired", "Repaired path", repaired, state, actions, settled),
    pathSection("primary", second ? "First copy" : "Primary path", primary, state, actions),
    second && pathSection("repaired", "Second copy", second, state, actions),
  );
}
