"""A network drawn from left to right, each arc as wide as its flow."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

from torchrcc.network.plant import Arc, Network
from torchrcc.results.formatting import exact, number
from torchrcc.results.markup import Markup, picture, tag

LEFT, RIGHT = 190, 200  # room for the names of inputs and products
SPAN = 510  # from the inputs to the products, unless pools in series need more
LEAST_STEP = 170  # the width of a pool's label
BAR = 10
GAP = 22
FLOW_HEIGHT = 240
COLOURS = 8
MOST_LABEL = 17
# Beyond this, idle arcs and nodes would hide the plan.
MOST_ARCS_DRAWN_IDLE = 30

# A node, or the lane in which an arc crosses a column.
Stop = str | tuple[Arc, int]
Segments = list[tuple[Stop, Stop, Arc]]


@dataclass
class _Place:
    left: float
    top: float
    height: float

    @property
    def middle(self) -> float:
        return self.top + self.height / 2


def flow_diagram(network: Network, flows: dict[str, float]) -> Markup:
    largest = max(flows.values())
    used = {arc: flows[arc.name] for arc in network.arcs if flows[arc.name] > 1e-9 * largest}
    drawn = dict.fromkeys(network.arcs, 0.0) | used if len(network.arcs) <= MOST_ARCS_DRAWN_IDLE else used
    if not drawn:
        return tag("p", "Nothing flows in this plan.")
    columns, segments = _columns(replace(network, arcs=tuple(drawn)))
    sent, received = _totals(segments, drawn, 0), _totals(segments, drawn, 1)
    amounts = {node: max(sent.get(node, 0.0), received.get(node, 0.0)) for node in sent | received}
    _untangle(columns, segments, drawn)
    scale = FLOW_HEIGHT / (max(sum(amounts[node] for node in column) for column in columns) or 1.0)
    step = max(SPAN / (len(columns) - 1), LEAST_STEP)
    right = LEFT + step * (len(columns) - 1)
    places, height = _placed(columns, step, {node: amount * scale for node, amount in amounts.items()})
    colours = {name: at % COLOURS for at, name in enumerate(name for name in sent if isinstance(name, str))}
    ends = _ends(segments, places, {arc: flow * scale for arc, flow in drawn.items()})
    ribbons = [_ribbon(arc, flow, scale, ends[arc], colours[arc.source]) for arc, flow in drawn.items()]
    nodes = [
        _node(node, amounts[node], places[node], (at > 0) + (at == len(columns) - 1))
        for at, column in enumerate(columns)
        for node in column
        if isinstance(node, str)
    ]
    unit = f" ({network.units.flow})" if network.units.flow else ""
    headings = {
        f"Inputs{unit}": LEFT,
        "Pools" if network.pools else "": (LEFT + right) / 2,
        f"Products{unit}": right,
    }
    titles = [
        tag("text", title, x=x + BAR / 2, y=14, text_anchor="middle", class_="heading")
        for title, x in headings.items()
    ]
    return picture(
        "The flows from inputs through pools to products", right + RIGHT, height, *titles, *ribbons, *nodes
    )


def _columns(drawn: Network) -> tuple[list[list[Stop]], Segments]:
    """Each pool stands to the right of those that feed it. An arc has a lane in each column that it skips."""
    last = 2 + max(drawn.levels.values(), default=0)
    column_of = dict.fromkeys(drawn.inputs, 0) | {name: 1 + level for name, level in drawn.levels.items()}
    column_of |= dict.fromkeys(drawn.products, last)
    touched = {name for arc in drawn.arcs for name in (arc.source, arc.target)}
    columns: list[list[Stop]] = [[] for _ in range(last + 1)]
    for name in filter(touched.__contains__, column_of):
        columns[column_of[name]].append(name)
    segments: Segments = []
    for arc in drawn.arcs:
        lanes = [(arc, at) for at in range(column_of[arc.source] + 1, column_of[arc.target])]
        for lane in lanes:
            columns[lane[1]].append(lane)
        stops: list[Stop] = [arc.source, *lanes, arc.target]
        segments += [(source, target, arc) for source, target in pairwise(stops)]
    return columns, segments


def _totals(segments: Segments, flows: dict[Arc, float], end: int) -> dict[Stop, float]:
    totals: dict[Stop, float] = defaultdict(float)
    for source, target, arc in segments:
        totals[(source, target)[end]] += flows[arc]
    return totals


def _untangle(columns: list[list[Stop]], segments: Segments, flows: dict[Arc, float]) -> None:
    """Sort each column by where its flows lead, so that fewer of them cross."""
    neighbours: dict[Stop, list[tuple[Stop, float]]] = defaultdict(list)
    least = 1e-3 * max(flows.values()) or 1.0
    for source, target, arc in segments:
        neighbours[source].append((target, flows[arc] + least))
        neighbours[target].append((source, flows[arc] + least))
    rank = {node: (at + 0.5) / len(column) for column in columns for at, node in enumerate(column)}
    for column in [*columns[1:], columns[0]] * 3:
        pull = {
            node: sum(rank[other] * weight for other, weight in neighbours[node])
            / sum(weight for _, weight in neighbours[node])
            for node in column
        }
        column.sort(key=pull.__getitem__)
        rank |= {node: (at + 0.5) / len(column) for at, node in enumerate(column)}


def _placed(
    columns: list[list[Stop]], step: float, heights: dict[Stop, float]
) -> tuple[dict[Stop, _Place], float]:
    def room(node: Stop) -> float:
        return heights[node] + (GAP if isinstance(node, str) else GAP / 3)

    tallest = max(sum(map(room, column)) for column in columns)
    places = {}
    for index, column in enumerate(columns):
        spare = (tallest - sum(map(room, column))) / max(len(column), 1)
        bottom = GAP - spare / 2
        for node in column:
            bottom += room(node) + spare
            places[node] = _Place(LEFT + index * step, bottom - heights[node], heights[node])
    return places, tallest + 1.5 * GAP


def _ends(
    segments: Segments, places: dict[Stop, _Place], widths: dict[Arc, float]
) -> dict[Arc, list[tuple[float, float]]]:
    """The points that each arc's upper edge passes, from left to right."""
    points: dict[Arc, list[tuple[float, float]]] = defaultdict(list)
    for end in (0, 1):
        filled: dict[Stop, float] = defaultdict(float)
        sides = [
            (source, target, arc) if end == 0 else (target, source, arc) for source, target, arc in segments
        ]
        for stop, _, arc in sorted(sides, key=lambda side: places[side[1]].middle):
            points[arc].append((places[stop].left + BAR * (1 - end), places[stop].top + filled[stop]))
            filled[stop] += widths[arc]
    return {arc: sorted(passed) for arc, passed in points.items()}


def _curve(points: list[tuple[float, float]]) -> str:
    steps = (
        f"C{(x0 + x1) / 2:.1f},{y0:.1f} {(x0 + x1) / 2:.1f},{y1:.1f} {x1:.1f},{y1:.1f}"
        for (x0, y0), (x1, y1) in zip(points, points[1:], strict=False)
    )
    return f"{points[0][0]:.1f},{points[0][1]:.1f}" + "".join(steps)


def _ribbon(arc: Arc, flow: float, scale: float, edge: list[tuple[float, float]], colour: int) -> Markup:
    title = tag("title", f"{arc.name}: {exact(flow)}")
    if not flow:
        return tag("path", title, d=f"M{_curve(edge)}", class_="idle")
    lower_edge = [(x, y + max(flow * scale, 1.0)) for x, y in reversed(edge)]
    return tag("path", title, d=f"M{_curve(edge)}L{_curve(lower_edge)}Z", class_=f"flow colour{colour}")


def _node(name: str, amount: float, place: _Place, kind: int) -> Markup:
    """`kind` is 0 for an input, 1 for a pool and 2 for a product."""
    left = place.left
    x, y, anchor = [
        (left - 6, place.middle + 4, "end"),
        (left + BAR / 2, place.top - 5, "middle"),
        (left + BAR + 6, place.middle + 4, "start"),
    ][kind]
    short = name if len(name) <= MOST_LABEL else name[: MOST_LABEL - 1] + "…"
    return tag(
        "g",
        tag("title", f"{name}: {number(amount)}"),
        tag("rect", x=left, y=place.top, width=BAR, height=max(place.height, 2.0)),
        tag("text", short, tag("tspan", number(amount, 4), dx=6), x=x, y=y, text_anchor=anchor),
        class_="node",
    )
