"""The hierarchy or the network, as inline SVG."""

import math
from collections import defaultdict
from html import escape
from typing import TypeAlias

from openmdao_atc.reporting.charts import svg, text
from openmdao_atc.reporting.digest import ElementSummary, shorten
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


def is_hierarchy(history: History) -> bool:
    return any(element.parent is not None for element in history.elements.values())


def diagram(history: History, ranked: list[ElementSummary]) -> str:
    edges = _edges(history, ranked)
    worst = ranked[0].link.name if ranked and ranked[0].last_open >= 0 else None
    depths = _depths(history)
    leaves = depths.keys() - {element.parent for element in history.elements.values()}
    if not is_hierarchy(history):
        picture = _ring(list(depths), None, edges, worst)
        note = "A line joins elements that share a link."
        if any(None in pair for pair in edges):
            note += " Links among more than two meet at the coordinator."
    elif max(len(leaves), max(depths.values()) + 1) <= _MAX_TREE:
        picture = _tree(history, depths, edges, worst)
        note = "Targets go down, and responses come up."
    else:
        top, *others = depths
        picture = _ring(others, top, edges, worst)
        note = "The top element is in the middle, and each other is followed by its children."
    if any(worst in links for links in edges.values()):
        note += f' The worst link, <b class="worst">{escape(str(worst))}</b>, is in orange.'
    note += " Point at a line or an element for names in full."
    return f'<figure class="diagram">{picture}<figcaption class="note">{note}</figcaption></figure>'


def _depths(history: History) -> dict[str, int]:
    """Each element's level, in depth-first order."""
    children = defaultdict(list)
    for element in reversed(history.elements.values()):
        children[element.parent].append(element.name)
    depths, stack = {}, [(name, 0) for name in children[None]]
    while stack:
        name, depth = stack.pop()
        depths[name] = depth
        stack += [(child, depth + 1) for child in children[name]]
    return depths


def _edges(history: History, ranked: list[ElementSummary]) -> Edges:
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


def _name(party: Party) -> str:
    return "coordinator" if party is None else party


def _edge(pair: tuple[Party, Party], links: list[str], worst: Party, path: str) -> str:
    kind = "edge worst" if worst in links else "edge"
    tip = f"{_name(pair[0])} and {_name(pair[1])}: {', '.join(links) or 'no links'}"
    return f'<path class="{kind}" d="{path}"><title>{escape(tip)}</title></path>'


def _caption(spots: list[Point], links: list[str], worst: Party, taken: list[Area]) -> str:
    """At the first spot where it covers nothing. Without one, the line's tip has the names."""
    count = 2 if len(", ".join(links[:2])) <= 12 else 1
    shown = ", ".join(shorten(name, 13) for name in links[:count])
    shown += f" +{len(links) - count}" * (len(links) > count)
    for x, y in spots if links else ():
        own = x, y, _LETTER * len(shown), 14.0
        if all(
            2 * abs(x - a) >= own[2] + width or 2 * abs(y - b) >= own[3] + height
            for a, b, width, height in taken
        ):
            taken.append(own)
            kind = "caption worst" if worst in links else "caption"
            return text(x, y, shown, attributes=f'class="{kind}"')
    return ""


def _area(at: Point, party: Party) -> Area:
    return *at, max(56, _LETTER * len(shorten(_name(party), 16)) + 12), 28


def _box(at: Point, party: Party) -> str:
    (x, y, width, _), label = _area(at, party), shorten(_name(party), 16)
    return (
        f'<g class="{"hub" if party is None else "node"}"><title>{escape(_name(party))}</title>'
        f'<rect x="{x - width / 2:.1f}" y="{y - 14:.1f}" width="{width:.1f}" height="28" rx="5"/>'
        f"{text(x, y, label)}</g>"
    )


def _tree(history: History, depths: dict[str, int], edges: Edges, worst: Party) -> str:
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
    lines, captions, taken = [], [], [_area(at, party) for party, at in places.items()]
    for pair, links in edges.items():
        (x0, y0), (x1, y1) = sorted((places[party] for party in pair), key=lambda p: p[1])
        path = f"M{x0:.1f} {y0}C{x0:.1f} {y0 + 55} {x1:.1f} {y1 - 80} {x1:.1f} {y1}"
        lines.append(_edge(pair, links, worst, path))
        if None not in pair:
            captions.append(_caption([(x1, y1 - 27)], links, worst, taken))
    boxes = [_box(at, party) for party, at in places.items()]
    return svg(width, 36 + down * max(depths.values()), "Hierarchy", lines + captions + boxes)


def _ring(names: list[str], hub: Party, edges: Edges, worst: Party) -> str:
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

    lines, captions, taken = [], [], [_area(at, party) for party, at in places.items()]
    for pair, links in sorted(edges.items(), key=lambda edge: worst in edge[1]):
        (x0, y0), (x1, y1) = (places[party] for party in pair)
        x, y = (x0 + x1) / 2, (y0 + y1) / 2
        bend = x, y
        if not boxed and set(pair).isdisjoint(inner):
            # Straight lines between neighbours would hide under the dots.
            bend = x + (cx - x) / 4, y + (cy - y) / 4
        elif inner and math.hypot(x - cx, y - cy) < 1:
            # Around the hub, not under it.
            bend = x + (y1 - y0) / 3, y + (x0 - x1) / 4
        path = f"M{x0:.1f} {y0:.1f}Q{bend[0]:.1f} {bend[1]:.1f} {x1:.1f} {y1:.1f}"
        lines.append(_edge(pair, links, worst, path))
        if boxed and len(edges) <= 12:
            # Off centre, where lines that cross the ring don't meet.
            spots = [
                (
                    (1 - t) ** 2 * x0 + 2 * t * (1 - t) * bend[0] + t**2 * x1,
                    (1 - t) ** 2 * y0 + 2 * t * (1 - t) * bend[1] + t**2 * y1,
                )
                for t in (0.58, 0.42, 0.7, 0.3)
            ]
            captions.append(_caption(spots, links, worst, taken))
    if boxed:
        nodes = [_box(at, party) for party, at in places.items()]
    else:
        marked = {party for pair, links in edges.items() if worst in links for party in pair}
        labelled = _spaced(names, marked, math.ceil(count * _LABEL_PITCH / math.tau / rx - 1e-9))
        size = min(5.0, math.pi * rx / count * 0.8)
        nodes = [_dot(places[name], angles[name], name, size, name in labelled) for name in names]
        nodes += [_box(places[party], party) for party in inner]
    body = [f'<g class="{"dense" if len(edges) > 60 else "sparse"}">', *lines, "</g>"]
    label = "Network" if hub is None else "Hierarchy"
    return svg(2 * cx, 2 * cy, label, body + captions + nodes)


def _spaced(names: list[str], preferred: set[Party], stride: int) -> set[str]:
    """As many names as fit around the ring, `stride` places apart or more."""
    chosen, blocked = set(), set[int]()
    for k, name in sorted(enumerate(names), key=lambda item: item[1] not in preferred):
        if k not in blocked:
            chosen.add(name)
            blocked |= {(k + offset) % len(names) for offset in range(1 - stride, stride)}
    return chosen


def _dot(at: Point, angle: float, name: str, size: float, labelled: bool) -> str:
    (x, y), label = at, ""
    if labelled:
        flipped = math.cos(angle) < 0
        turn = f'transform="rotate({math.degrees(angle) + 180 * flipped:.1f} {x:.1f} {y:.1f})"'
        start, anchor = (x - 9, "end") if flipped else (x + 9, "start")
        label = text(start, y, shorten(name, 20), anchor, turn)
    return (
        f'<g class="dot"><title>{escape(name)}</title>'
        f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{size:.1f}"/>{label}</g>'
    )
