"""The layout of the hierarchy or the network, in pixels. `sections/structure.html` draws it."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import TypeAlias

from openmdao_atc.reporting.digest import LinkStanding, shorten
from openmdao_atc.reporting.history import History

#: An element's name, or None for the coordinator.
Party: TypeAlias = str | None
#: The links between two parties, worst first.
Edges: TypeAlias = dict[tuple[Party, Party], list[str]]
Point: TypeAlias = tuple[float, float]
#: A centre, a width and a height.
Area: TypeAlias = tuple[float, float, float, float]

#: Pixels that a letter needs.
_LETTER = 7.2
#: A tree with more leaves or levels than this no longer fits the page, and is drawn as a ring.
_MAX_TREE = 8
#: Pixels along the ring that a label needs.
_LABEL_PITCH = 12


@dataclass
class Drawing:
    width: float
    height: float
    edges: Edges
    #: The link to highlight.
    worst: str | None
    is_tree: bool = False
    #: Per edge, its SVG path data.
    paths: dict[tuple[Party, Party], str] = field(default_factory=dict)
    #: Each caption's centre, its text, and the links that it stands for.
    captions: list[tuple[Point, str, list[str]]] = field(default_factory=list)
    #: Each box's area and label.
    boxes: dict[Party, tuple[Area, str]] = field(default_factory=dict)
    #: On a crowded ring: each element's centre, and its label's angle in degrees if it has one.
    dots: dict[str, tuple[Point, float | None]] = field(default_factory=dict)
    dot_radius: float = 0.0

    @property
    def shows_worst(self) -> bool:
        return any(self.worst in links for links in self.edges.values())

    def add_box(self, party: Party, at: Point) -> None:
        label = shorten("coordinator" if party is None else party, 16)
        self.boxes[party] = (*at, max(56, _LETTER * len(label) + 12), 28), label

    def add_caption(self, spots: list[Point], links: list[str]) -> None:
        """At the first spot where it covers nothing. Without one, the line's tip has the names."""
        count = 2 if len(", ".join(links[:2])) <= 12 else 1
        shown = ", ".join(shorten(name, 13) for name in links[:count])
        shown += f" +{len(links) - count}" * (len(links) > count)
        taken = [area for area, _ in self.boxes.values()]
        taken += [_text_area(at, text) for at, text, _ in self.captions]
        for spot in spots if links else ():
            if not any(_overlap(_text_area(spot, shown), area) for area in taken):
                self.captions.append((spot, shown, links))
                return


def is_hierarchy(history: History) -> bool:
    return any(element.parent is not None for element in history.elements.values())


def draw(history: History, ranked: list[LinkStanding]) -> Drawing:
    edges = _edges(history, ranked)
    worst = ranked[0].link.name if ranked and ranked[0].last_open >= 0 else None
    depths = _depths(history)
    if not is_hierarchy(history):
        return _ring(list(depths), None, edges, worst)
    leaves = depths.keys() - {element.parent for element in history.elements.values()}
    if max(len(leaves), max(depths.values()) + 1) <= _MAX_TREE:
        return _tree(history, depths, edges, worst)
    top, *others = depths
    return _ring(others, top, edges, worst)


def _depths(history: History) -> dict[str, int]:
    """Each element's depth, in depth-first order."""
    children = defaultdict(list)
    for element in reversed(history.elements.values()):
        children[element.parent].append(element.name)
    depths, stack = {}, [(name, 0) for name in children[None]]
    while stack:
        name, depth = stack.pop()
        depths[name] = depth
        stack += [(child, depth + 1) for child in children[name]]
    return depths


def _edges(history: History, ranked: list[LinkStanding]) -> Edges:
    edges: Edges = {
        (e.parent, e.name): [] for e in history.elements.values() if e.parent is not None
    }
    is_nested = is_hierarchy(history)
    for standing in ranked:
        link, holders = standing.link, standing.link.holders
        pairs = list(dict.fromkeys(zip(link.setters, link.responders)))
        if len(holders) == 2 and not is_nested:
            # Through the coordinator, every network would look like the same star.
            pairs = [(holders[0], holders[1])]
        for a, b in pairs:
            if a != b:
                edges.setdefault((b, a) if (b, a) in edges else (a, b), []).append(link.name)
    return edges


def _text_area(at: Point, text: str) -> Area:
    return *at, _LETTER * len(text), 14


def _overlap(a: Area, b: Area) -> bool:
    return 2 * abs(a[0] - b[0]) < a[2] + b[2] and 2 * abs(a[1] - b[1]) < a[3] + b[3]


def _tree(history: History, depths: dict[str, int], edges: Edges, worst: str | None) -> Drawing:
    across, down = 135, 90
    below: dict[Party, list[float]] = defaultdict(list)
    parents = {element.parent for element in history.elements.values()}
    leaves = [name for name in depths if name not in parents]
    places: dict[Party, Point] = {}
    for name in reversed(depths):
        xs = below[name] or [across * (leaves.index(name) + 0.5)]
        places[name] = (min(xs) + max(xs)) / 2, 18 + down * depths[name]
        below[history.elements[name].parent].append(places[name][0])
    width = across * len(leaves)
    if any(None in pair for pair in edges):
        places[None] = width + across / 2, 18
        width += across
    drawing = Drawing(width, 36 + down * max(depths.values()), edges, worst, is_tree=True)
    for party, at in places.items():
        drawing.add_box(party, at)
    for pair, links in edges.items():
        (x0, y0), (x1, y1) = sorted((places[party] for party in pair), key=lambda p: p[1])
        drawing.paths[pair] = f"M{x0:.1f} {y0}C{x0:.1f} {y0 + 55} {x1:.1f} {y1 - 80} {x1:.1f} {y1}"
        if None not in pair:
            drawing.add_caption([(x1, y1 - 27)], links)
    return drawing


def _ring(names: list[str], hub: Party, edges: Edges, worst: str | None) -> Drawing:
    count = len(names)
    boxed = count <= _MAX_TREE
    if boxed:
        rx, ry = (220.0 * (count > 1), 130.0 * (count > 2))
        cx, cy = rx + 70, ry + 18
    else:
        rx = ry = min(max(130, count * _LABEL_PITCH / math.tau), 300)
        cx = cy = rx + 20 + 6.5 * min(max(map(len, names)), 20)
    angles = {name: math.pi + math.tau * k / count for k, name in enumerate(names)}
    places: dict[Party, Point] = {
        name: (cx + rx * math.cos(angle), cy + ry * math.sin(angle))
        for name, angle in angles.items()
    }
    parties = {party for pair in edges for party in pair}
    inner = [party for party in dict.fromkeys([hub, None]) if party in parties]
    places |= {party: (cx, cy + 44 * k) for k, party in enumerate(inner)}

    drawing = Drawing(2 * cx, 2 * cy, edges, worst)
    for party in places if boxed else inner:
        drawing.add_box(party, places[party])
    for pair, links in sorted(edges.items(), key=lambda edge: worst in edge[1]):
        (x0, y0), (x1, y1) = (places[party] for party in pair)
        # The control point of a quadratic Bézier curve.
        x, y = (x0 + x1) / 2, (y0 + y1) / 2
        if not boxed and set(pair).isdisjoint(inner):
            # Straight lines between neighbours would hide under the dots.
            x, y = x + (cx - x) / 4, y + (cy - y) / 4
        elif inner and math.hypot(x - cx, y - cy) < 1:
            # Around the hub, not under it.
            x, y = x + (y1 - y0) / 3, y + (x0 - x1) / 4
        drawing.paths[pair] = f"M{x0:.1f} {y0:.1f}Q{x:.1f} {y:.1f} {x1:.1f} {y1:.1f}"
        if boxed and len(edges) <= 12:
            # Off centre, where lines that cross the ring don't meet.
            spots = [
                (
                    (1 - t) ** 2 * x0 + 2 * t * (1 - t) * x + t**2 * x1,
                    (1 - t) ** 2 * y0 + 2 * t * (1 - t) * y + t**2 * y1,
                )
                for t in (0.58, 0.42, 0.7, 0.3)
            ]
            drawing.add_caption(spots, links)
    if not boxed:
        marked = {party for pair, links in edges.items() if worst in links for party in pair}
        labelled = _spaced(names, marked, math.ceil(count * _LABEL_PITCH / math.tau / rx - 1e-9))
        drawing.dot_radius = min(5.0, math.pi * rx / count * 0.8)
        for name in names:
            angle = math.degrees(angles[name]) if name in labelled else None
            drawing.dots[name] = places[name], angle
    return drawing


def _spaced(names: list[str], preferred: set[Party], stride: int) -> set[str]:
    """As many names as fit around the ring, `stride` places apart or more."""
    chosen, blocked = set(), set[int]()
    for k, name in sorted(enumerate(names), key=lambda item: item[1] not in preferred):
        if k not in blocked:
            chosen.add(name)
            blocked |= {(k + offset) % len(names) for offset in range(1 - stride, stride)}
    return chosen
