"""A network drawn from left to right, each arc as wide as its flow."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from torchrcc.network.plant import Arc, Network
from torchrcc.report.markup import Markup, picture, tag
from torchrcc.results.formatting import exact, number

WIDTH = 900
COLUMNS = (190, 445, 700)
BAR = 10
GAP = 22
FLOW_HEIGHT = 240
COLOURS = 8
MOST_LABEL = 17
# Beyond this, idle arcs and nodes would hide the plan.
MOST_ARCS_DRAWN_IDLE = 30

# A node, or the lane of an arc.
Stop = str | Arc
Segments = list[tuple[Stop, Stop, Arc]]


@dataclass
class _Place:
    column: int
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
    # An arc straight to a product crosses the pools' column in a lane of its own.
    lanes = [arc for arc in drawn if arc.source in network.inputs and arc.target in network.products]
    segments: Segments = []
    for arc in drawn:
        segments += (
            [(arc.source, arc, arc), (arc, arc.target, arc)]
            if arc in lanes
            else [(arc.source, arc.target, arc)]
        )
    sent, received = _totals(segments, drawn, 0), _totals(segments, drawn, 1)
    amounts = {node: max(sent.get(node, 0.0), received.get(node, 0.0)) for node in sent | received}
    columns: list[list[Stop]] = [
        [name for name in names if name in amounts]
        for names in (network.inputs, network.pools, network.products)
    ]
    columns[1] += lanes
    _untangle(columns, segments, drawn)
    scale = FLOW_HEIGHT / (max(sum(amounts[node] for node in column) for column in columns) or 1.0)
    places, height = _placed(columns, {node: amount * scale for node, amount in amounts.items()})
    colours = {name: at % COLOURS for at, name in enumerate(name for name in sent if isinstance(name, str))}
    ends = _ends(segments, places, {arc: flow * scale for arc, flow in drawn.items()})
    ribbons = [_ribbon(arc, flow, scale, ends[arc], colours[arc.source]) for arc, flow in drawn.items()]
    nodes = [_node(node, amounts[node], place) for node, place in places.items() if isinstance(node, str)]
    titles = [
        tag("text", title, x=x + BAR / 2, y=14, text_anchor="middle", class_="heading")
        for title, x in zip(("Inputs", "Pools" if network.pools else "", "Products"), COLUMNS, strict=True)
    ]
    return picture(
        "The flows from inputs through pools to products", WIDTH, height, *titles, *ribbons, *nodes
    )


def _totals(segments: Segments, flows: dict[Arc, float], end: int) -> dict[Stop, float]:
    totals: dict[Stop, float] = defaultdict(float)
    for segment in segments:
        totals[segment[end]] += flows[segment[2]]
    return totals


def _untangle(columns: list[list[Stop]], segments: Segments, flows: dict[Arc, float]) -> None:
    """Sort each column by where its flows lead, so that fewer of them cross."""
    neighbours: dict[Stop, list[tuple[Stop, float]]] = defaultdict(list)
    least = 1e-3 * max(flows.values()) or 1.0
    for source, target, arc in segments:
        neighbours[source].append((target, flows[arc] + least))
        neighbours[target].append((source, flows[arc] + least))
    for index in (1, 2, 0) * 3:
        rank = {node: (at + 0.5) / len(column) for column in columns for at, node in enumerate(column)}
        pull = {
            node: sum(rank[other] * weight for other, weight in neighbours[node])
            / sum(weight for _, weight in neighbours[node])
            for node in columns[index]
        }
        columns[index].sort(key=pull.__getitem__)


def _placed(columns: list[list[Stop]], heights: dict[Stop, float]) -> tuple[dict[Stop, _Place], float]:
    def room(node: Stop) -> float:
        return heights[node] + (GAP if isinstance(node, str) else GAP / 3)

    tallest = max(sum(map(room, column)) for column in columns)
    places = {}
    for index, column in enumerate(columns):
        spare = (tallest - sum(map(room, column))) / max(len(column), 1)
        bottom = GAP - spare / 2
        for node in column:
            bottom += room(node) + spare
            places[node] = _Place(index, bottom - heights[node], heights[node])
    return places, tallest + 1.5 * GAP


def _ends(
    segments: Segments, places: dict[Stop, _Place], widths: dict[Arc, float]
) -> dict[Arc, list[tuple[float, float]]]:
    """The points that each arc's upper edge passes, from left to right."""
    points: dict[Arc, list[tuple[float, float]]] = defaultdict(list)
    for end in (0, 1):
        filled: dict[Stop, float] = defaultdict(float)
        for segment in sorted(segments, key=lambda segment: places[segment[1 - end]].middle):
            place, arc = places[segment[end]], segment[2]
            points[arc].append((COLUMNS[place.column] + BAR * (1 - end), place.top + filled[segment[end]]))
            filled[segment[end]] += widths[arc]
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


def _node(name: str, amount: float, place: _Place) -> Markup:
    left = COLUMNS[place.column]
    x, y, anchor = [
        (left - 6, place.middle + 4, "end"),
        (left + BAR / 2, place.top - 5, "middle"),
        (left + BAR + 6, place.middle + 4, "start"),
    ][place.column]
    short = name if len(name) <= MOST_LABEL else name[: MOST_LABEL - 1] + "…"
    return tag(
        "g",
        tag("title", f"{name}: {number(amount)}"),
        tag("rect", x=left, y=place.top, width=BAR, height=max(place.height, 2.0)),
        tag("text", short, tag("tspan", number(amount, 4), dx=6), x=x, y=y, text_anchor=anchor),
        class_="node",
    )
