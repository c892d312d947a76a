"""Put the figures, the scripts and the style into one file."""

import base64
import gzip
import hashlib
import json
from collections.abc import Sequence
from importlib.resources import files
from string import Template

from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.products import products_of
from stream_app.evaluate.report.curves import curves
from stream_app.evaluate.report.figures import Json, Sums, explain_worst_days, figures

SCRIPTS = ("elements.js", "plot.js", "timeline.js", "sections.js", "main.js")


def report_page(results: Sequence[MeterBacktest], sources: Sequence[str], weather: str) -> str:
    """The report of detailed backtests that each have a scored hour.

    All that comes from the user goes into the page as Base64, which cannot be read as markup, and the page's policy
    lets it load nothing and run no script but its own.
    """
    content = json.dumps(_content(results, sources, weather), separators=(",", ":"), allow_nan=False, default=str)
    script, style = "\n".join(map(_asset, SCRIPTS)), _asset("report.css")
    return Template(_asset("report.html")).substitute(
        policy=f"default-src 'none'; img-src data:; script-src {_digest(script)}; style-src {_digest(style)}",
        style=style,
        script=script,
        content=base64.b64encode(gzip.compress(content.encode(), 6, mtime=0)).decode(),
    )


def _content(results: Sequence[MeterBacktest], sources: Sequence[str], weather: str) -> Json:
    pooled, meters = {product: Sums() for product in products_of(result.settings for result in results)}, []
    for result in results:
        products = {product: rows for product in pooled if (rows := result.rows(product))}
        sums = {product: Sums.of(result, rows) for product, rows in products.items()}
        meter = {
            "id": result.meter,
            "timezone": result.settings.timezone,
            "members": len(result.members),
            **figures([result], sums),
        }
        for product, shown in meter["products"].items():
            if not result.members:
                pooled[product].add(sums[product])
            if shown:
                explain_worst_days(result, products[product], shown["worst"])
        worst = (meter["products"]["day-ahead"] or meter["products"]["next-hour"])["worst"][0]
        meters.append({**meter, "curves": curves(result, products, len(results), worst["label"])})
    summary = figures([result for result in results if not result.members], pooled) if len(results) > 1 else None
    return {"sources": sources, "weather": weather, "summary": summary, "meters": meters}


def _asset(name: str) -> str:
    return files("stream_app.evaluate.report").joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
