// The things that can fail: links, routers, exits, whole LANs, and a member's port on a LAN.

const lanPorts = lanMembers.flatMap((members, lan) => members.map((router) => ({ lan, router })));
const linksOfPort = lanPorts.map(({ lan, router }) => linksOfLan(lan).filter((link) => links[link].routers.includes(router)));

const NAMERS = {
  link: (id) => linkName(id),
  lan: (id) => lans[id],
  port: (id) => `${routers[lanPorts[id].router].name} on ${lans[lanPorts[id].lan]}`,
  router: (id) => routers[id].name,
  exit: (id) => `${routers[id].name}'s own port`,
};
const partName = (kind, id) => NAMERS[kind](id);

/** The failures as the fewest parts. A LAN is a link for each pair of its members. */
function partsDown(failures) {
  const areDown = (list) => list.every((link) => failures.links.has(link));
  const lan = range(lans.length).filter((id) => areDown(linksOfLan(id)));
  const port = range(lanPorts.length).filter((id) => !lan.includes(lanPorts[id].lan) && areDown(linksOfPort[id]));
  const explained = new Set([...lan.flatMap(linksOfLan), ...port.flatMap((id) => linksOfPort[id])]);
  const link = [...failures.links].filter((id) => !explained.has(id));
  return { link, lan, port, router: [...failures.routers], exit: [...failures.exits] };
}

/** Fails a part, or restores it if it is down. */
function togglePart(failures, kind, id) {
  const down = partsDown(failures);
  if (kind === "port" && down.lan.includes(lanPorts[id].lan)) return togglePart(failures, "lan", lanPorts[id].lan);
  const failed = failures[`${kind}s`] ?? failures.links;
  const ids = kind === "lan" ? linksOfLan(id) : kind === "port" ? linksOfPort[id] : [id];
  const isDown = ids.every((each) => failed.has(each));
  ids.forEach((each) => (isDown ? failed.delete(each) : failed.add(each)));
  // Two failed ports of a LAN share a link.
  if (kind === "port") down.port.filter((other) => other !== id).flatMap((other) => linksOfPort[other]).forEach((link) => failed.add(link));
}
