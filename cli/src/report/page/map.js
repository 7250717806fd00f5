// The drawing of the network. Zooming moves things apart, and leaves their size alone.

const LANE = 26;
const HAS_SHORT_NAMES = routers.every(({ name }) => name.length <= 3);

const ROLES = { "no-transit": "carries no transit", exit: "one of several exits of a prefix" };
const roleOf = (router) => (data.noTransit.includes(router) ? "no-transit" : exitRouters.has(router) ? "exit" : "");

/** Remembers where text is, so that no more is put on top of it. */
class Crowd {
  boxes = [];

  claim([x, y], width, height) {
    const overlaps = (box) =>
      2 * Math.abs(box.x - x) < box.width + width && 2 * Math.abs(box.y - y) < box.height + height;
    return !this.boxes.some(overlaps) && this.boxes.push({ x, y, width, height }) > 0;
  }
}

class NetworkMap {
  constructor(element, toggle) {
    Object.assign(this, { element, scale: 1, shift: [0, 0], scene: null, found: null });
    const clickable = (kind, id) => ({ [`data-${kind}`]: id, click: () => this.dragged || toggle(kind, id) });
    this.links = links.map(({ metrics: [there, back], unprotected, lan, delayUs }, id) => {
      const metric = `metric ${there}${there === back ? "" : ` and ${back}`}`;
      const words = [linkName(id), metric, delayUs > 0 && `${delayName(delayUs)} each way`, unprotected > 0 && "unprotected"];
      const title = svg("title", {}, words.filter(Boolean).join(", "));
      return svg("g", lan === null ? clickable("link", id) : clickable("lan", lan), svg("path", { class: "target" }), svg("path", {}), title);
    });
    this.routers = routers.map(({ name, sid, tables }, id) => {
      const title = svg("title", {}, [name, `SID ${sid}`, count(sum(tables), "rule"), ROLES[roleOf(id)]].filter(Boolean).join(", "));
      return svg("g", clickable("router", id), svg(cutRouters.has(id) ? "rect" : "circle", {}), title);
    });
    [this.under, this.over] = [svg("g", { class: "overlay" }), svg("g", { class: "overlay" })];
    element.append(this.under, svg("g", {}, this.links), svg("g", {}, this.routers), this.over);
    if (exitRouters.size === 0) byId("exit-key").remove();
    if (data.noTransit.length === 0) byId("no-transit-key").remove();
    this.listen();
    this.fit();
    new ResizeObserver(() => (this.isFitted ? this.fit() : this.draw())).observe(element);
  }

  get size() {
    return [this.element.clientWidth, this.element.clientHeight];
  }

  listen() {
    const { element } = this;
    let grip = null;
    element.addEventListener("pointerdown", ({ clientX, clientY }) => {
      [grip, this.dragged] = [[clientX, clientY], false];
    });
    addEventListener("pointerup", () => (grip = null));
    addEventListener("pointermove", ({ clientX, clientY }) => {
      const move = grip && [clientX - grip[0], clientY - grip[1]];
      if (!move || (!this.dragged && Math.hypot(...move) < 4)) return;
      [grip, this.dragged] = [[clientX, clientY], true];
      this.pan(move);
    });
    element.addEventListener("wheel", (event) => {
      // Until the map is in use, the wheel scrolls the page.
      if (!event.ctrlKey && document.activeElement !== element) return;
      event.preventDefault();
      const { left, top } = element.getBoundingClientRect();
      this.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, [event.clientX - left, event.clientY - top]);
    });
    const keys = {
      ArrowLeft: () => this.pan([60, 0]),
      ArrowRight: () => this.pan([-60, 0]),
      ArrowUp: () => this.pan([0, 60]),
      ArrowDown: () => this.pan([0, -60]),
      "+": () => this.zoom(1.5),
      "=": () => this.zoom(1.5),
      "-": () => this.zoom(1 / 1.5),
      0: () => this.fit(),
    };
    element.addEventListener("keydown", (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    });
  }

  fit() {
    const margin = routers.length > 20 ? 80 : 130;
    const scales = this.size.map((side, axis) => Math.max(side - margin, 50) / Math.max(data.size[axis], 1));
    this.centreOn(data.size.map((side) => side / 2), Math.min(...scales, 1.4));
    this.isFitted = true;
  }

  centreOn(point, scale) {
    this.scale = scale;
    this.shift = this.size.map((side, axis) => side / 2 - point[axis] * scale);
    this.pan([0, 0]);
  }

  reveal(kind, id) {
    const around = kind === "link" ? links[id].routers : kind === "lan" ? lanMembers[id] : [id];
    this.found = { kind, id };
    this.centreOn(centreOf(around.map((router) => routers[router].point)), Math.max(this.scale, 1));
  }

  zoom(wanted, around = this.size.map((side) => side / 2)) {
    const factor = Math.min(Math.max(this.scale * wanted, 0.02), 12) / this.scale;
    this.scale *= factor;
    this.pan(this.shift.map((shift, axis) => (around[axis] - shift) * (1 - factor)));
  }

  pan(move) {
    this.shift = this.shift.map((shift, axis) => shift + move[axis]);
    this.isFitted = false;
    this.frame ||= requestAnimationFrame(() => this.draw());
  }

  place(router) {
    return routers[router].point.map((value, axis) => value * this.scale + this.shift[axis]);
  }

  /** Where a LAN's members meet. */
  hub(lan) {
    return data.hubs[lan].map((value, axis) => value * this.scale + this.shift[axis]);
  }

  /** A way across a LAN goes by its hub. */
  acrossLan(link, from) {
    const { routers: ends, lan } = links[link];
    const [a, hub, b] = [this.place(from), this.hub(lan), this.place(ends[0] + ends[1] - from)];
    const length = Math.max(Math.hypot(b[0] - a[0], b[1] - a[1]), 1);
    const right = [(a[1] - b[1]) / length, (b[0] - a[0]) / length];
    const at = (part, aside = 0) =>
      hub.map((middle, axis) => middle + Math.abs(2 * part - 1) * ((part < 0.5 ? a : b)[axis] - middle) + aside * right[axis]);
    const path = (trim = 0, aside = 0) => {
      const part = Math.min(trim / length, 0.3);
      return `M${at(part, aside)}L${at(0.5, aside)} ${at(1 - part, aside)}`;
    };
    return { at, path, right, length };
  }

  /** A link as `from` sees it: points along it and to its right, and path data. */
  curve(link, from = links[link].routers[0]) {
    const { routers: ends, bend, lan } = links[link];
    if (lan !== null) return this.acrossLan(link, from);
    const sense = from === ends[0] ? 1 : -1;
    const [a, b] = [this.place(from), this.place(ends[0] + ends[1] - from)];
    const length = Math.max(Math.hypot(b[0] - a[0], b[1] - a[1]), 1);
    const right = [(a[1] - b[1]) / length, (b[0] - a[0]) / length];
    const bow = 4 * sense * bend * Math.min(LANE, length / 2);
    const at = (part, aside = 0) =>
      a.map((start, axis) => start + part * (b[axis] - start) + (aside + bow * part * (1 - part)) * right[axis]);
    const path = (trim = 0, aside = 0) => {
      const part = Math.min(trim / length, 0.3);
      const [start, middle, end] = [part, 0.5, 1 - part].map((each) => at(each, aside));
      return `M${start}Q${middle.map((value, axis) => 2 * value - (start[axis] + end[axis]) / 2)} ${end}`;
    };
    return { at, path, right, length };
  }

  /** The scene has `failures`, the hops of `primary`, `repaired` and a `second` copy, `ends`, and `loads` by link. */
  show(scene) {
    this.scene = scene;
    this.draw();
  }

  draw() {
    this.frame = null;
    const { failures, primary, repaired, second, ends, loads } = this.scene;
    const isRoomy = HAS_SHORT_NAMES && this.scale * data.clearance >= 70;
    const radius = isRoomy ? 17 : Math.min(Math.max(9 * this.scale, 2.5), 7);
    byId("second-key").textContent = second ? "second copy" : "repaired";
    const [dead, crowd] = [deadLinks(failures), new Crowd()];
    this.links.forEach((group, id) => {
      const [[target, line], d] = [group.children, this.curve(id).path()];
      const state = dead.has(id) ? "down" : links[id].unprotected ? "unprotected" : "";
      const load = dead.has(id) ? undefined : loads?.[id];
      const style = load === undefined ? "" : `stroke-width:${1 + 6 * Math.min(load, 1.2)}px`;
      target.setAttribute("d", d);
      setAttributes(line, { d, style, class: `link ${state} ${isOverloaded(load) ? "overloaded" : ""}` });
    });
    this.routers.forEach((group, id) => {
      const [[x, y], shape] = [this.place(id), group.firstChild];
      const square = { x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius };
      setAttributes(shape, cutRouters.has(id) ? square : { cx: x, cy: y, r: radius });
      const state = failures.routers.has(id) ? "down" : ends.has(id) ? "end" : "";
      shape.setAttribute("class", `router ${state} ${roleOf(id)}`);
    });

    const band = ({ link }) => svg("path", { class: "primary", d: this.curve(link).path() });
    fill(this.under, primary.map(band));
    const marks = this.marks(radius, crowd);
    const tags = [...ends].map(([router, words]) => this.endTag(router, words, radius, crowd));
    const hubs = lans.map((name, lan) => this.note(this.hub(lan), name, crowd));
    const shares = loads ? this.shares(loads, dead, crowd) : [];
    const [arrows, stacks] = this.arrows(repaired ?? primary, repaired ? "repaired" : "flow", radius, crowd);
    const [copyArrows, copyStacks] = this.arrows(second ?? [], "repaired", radius, crowd);
    const names = this.names(isRoomy, radius, crowd);
    const delays = links.map(({ delayUs }, link) => delayUs > 0 && this.noteAlong(link, delayName(delayUs), crowd));
    fill(this.over, arrows, copyArrows, hubs, delays, names, stacks, copyStacks, shares, tags, marks);
  }

  /** Left out where there is no room. */
  note(point, words, crowd) {
    return crowd.claim(point, tagWidth(words), 20) && this.tag(point, words, "share");
  }

  noteAlong(link, words, crowd) {
    return [0.5, 0.7, 0.3].reduce((placed, part) => placed || this.note(this.curve(link).at(part), words, crowd), false);
  }

  marks(radius, crowd) {
    const { failures } = this.scene;
    const cross = ([x, y], reach) => {
      crowd.claim([x, y], 2 * reach, 2 * reach);
      const side = 2 * reach;
      return svg("path", { class: "cross", d: `M${x - reach} ${y - reach}l${side} ${side}m0 ${-side}l${-side} ${side}` });
    };
    const { kind, id } = this.found ?? {};
    const [cx, cy] = kind === "link" ? this.curve(id).at(0.5) : kind === "lan" ? this.hub(id) : kind ? this.place(id) : [];
    return [
      [...failures.links].map((link) => cross(this.curve(link).at(0.5), 7)),
      [...failures.routers].map((router) => cross(this.place(router), radius + 2)),
      kind && svg("circle", { class: "found", cx, cy, r: radius + 9 }),
    ];
  }

  tag([x, y], words, kind) {
    const width = tagWidth(words);
    const box = svg("rect", { x: x - width / 2, y: y - 10, width, height: 20, rx: 4 });
    return svg("g", { class: `tag ${kind}` }, box, svg("text", { x, y: y + 4 }, words));
  }

  /** Goes on the side of the router where it hides the least. */
  endTag(router, words, radius, crowd) {
    const [[x, y], width] = [this.place(router), tagWidth(words)];
    const [across, down] = [radius + 7 + width / 2, radius + 17];
    const obstacles = [
      ...range(routers.length).filter((other) => other !== router).map((other) => this.place(other)),
      ...edges[router].map(({ link }) => this.curve(link).at(0.5)),
    ];
    const sides = [[x, y - down], [x, y + down], [x - across, y], [x + across, y]];
    const room = sides.map(([left, top]) => {
      if (left < width / 2 || left > this.size[0] - width / 2) return -Infinity;
      return least(obstacles.map(([a, b]) => Math.max(Math.abs(a - left) - width / 2, Math.abs(b - top) - 10)));
    });
    const at = sides[room.indexOf(most(room))];
    crowd.claim(at, width, 20);
    return this.tag(at, words, "end");
  }

  /** Arrows keep right, which shows both directions of a U-turn. */
  arrows(hops, kind, radius, crowd) {
    const [arrows, stacks] = [[], []];
    let previous = null;
    for (const { link, router, stack, way } of hops) {
      const { at, path, right, length } = this.curve(link, router);
      const [isLong, aside] = [length > 36, Math.min(radius + 1, 11)];
      arrows.push(svg("path", { class: `${kind} ${isLong ? "headed" : ""}`, d: path(isLong ? radius + 5 : 0, aside) }));
      const words = way === "igp" ? "IGP" : stack.join(" ");
      const width = tagWidth(words);
      const point = at(0.5, aside + 6 + (Math.abs(right[0]) * width) / 2 + Math.abs(right[1]) * 10);
      if ((length > 70 || words !== previous) && crowd.claim(point, width, 20)) {
        stacks.push(this.tag(point, words, kind));
      }
      previous = words;
    }
    return [arrows, stacks];
  }

  shares(loads, dead, crowd) {
    const busiest = range(links.length).filter((link) => !dead.has(link)).sort((a, b) => loads[b] - loads[a]);
    return busiest.slice(0, 10).map((link) => {
      return this.note(this.curve(link).at(0.5), `${Math.round(100 * loads[link])}%`, crowd);
    });
  }

  /** As many names as fit, those on the paths first. */
  names(isRoomy, radius, crowd) {
    const { primary, repaired, ends, failures } = this.scene;
    const found = this.found?.kind === "router" ? [this.found.id] : [];
    const onPaths = [...(repaired ?? []), ...primary].map((hop) => hop.router);
    const others = this.scale > 0.35 || routers.length <= 100 ? range(routers.length) : [];
    const [width, height] = this.size;
    return [...new Set([...found, ...ends.keys(), ...failures.routers, ...onPaths, ...others])].map((id) => {
      const [[x, y], { name }] = [this.place(id), routers[id]];
      if (x < 0 || y < 0 || x > width || y > height) return null;
      if (isRoomy) return svg("text", { class: "inside", x, y: y + 4.5 }, name);
      const fits = (middle) => crowd.claim([x, middle], 6.4 * name.length + 6, 14);
      const middle = [y - radius - 10, y + radius + 10].find(fits);
      return middle !== undefined && svg("text", { class: "name", x, y: middle + 4 }, name);
    });
  }
}

const centreOf = (points) => [0, 1].map((axis) => sum(points.map((point) => point[axis])) / points.length);
const delayName = (microseconds) => `${number(microseconds / 1000)} ms`;
const tagWidth = (words) => 7.3 * words.length + 12;
