"""Plots as PNG files' bytes, and a web page that holds the summary and the plots."""

import base64
import html
import io

from e2bstats.errors import quiet
from e2bstats.inference.fit import Fit
from e2bstats.reporting.document import printable
from e2bstats.reporting.plots import available_plots
from e2bstats.reporting.summary import summarize


def pictures(fit: Fit) -> dict[str, bytes]:
    """Draw every plot that applies, without pyplot and so without a screen."""
    from matplotlib.figure import Figure

    images = {}
    for name, plot in available_plots(fit).items():
        figure, buffer = Figure(layout="constrained"), io.BytesIO()
        with quiet():
            plot(fit, figure.subplots())
            figure.savefig(buffer, format="png", dpi=150)
        images[name] = buffer.getvalue()
    return images


def web_page(fit: Fit, images: dict[str, bytes]) -> str:
    """Return one HTML document that needs no other file."""
    title = printable(f"Effect of {fit.design.curve.name} on {fit.design.outcome}")
    figures = "\n".join(
        f'<img alt="Plot: {name.replace("_", " ")}" style="width:32em;max-width:100%" '
        f'src="data:image/png;base64,{base64.b64encode(image).decode()}">'
        for name, image in images.items()
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f"<title>{html.escape(title)}</title></head>\n"
        '<body style="font-family:sans-serif;margin:2em auto;max-width:66em;padding:0 1em">\n'
        f"{summarize(fit).as_html()}\n<h4>Plots</h4>\n{figures}\n</body></html>\n"
    )
