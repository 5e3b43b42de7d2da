"""Draw the manual's pictures, by running the manual's own examples.

python tests/studies/figures.py

A picture is the last plot of the example above it.
"""

import os
import re
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(r"```pycon\n(.*?)```(?:\n\n!\[[^]]*\]\(([^)]+)\))?", re.DOTALL)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pyplot.rcParams["figure.figsize"] = 6.4, 4.2
    os.chdir(tempfile.mkdtemp())
    for page in (ROOT / "README.md", *ROOT.glob("vignettes/**/*.md")):
        names = {}
        for block, picture in EXAMPLE.findall(page.read_text("utf-8")):
            exec("\n".join(re.findall(r"^(?:>>>|\.\.\.) (.*)", block, re.MULTILINE)), names)
            if picture:
                names["ax"].figure.savefig(page.parent / picture, dpi=100)
            pyplot.close("all")
