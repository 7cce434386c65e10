"""The jobs that write lists: recommend, similar and audience."""

from typing import Any

from pyspark.sql import DataFrame

from prefdiff_spark import Graph, Method, Tuning
from prefdiff_spark._cli import summaries
from prefdiff_spark._cli.links import graph_of, read_links
from prefdiff_spark._cli.run import Run
from prefdiff_spark._cli.settings import (
    AudienceSettings,
    ListSettings,
    RecommendSettings,
    SimilarSettings,
)
from prefdiff_spark._evaluation.tuning import Goal
from prefdiff_spark._lists.controls import Controls
from prefdiff_spark._lists.findings import Findings
from prefdiff_spark._method.equations import GRIDS
from prefdiff_spark._method.method import untuned
from prefdiff_spark._runtime.errors import DataError


def recommend(run: Run, settings: RecommendSettings) -> str:
    (links,) = read_links(run, settings)
    controls = _read_controls(run, settings)
    graph = graph_of(run, settings, links)
    run.guard_links(graph.counts["links"])
    checked = graph._check_controls(settings.chosen, controls)
    if checked.findings.doubts:
        raise DataError("\n".join(checked.findings.doubts))
    if settings.dry_run:
        return _dry_run(run, graph, settings, checked.findings)
    goal = Goal(
        settings.objective, settings.top, settings.seed, settings.neighbours, settings.keep_seen
    )
    fitted = graph._fit(settings.chosen, goal)
    result = graph._recommend(fitted, checked, goal, settings.explain)
    method = result.method
    metrics = result.metrics()
    tables = {"recommendations": result.lists, "popular": result.popular(), "metrics": metrics}
    listed = run.write(tables)["recommendations"]
    diversity = metrics.collect()[0].asDict()
    lines = [
        f"{listed:,} recommendations by {method}",
        f"Hamming distance {diversity['hamming'] or 0:.3f}, "
        f"mean popularity {diversity['popularity'] or 0:.1f}, "
        f"{diversity['distinct_items']:,.0f} distinct items "
        f"({diversity['coverage']:.1%} of the catalogue)",
    ]
    rankers = [{"setting": str(settings.chosen), **result.ranker}] if result.ranker else []
    lines += map(summaries.ranker, rankers)
    records = _tuning_records(settings, fitted.tuning) | {"ranker": rankers}
    return _publish(run, graph, method, records, "recommendations", listed, lines, checked.findings)


def similar(run: Run, settings: SimilarSettings) -> str:
    graph = graph_of(run, settings, read_links(run, settings)[0])
    run.guard_links(graph.counts["links"])
    if settings.dry_run:
        return summaries.dry_run(graph, run.inputs.detected, [settings.chosen])
    method, tuning = _tuned(graph, settings, settings.top)
    top = min(settings.top, settings.neighbours or settings.top)
    listed = run.write({"similar": graph.similar(method, top=top)})["similar"]
    lines = [f"{listed:,} similar items by {method}"]
    return _publish(run, graph, method, tuning, "similar", listed, lines, Findings())


def audience(run: Run, settings: AudienceSettings) -> str:
    graph = graph_of(run, settings, read_links(run, settings)[0])
    items = run.inputs.side_table("items", "item")
    exclude = run.inputs.side_table("exclude", "user", "item")
    run.inputs.warn_of_idle_side_columns()
    checked = graph._check_audience_controls(items, exclude)
    run.guard_links(graph.counts["links"])
    if settings.dry_run:
        return _dry_run(run, graph, settings, checked.findings)
    # Tuning measures users' lists, whose length --top does not give here.
    method, tuning = _tuned(graph, settings, ListSettings.model_fields["top"].default)
    result = graph._audience(method, checked, top=settings.top, keep_seen=settings.keep_seen)
    listed = run.write({"audience": result.lists})["audience"]
    lines = [f"{listed:,} users in audiences by {method}"]
    return _publish(run, graph, method, tuning, "audience", listed, lines, checked.findings)


def _read_controls(run: Run, settings: RecommendSettings) -> Controls:
    capped = settings.max_per[0] if settings.max_per else None
    controls = Controls(
        users=_with_attributes(run, "users", "user", settings.match),
        histories=run.inputs.side_table("histories", "user", "item"),
        allow_items=run.inputs.side_table("allow_items", "item"),
        block_items=run.inputs.side_table("block_items", "item"),
        candidates=run.inputs.side_table("candidates", "user", "item"),
        exclude=run.inputs.side_table("exclude", "user", "item"),
        items=_with_attributes(run, "items", "item", settings.match, capped),
        match=settings.match,
        max_per=settings.max_per,
        value_separator=settings.value_separator,
        keep_seen=settings.keep_seen,
    )
    run.inputs.warn_of_idle_side_columns()
    return controls


def _with_attributes(run: Run, name: str, key: str, *columns: str | None) -> DataFrame | None:
    wanted = dict.fromkeys(column for column in columns if column and column != key)
    attributes = {f"attribute_{n}": column for n, column in enumerate(wanted)}
    table = run.inputs.side_table(name, key, attributes=attributes)
    return None if table is None else table.withColumnsRenamed(attributes)


def _dry_run(run: Run, graph: Graph, settings: ListSettings, findings: Findings) -> str:
    notes = summaries.reach_lines(findings)
    return summaries.dry_run(graph, run.inputs.detected, [settings.chosen], notes=notes)


def _tuned(graph: Graph, settings: ListSettings, top: int) -> tuple[Method, dict[str, Any]]:
    options = settings.model_dump(include={"objective", "seed", "neighbours"})
    tuning = graph.tune(settings.chosen, top=top, **options)
    return tuning.method, _tuning_records(settings, tuning)


def _tuning_records(settings: ListSettings, tuning: Tuning) -> dict[str, Any]:
    """For the manifest."""
    record = summaries.tuning_record(settings.chosen, tuning, settings.objective)
    return {"tuning": [record] if untuned(settings.chosen) else []}


def _publish(
    run: Run,
    graph: Graph,
    method: Method,
    records: dict[str, Any],
    table: str,
    rows: int,
    lines: list[str],
    findings: Findings,
) -> str:
    run.guard_rows(table, rows)
    lines = [summaries.input_counts(graph.counts), *lines, *summaries.reach_lines(findings)]
    resolved = dict.fromkeys(GRIDS) | summaries.values_of(method)
    counts = graph.counts | summaries.unknown_counts(findings) | {table: rows}
    reach = summaries.reach_records(findings)
    written = run.publish(graph.engine, counts, resolved, **records, reach=reach)
    return "\n".join([*lines, written])
