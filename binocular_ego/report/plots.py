"""Pictures of results."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from binocular_ego.arrays import Array
from binocular_ego.io.files import replacing


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110, metadata={"Software": None})


def draw_paths(path: Path, paths: Mapping[str, Array], optical: bool) -> None:
    """Named (N, 4, 4) paths from above and from the side. An optical frame has y down and z forward."""
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    views = ((0, 2), (2, 1)) if optical else ((0, 1), (0, 2))
    for axes, (across, up), title in zip(figure.subplots(1, 2), views, ("From above", "From the side"), strict=True):
        for order, (name, poses) in enumerate(paths.items()):
            style = {"color": "black", "linestyle": "--"} if name == "truth" else {"zorder": 1.9 - order / 10}
            axes.plot(poses[:, across, 3], poses[:, up, 3], label=name, linewidth=1.5, **style)  # type: ignore[arg-type]
        axes.plot(0, 0, "ko", label="start")
        axes.set(title=title, xlabel=f"{'xyz'[across]} (m)", ylabel=f"{'xyz'[up]} (m)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid(alpha=0.3)
        if optical and up == 1:
            axes.invert_yaxis()
    figure.axes[0].legend()
    save(figure, path)
