"""A relationship drawn with its confidence set."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.report.description import Panel
from jvarcomp.analyze.report.plots import plain
from jvarcomp.models.relationship import SetShape

_MOST_PANELS, _MOST_MARKS = 4, 2000
_SHADE = {"color": "C1", "alpha": 0.2, "linewidth": 0}


class Scene(NamedTuple):
    """The rows without block effects, the points as observed and as fitted, and the estimates."""

    responses: list[str]
    rows: np.ndarray
    observed: Any
    fitted: np.ndarray
    centre: np.ndarray
    slopes: np.ndarray
    sets: Any
    level: float


def panels(scene: Scene) -> list[Panel]:
    relations, dimension = scene.slopes.shape
    kinds = [_line] if dimension == 1 else [_edge_on, _region]
    shown = range(min(relations, _MOST_PANELS // len(kinds)))
    return [functools.partial(kind, scene, index) for index in shown for kind in kinds]


def _line(scene: Scene, relation: int, axes: Any) -> None:
    """A relation in one variable, over the fan of the slopes in its set."""
    view = np.eye(len(scene.responses))[:, [0, 1 + relation]]
    _points(scene, view, scene.slopes[relation, 0], axes)
    shape = SetShape(int(scene.sets.shape[relation, 0]))
    name = f"exact {100 * scene.level:g}% set of slopes"
    if shape == SetShape.EMPTY:
        axes.fill([], [], label=f"{name}: empty", **_SHADE)
    else:
        # Angles are measured as the eye sees them, so that the fan can pass the vertical.
        centre, limits = scene.centre @ view, np.array([axes.get_xlim(), axes.get_ylim()])
        reach = abs(limits - centre[:, None]).max(1)
        ends = np.array([scene.sets.lower[relation, 0], scene.sets.upper[relation, 0]])
        start, stop = np.arctan(ends * reach[0] / reach[1])
        if shape == SetShape.TWO_RAYS:
            start, stop = stop, start + np.pi
        angles = np.linspace(start, stop, 50)
        arc = 2 * reach * np.column_stack([np.cos(angles), np.sin(angles)])
        fan = centre + np.vstack([[0, 0], arc, [0, 0], -arc])
        axes.fill(*fan.T, label=name + ": all" * (shape == SetShape.WHOLE_LINE), zorder=0, **_SHADE)
    axes.set(title="Fitted relation", xlabel=plain(scene.responses[0]))
    axes.set_ylabel(plain(scene.responses[1 + relation]))
    axes.legend(fontsize="small", framealpha=0.6, edgecolor="none")


def _edge_on(scene: Scene, relation: int, axes: Any) -> None:
    """A relation in several variables, seen from where it looks like a line."""
    dimension = scene.slopes.shape[1]
    view = np.zeros((len(scene.responses), 2))
    view[:dimension, 0], view[dimension + relation, 1] = scene.slopes[relation], 1
    _points(scene, view, 1, axes)
    axes.set(title="Fitted relation, edge on", xlabel="the other responses times their slopes")
    axes.set_ylabel(plain(scene.responses[dimension + relation]))
    axes.legend(fontsize="small", framealpha=0.6, edgecolor="none")


def _region(scene: Scene, relation: int, axes: Any) -> None:
    """The pairs of the first two slopes that some choice of the others puts in the set."""
    quadric, estimate = scene.sets.quadric[relation], scene.slopes[relation, :2]
    kept, others = np.array([0, 1, -1]), np.arange(2, len(quadric) - 1)
    rest, cross = quadric[np.ix_(others, others)], quadric[np.ix_(others, kept)]
    shadow = -np.eye(3)
    if (np.linalg.eigvalsh(rest) > 0).all():
        shadow = quadric[np.ix_(kept, kept)] - cross.T @ np.linalg.solve(rest, cross)
    ends = np.array([scene.sets.lower[relation, :2], scene.sets.upper[relation, :2]])
    spread = scene.rows.std(0)
    usual = abs(estimate) + spread[len(quadric) - 1 + relation] / spread[:2]
    reach = np.where(np.isfinite(ends).all(0), abs(ends - estimate).max(0), 2 * usual)
    x, y = np.meshgrid(*(estimate + 1.3 * reach * np.linspace(-1, 1, 400)[:, None]).T)
    vectors = np.stack([-x, -y, np.ones_like(x)], -1)
    excess = ((vectors @ shadow) * vectors).sum(-1)
    if excess.min() < 0:
        axes.contourf(x, y, excess, [excess.min(), 0], colors="C1", alpha=_SHADE["alpha"])
    remark = ": empty" * bool(scene.sets.shape[relation, 0] == SetShape.EMPTY)
    axes.fill([], [], label=f"exact {100 * scene.level:g}% set{remark}", **_SHADE)
    axes.plot(*estimate, "o", color="C1", label="estimate")
    axes.set(title="Confidence set", xlim=x[0, [0, -1]], ylim=y[[0, -1], 0])
    axes.set_xlabel(f"slope on {plain(scene.responses[0])}")
    axes.set_ylabel(f"slope on {plain(scene.responses[1])}")
    axes.legend(fontsize="small", framealpha=0.6, edgecolor="none")


def _points(scene: Scene, view: np.ndarray, slope: float, axes: Any) -> None:
    """The data in the plane of `view`, each point joined to its fit. This fixes the limits."""
    rows, observed, fitted = (
        x[:: 1 + len(x) // _MOST_MARKS] @ view for x in (scene.rows, scene.observed, scene.fitted)
    )
    if len(scene.rows) > len(scene.observed):
        axes.plot(*rows.T, ".", color="0.7", label="replicates")
    axes.plot(*np.stack([observed, fitted]).transpose(2, 0, 1), color="C0", linewidth=0.7)
    size = 6 if len(observed) < 100 else 2
    axes.plot(*observed.T, "o", color="C0", markersize=size, label="points")
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    axes.axline(scene.centre @ view, slope=slope, color="C1", label="relation")
