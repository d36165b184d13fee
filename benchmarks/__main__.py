"""Run the benchmarks and write their tables into docs/benchmarks.md."""

import re
from pathlib import Path

from ._harness import in_new_process, parser, section

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SECTIONS = {
    "kernels": "Kernels",
    "speed": "Whole fits beside peers",
    "dense": "Dense arrays",
    "decompositions": "Counts, Tucker and PARAFAC2",
    "trust": "Ranks and intervals for factors",
    "scale": "Scale",
    "recovery": "Finding the right answer",
    "completion": "Completion",
    "imputer": "Tables",
    "kinds": "Kinds of value",
    "layer": "The layer",
    "series": "Places and forecasts",
    "papers": "The papers' experiments",
    "coupled": "Sparse factors and coupled tables",
    "ratings": "Ratings",
    "recommenders": "Recommenders",
    "clicks": "Lists from clicks",
    "updates": "Updates",
    "softmax": "Softmax",
    "training": "Lightning and mini-batches",
    "reading": "Reading files",
    "gpu": "GPU",
}
INTRODUCTION = """# Benchmarks

This page is written by

```sh
pip install ".[bench]"
python -m benchmarks --data DIR --splatt BINARY --earlier CHECKOUT --pypots PYTHON
```

Naming sections, as in `python -m benchmarks papers`, rewrites only those, and `python -m benchmarks.papers`
prints one without writing. `--quick` runs small sizes and writes nothing. Every ratio comes from one run on
an otherwise idle machine.

`BINARY` is [SPLATT](https://github.com/ShadenSmith/splatt), branch `sc16`. `CHECKOUT` is a folder with
another release, whose errors and times on the panel are then printed.
`PYTHON` is the interpreter of a separate environment with PyPOTS.
`DIR` holds data sets that are not part of the project:

| folder | files | credit |
| --- | --- | --- |
| `panel` | a `.npz` for each array, with `x`, `unit` and masks `hide_*` | see [Completion](#completion) |
| `series` | `icu.npz`, `metr.npz`, as in `panel` | [The layer](#the-layer) |
| `series` | `metr_places.npz` (`graph`, `degrees`) | [The layer](#the-layer) |
| `tables` | `{letter,california,concrete,spam}.npz`, `shoppers.csv` | [Tables](#tables) |
| `clicks` | `gowalla.npz`, `lastfm.npz`, `beauty.npz`, `kinship.npz` | [Clicks](#lists-from-clicks) |
| `clicks` | `fb15k237.npz`, with `train`, `valid`, `test` and `shape` as in `kinship.npz` | [GPU](#gpu) |
| `clicks` | `ml1m.npz`, MovieLens 1M in the form of `beauty.npz` | GroupLens (Harper and Konstan, 2015) |
| `uclaf` | `aaai10.uclaf.data.mat` | Zheng, Cao, Zheng, Xie and Yang, 2010 |
| `geant` | `geant23.npz` (`X`: 23x23x309) | Uhlig, Quoitin, Lepropre and Balon, 2006 |
| `amino` | `amino.npy` (5x201x61) | R. Bro, 1997 |
| `eeg` | `eeg.npz` (`X`: 64 channels x 256 samples x 100 trials) | H. Begleiter, UCI repository |
| `ml-latest-small` | `ratings.csv`, `movies.csv` | GroupLens (Harper and Konstan, 2015) |
| `filmtrust` | `ratings.txt`, `trust.txt` | Guo, Zhang and Yorke-Smith, 2013 |
"""


def main() -> None:
    arguments = parser()
    arguments.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    options = arguments.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        arguments.error(f"no such section: {', '.join(unknown)}")
    for name in options.sections or SECTIONS:
        text = in_new_process(section, name, options)
        if not options.quick:
            page = PAGE.read_text() if PAGE.exists() else ""
            bodies = dict(re.findall(r"^## ([^\n]*)\n\n(.*?)\n?(?=^## |\Z)", page, re.MULTILINE | re.DOTALL))
            bodies[SECTIONS[name]] = text
            parts = [
                f"## {title}\n\n{bodies[title].strip()}\n" for title in SECTIONS.values() if title in bodies
            ]
            PAGE.write_text("\n".join([INTRODUCTION, *parts]))


if __name__ == "__main__":
    main()
