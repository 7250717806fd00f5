// Follows a packet through the network, as `sidestep trace` does.

const MOST_PATHS = 8;

const lastHop = (router) => ({ router, link: null, stack: [], way: null });
const stateKey = ({ router, from, packet }) =>
  `${router} ${from} ${packet.stack} ${packet.repairs} ${packet.keepsWaypoints}`;

/** One destination under one set of failures. Paths can be too long to follow by recursion. */
class Walk {
  constructor(all, failures) {
    const [deadExits, deadRouters] = [new Set(failures.exits ?? []), new Set(failures.routers)];
    const exits = all.filter(({ router }) => !deadExits.has(router) && !deadRouters.has(router));
    Object.assign(this, { exits, deadExits, dead: deadLinks(failures), advice: new Map(), costs: null });
  }

  igpNextHop(router) {
    const costs = (this.costs ??= costsTo(this.exits, this.dead));
    if (this.exits.some((exit) => exit.router === router && exit.metric === costs[router])) return undefined;
    const leadsThere = ({ link, to, cost }) =>
      !this.dead.has(link) && admits(to, this.exits) && cost + costs[to] === costs[router];
    return costs[router] < Infinity ? edges[router].find(leadsThere) : undefined;
  }

  verdicts({ router, from, packet }) {
    return new Visit(this, router, from).run(packet);
  }

  cross(router, { port, packet }) {
    const { link, to, farPort } = edgeOn(router, port);
    return { link, next: { router: to, from: farPort, packet } };
  }

  /** The hops that a verdict adds, and either the next state or how the path ends. */
  step(state, { action, failedOver }) {
    const { router } = state;
    if (action.drop) return { hops: [lastHop(router)], outcome: "dropped", reason: action.drop };
    if (action.packet) {
      const { link, next } = this.cross(router, action);
      const changesExit = failedOver && action.packet.stack.at(-1) !== state.packet.stack.at(-1);
      const isRepair = action.packet.repairs > state.packet.repairs || changesExit;
      const way = isRepair ? "repair" : failedOver ? "equal_cost" : "primary";
      return { hops: [{ router, link, stack: action.packet.stack, way }], next };
    }
    const hops = [];
    let at = router;
    for (let edge; action.igp && (edge = this.igpNextHop(at)); at = edge.to) {
      hops.push({ router: at, link: edge.link, stack: [], way: "igp" });
    }
    return { hops: [...hops, lastHop(at)], outcome: "delivered" };
  }

  branches(start, wanted) {
    const paths = [];
    const pending = [{ hops: [], seen: [], next: start }];
    while (pending.length > 0 && paths.length < wanted) {
      const { hops, seen, next: state, outcome, reason = null } = pending.pop();
      if (!state) {
        paths.push({ hops, outcome, reason });
      } else if (seen.includes(stateKey(state))) {
        paths.push({ hops: [...hops, lastHop(state.router)], outcome: "loop", reason });
      } else {
        // A dead member's flows join a live one's path, which is listed once.
        const distinct = new Map();
        for (const verdict of this.verdicts(state)) {
          const key = JSON.stringify(verdict.action);
          if (!distinct.has(key)) distinct.set(key, this.step(state, verdict));
        }
        for (const step of [...distinct.values()].reverse()) {
          pending.push({ ...step, hops: [...hops, ...step.hops], seen: [...seen, stateKey(state)] });
        }
      }
    }
    return paths;
  }

  /** Sends every flow once, and acts on what routers tell each other. False if none was new. */
  takeAdvice(start) {
    const [heard, seen, pending] = [[], new Set(), [{ next: start }]];
    while (pending.length > 0) {
      const { next: state, told } = pending.pop();
      if (told) heard.push(told);
      if (!state || seen.has(stateKey(state))) continue;
      seen.add(stateKey(state));
      const sender = edgeOn(state.router, state.from);
      for (const { action, advice } of this.verdicts(state).reverse()) {
        pending.push({
          told: advice && sender && [adviceKey(sender.to, sender.farPort, state.packet.stack), advice],
          next: action.packet && this.cross(state.router, action).next,
        });
      }
    }
    let isNew = false;
    for (const [key, advice] of heard) {
      const old = this.advice.get(key);
      if (!old || (advice.blocked && !old.blocked)) {
        this.advice.set(key, advice);
        isNew = true;
      }
    }
    return isNew;
  }
}

function firstPacket(router, { sid, exceptions }) {
  if (sid === null || exceptions[router] === null) return null;
  const [stack, keepsWaypoints] = exceptions[router] ?? [sid === routers[router].sid ? [] : [sid], false];
  return { stack, repairs: 0, keepsWaypoints };
}

/** The path of each copy, if the packet is hitless. */
function traceCopies({ router }, { ingress }, failures) {
  const walk = Object.assign(new Walk(ingress.exits, failures), { isOfCopies: true });
  const start = (stack) => ({ router, from: null, packet: { stack, repairs: limits.repairs, keepsWaypoints: true } });
  return (ingress.copies[router] ?? []).flatMap((stack) => walk.branches(start(stack), 1));
}

/** `settled` has the paths once routers have told each other of U-turns, if those differ. */
function trace(from, to, failures) {
  const packet = firstPacket(from.router, to.ingress);
  if (!packet) {
    const stuck = { hops: [lastHop(from.router)], outcome: "dropped", reason: "no_rule" };
    return { paths: [stuck], hasMore: false, settled: null };
  }
  const [walk, start] = [new Walk(to.ingress.exits, failures), { router: from.router, from: null, packet }];
  const copies = traceCopies(from, to, failures);
  if (copies.some(({ hops }) => hops.length > 1)) return { paths: copies, hasMore: false, settled: null, isHitless: true };
  const found = walk.branches(start, MOST_PATHS + 1);
  const paths = found.slice(0, MOST_PATHS);
  while (walk.takeAdvice(start));
  const settled = walk.branches(start, MOST_PATHS);
  const differs = JSON.stringify(settled) !== JSON.stringify(paths);
  return { paths, hasMore: found.length > MOST_PATHS, settled: differs ? settled : null };
}
