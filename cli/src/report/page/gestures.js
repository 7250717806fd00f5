// Pans and zooms the map by mouse, keyboard and touch.

function listenForGestures(map) {
  const { element } = map;
  const inMap = ([x, y]) => {
    const { left, top } = element.getBoundingClientRect();
    return [x - left, y - top];
  };

  let grip = null;
  element.addEventListener("pointerdown", ({ clientX, clientY, isPrimary }) => {
    [grip, map.dragged] = [isPrimary ? [clientX, clientY] : null, !isPrimary];
  });
  // The browser cancels a finger that scrolls the page.
  ["pointerup", "pointercancel"].forEach((type) => addEventListener(type, () => (grip = null)));
  addEventListener("pointermove", ({ clientX, clientY, pointerType }) => {
    const move = grip && [clientX - grip[0], pointerType === "touch" ? 0 : clientY - grip[1]];
    if (!move || (!map.dragged && Math.hypot(...move) < 4)) return;
    [grip, map.dragged] = [[clientX, clientY], true];
    map.pan(move);
  });

  let pinch = null;
  const followFingers = (event) => {
    const fingers = [...event.touches].map(({ clientX, clientY }) => inMap([clientX, clientY]));
    if (fingers.length !== 2) return (pinch = null);
    if (event.cancelable) event.preventDefault();
    const [[ax, ay], [bx, by]] = fingers;
    const now = { middle: centreOf(fingers), spread: Math.max(Math.hypot(ax - bx, ay - by), 1) };
    if (pinch) {
      map.pan(now.middle.map((value, axis) => value - pinch.middle[axis]));
      map.zoom(now.spread / pinch.spread, now.middle);
    }
    pinch = now;
  };
  ["touchstart", "touchmove", "touchend", "touchcancel"].forEach((type) => element.addEventListener(type, followFingers, { passive: false }));

  element.addEventListener("wheel", (event) => {
    // Until the map is in use, the wheel scrolls the page.
    if (!event.ctrlKey && document.activeElement !== element) return;
    event.preventDefault();
    map.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, inMap([event.clientX, event.clientY]));
  });

  const keys = {
    ArrowLeft: () => map.pan([60, 0]),
    ArrowRight: () => map.pan([-60, 0]),
    ArrowUp: () => map.pan([0, 60]),
    ArrowDown: () => map.pan([0, -60]),
    "+": () => map.zoom(1.5),
    "=": () => map.zoom(1.5),
    "-": () => map.zoom(1 / 1.5),
    0: () => map.fit(),
  };
  element.addEventListener("keydown", (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  });
}
