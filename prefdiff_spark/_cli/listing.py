"""The jobs that write lists: recommend and similar."""

from typing import Any

from pyspark.sql import DataFrame

from prefdiff_spark import Graph, Method
from prefdiff_spark._cli import summaries
from prefdiff_spark._cli.run import Run
from prefdiff_spark._cli.settings import ListSettings, RecommendSettings, SimilarSettings
from prefdiff_spark._method.equations import PARAMETERS
from prefdiff_spark._method.method import untuned


def recommend(run: Run, settings: RecommendSettings) -> str:
    (links,) = run.inputs.links()
    controls = {
        "users": run.inputs.side_table("users", "user"),
        "histories": run.inputs.side_table("histories", "user", "item"),
        "allow_items": run.inputs.side_table("allow_items", "item"),
        "block_items": run.inputs.side_table("block_items", "item"),
        "candidates": run.inputs.side_table("candidates", "user", "item"),
    }
    graph = _graph(run, settings, links)
    if settings.dry_run:
        return summaries.dry_run(graph, run.inputs.detected, [settings.chosen])
    method, tuning = _tuned(graph, settings)
    result = graph.recommend(
        method,
        top=settings.top,
        keep_seen=settings.keep_seen,
        explain=settings.explain,
        neighbours=settings.neighbours,
        **controls,
    )
    metrics = result.metrics()
    listed = run.write({"recommendations": result.lists, "metrics": metrics})["recommendations"]
    run.guard_rows("recommendations", listed)
    unknown = {f"unknown_{what}": count for what, count in result.unknown.items()}
    found = metrics.collect()[0].asDict()
    lines = [
        summaries.input_counts(graph.counts),
        f"{listed:,} recommendations by {method}",
        f"Hamming distance {found['hamming'] or 0:.3f}, "
        f"mean popularity {found['popularity'] or 0:.1f}, "
        f"{found['distinct_items']:,.0f} distinct items ({found['coverage']:.1%} of the catalogue)",
        *[summaries.counts(unknown)] * any(unknown.values()),
    ]
    counts = graph.counts | unknown | {"recommendations": listed}
    return "\n".join([*lines, run.publish(graph.engine, counts, _resolved(method), tuning=tuning)])


def similar(run: Run, settings: SimilarSettings) -> str:
    graph = _graph(run, settings, *run.inputs.links())
    if settings.dry_run:
        return summaries.dry_run(graph, run.inputs.detected, [settings.chosen])
    method, tuning = _tuned(graph, settings)
    top = min(settings.top, settings.neighbours or settings.top)
    listed = run.write({"similar": graph.similar(method, top=top)})["similar"]
    run.guard_rows("similar", listed)
    lines = [summaries.input_counts(graph.counts), f"{listed:,} similar items by {method}"]
    counts = graph.counts | {"similar": listed}
    return "\n".join([*lines, run.publish(graph.engine, counts, _resolved(method), tuning=tuning)])


def _graph(run: Run, settings: ListSettings, links: DataFrame) -> Graph:
    graph = Graph(
        links,
        min_rating=settings.min_rating,
        engine=settings.engine,
        task_memory=settings.task_memory,
    )
    run.cleanup.enter_context(graph)
    run.guard_links(graph.counts["links"])
    return graph


def _tuned(graph: Graph, settings: ListSettings) -> tuple[Method, list[dict[str, Any]]]:
    asked = settings.chosen
    tuning = graph.tune(
        asked,
        top=settings.top,
        objective=settings.objective,
        seed=settings.seed,
        neighbours=settings.neighbours,
    )
    record = summaries.tuning_record(asked, tuning, settings.objective)
    return tuning.method, [record] if untuned(asked) else []


def _resolved(method: Method) -> dict[str, float | None]:
    return {name: method.parameters.get(name) for name in PARAMETERS}
