"""Draw the manual's pictures, by running the manual's own examples.

python tests/studies/figures.py [balance.png ...]

A picture is the last plot of the example above it. With no names, all are drawn.
"""

import os
import re
import sys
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
    wanted = set(sys.argv[1:])
    for page in (ROOT / "README.md", *ROOT.glob("vignettes/**/*.md")):
        examples = EXAMPLE.findall(page.read_text("utf-8"))
        pictures = {path for _, path in examples if path}
        pictures = {path for path in pictures if not wanted or Path(path).name in wanted}
        names = {}
        for block, picture in examples:
            if not pictures:
                break
            exec("\n".join(re.findall(r"^(?:>>>|\.\.\.) (.*)", block, re.MULTILINE)), names)
            if picture in pictures:
                names["ax"].figure.savefig(page.parent / picture, dpi=100)
                pictures.remove(picture)
            pyplot.close("all")
