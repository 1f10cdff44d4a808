"""Write docs/gallery.md from gallery.toml and the catalogue, and draw each problem's answer.

With names as arguments, only those problems are drawn again.
"""

import sys
import tomllib
from pathlib import Path

import ocp
from comparisons.catalogue import ENTRIES
from comparisons.catalogue.reference import known_optima
from ocp.results.plotting import save_figure

DOCS = Path(__file__).parents[1]
PLATES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
INTRODUCTION = """\
# Gallery

These are the problems of the catalogue. `ocp solve NAME` solves one, and `--set` changes its settings.
Each plot is an answer with default options. [References](references.md) has the sources, and
`python docs/scripts/gallery.py` writes this page and its plots.
"""


def section(name):
    entry, plate, optimum = ENTRIES[name], PLATES[name], known_optima().get(name)
    file = f"{entry.function.__module__.replace('.', '/')}.py"
    settings = ", ".join(f"`{key}={value:g}`" for key, value in entry.settings.items())
    equations = " \\\\\n".join(f"& {line}" for line in plate["equations"].strip().splitlines())
    known = f"{optimum.value:.9g} ({optimum.origin})" if optimum else "No independent value is known."
    plots = ", ".join(plate.get("plot", ()))
    figure = f"\n![{plots} against time](figures/gallery/{name}.png)\n" if plots else ""
    return f"""\
## {name}

{entry.description} {plate.get("note", "")}

$$
\\begin{{aligned}}
{equations}
\\end{{aligned}}
$$

| | |
|---|---|
| Settings | {settings} |
| Optimum | {known} |
| Source | {plate["source"]} |
| Code | [{file}](../{file}) |
{figure}""".replace(" \n", "\n")


def page():
    return "\n".join([INTRODUCTION, *map(section, ENTRIES)])


def draw(name):
    plate = PLATES[name]
    figure = ocp.solve(ENTRIES[name].build({}), plate.get("backend", "convex")).plot(*plate["plot"])
    if scale := plate.get("time_scale"):
        figure.axes[0].set_xscale(scale)
        figure.axes[0].set_xlim(left=0)
    save_figure(figure, DOCS / "figures" / "gallery" / f"{name}.png", dpi=100)


if __name__ == "__main__":
    (DOCS / "gallery.md").write_text(page(), encoding="utf-8")
    for name in sys.argv[1:] or [name for name in ENTRIES if "plot" in PLATES[name]]:
        draw(name)
