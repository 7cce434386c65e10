"""Every setting, declared once. The flag, TOML key, help and manifest entry all come from here."""

from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal, TypeVar, get_args

from pydantic import BeforeValidator, ConfigDict, Field

from prefdiff_spark._cli import values
from prefdiff_spark._engines import TASK_MEMORY, EngineName
from prefdiff_spark._evaluation.evaluate import check
from prefdiff_spark._evaluation.metrics import require_metric
from prefdiff_spark._evaluation.probing import Probing
from prefdiff_spark._evaluation.splits import SplitName
from prefdiff_spark._links.rows import LinkRule
from prefdiff_spark._lists.controls import check_attributes
from prefdiff_spark._method.durations import in_days
from prefdiff_spark._method.equations import HALF_LIVES, METHODS, PARAMETERS
from prefdiff_spark._method.method import (
    AUTO,
    Method,
    Value,
    check_audience,
    check_keep_seen,
    check_lists,
    check_objective,
    grid,
    parameters_of,
    require_transfer_matrix,
)
from prefdiff_spark._reading import ReadOptions
from prefdiff_spark._runtime.errors import SettingsError
from prefdiff_spark._study.design import PAPERS_METHODS, Design, Experiment

T = TypeVar("T")
Several = Annotated[list[T], BeforeValidator(values.listed), Field(min_length=1)]
Parameter = Annotated[list[float | None], BeforeValidator(values.ranges), Field(min_length=1)]
Tops = Annotated[list[int], BeforeValidator(values.ranges), Field(min_length=1)]
HalfLives = Annotated[list[str], BeforeValidator(values.half_lives), Field(min_length=1)]
Switches = Annotated[list[str], BeforeValidator(values.switches), Field(min_length=1)]
Time = Annotated[datetime | None, BeforeValidator(values.time)]
Path = Annotated[str, Field(min_length=1)]


def setting(default: Any, help: str, **rules: Any) -> Any:
    return Field(default, description=help, **rules)


def parameter(letter: str, name: str) -> Any:
    owners = ", ".join(method for method in METHODS if name in parameters_of(method))
    return setting([None], f"{letter} of {owners}: a number, or auto (the default).", alias=name)


class Settings(ReadOptions):
    model_config = ConfigDict(allow_inf_nan=False)
    job: ClassVar[str]

    input: Path = setting(..., "The links: a file, folder, glob, Hadoop URI or table:NAME.")
    output: Path = setting(..., "The folder for the result.")
    overwrite: bool = setting(False, "Replace an earlier result.")
    dry_run: bool = setting(False, "Check settings, input and output, and write nothing.")
    min_rating: float | None = setting(None, "Only rows rated this or more are links.")
    since: Time = setting(None, "Only rows from this time on.")
    until: Time = setting(None, "Only rows before this time.")
    epsilon: Parameter = parameter("ε", "epsilon")
    theta: Parameter = parameter("θ", "theta")
    eta: Parameter = parameter("η", "eta")
    lambda_: Parameter = parameter("λ", "lambda")
    alpha: Parameter = parameter("α", "alpha")
    beta: Parameter = parameter("β", "beta")
    objective: str = setting("ndcg", "The metric that auto optimises, at the first --top.")
    neighbours: int | None = setting(None, "Keep only this many weights from each item: not exact.")
    seed: int = setting(0, "Decides the splits and samples.", ge=-(2**62), le=2**62)
    engine: EngineName = setting("auto", "How scores are computed.")
    task_memory: Annotated[int, BeforeValidator(values.size)] = setting(
        TASK_MEMORY, "The budget of one task of the tiled engine, such as 512m.", ge=2**16
    )
    master: str | None = setting(
        None, "Spark's master; by default spark-submit's, or this machine."
    )
    conf: Annotated[dict[str, str], BeforeValidator(values.pairs)] = setting(
        {}, "A Spark setting, as KEY=VALUE. May be repeated."
    )
    verbose: bool = setting(False, "Show Spark's own log, and a trace on failure.")

    def check(self) -> None:
        """Refuse what makes no sense, before Spark starts."""
        require_metric(self.objective)
        if self.since and self.until and self.since >= self.until:
            raise SettingsError("--since is not before --until, so no row could be read.")

    @property
    def rule(self) -> LinkRule:
        return LinkRule(self.min_rating, self.events, self.weight_col and "weight")

    @property
    def grids(self) -> dict[str, list[Value]]:
        """The parameters that were given values."""
        given = self.model_dump(by_alias=True)
        return {name: given[name] for name in PARAMETERS if given[name] != [None]}


class TimedSettings(Settings):
    half_life: HalfLives = setting(
        ["none"], "Prefer items that are being taken up now: 12h, 7d, 4w, auto or none."
    )
    history_half_life: HalfLives = setting(
        ["none"], "Let a user's older links count for less: a duration, auto or none."
    )

    @property
    def grids(self) -> dict[str, list[Value]]:
        given = {name: getattr(self, name) for name in HALF_LIVES}
        return super().grids | {
            name: durations for name, durations in given.items() if durations != ["none"]
        }

    @property
    def ages(self) -> Literal["none", "auto", "given"]:
        """Whether real times are needed ("given"), or used if there are any ("auto")."""
        named = {*self.half_life, *self.history_half_life} - {"none"}
        return "given" if named - {AUTO} else "auto" if named else "none"


class RankerSettings(TimedSettings):
    rerank: Switches = setting(
        ["no"],
        "Let a ranker, learnt from backtests, order the lists: no, or yes, as the bare flag means.",
        json_schema_extra={"bare": "yes"},
    )

    @property
    def grids(self) -> dict[str, list[Value]]:
        if "yes" not in self.rerank:
            return super().grids
        return super().grids | {"rerank": [answer == "yes" for answer in self.rerank]}

    @property
    def ages(self) -> Literal["none", "auto", "given"]:
        if "yes" in self.rerank or super().ages == "given":
            return "given"
        return "auto" if "repeat" in values.listed(getattr(self, "method", [])) else super().ages


class ListSettings(TimedSettings):
    method: str = setting("pd", f"One of {', '.join(METHODS)}.")
    top: int = setting(50, "The length of each list.")
    max_drop: float | None = setting(
        None,
        "Keep the earlier result if the links or the listed rows fall by more than this share.",
        ge=0,
        le=1,
    )

    @property
    def chosen(self) -> Method:
        method, *others = grid([self.method], self.grids)
        if others:
            raise SettingsError(f"{self.job} takes one value for a parameter; evaluate takes many.")
        return method


def side_column(ids: str) -> Any:
    return setting(None, f"The column of {ids} in every side table that has one of this name.")


class SideTableSettings(Settings):
    side_user_col: Path | None = side_column("users")
    side_item_col: Path | None = side_column("items")


class RecommendSettings(SideTableSettings, RankerSettings, ListSettings):
    """Write every user's top list."""

    job = "recommend"
    users: Path | None = setting(None, "A table of the users to list for, perhaps with an epsilon.")
    histories: Path | None = setting(None, "A table (user, item) of other users to list for.")
    allow_items: Path | None = setting(None, "A table of the only items that may be listed.")
    block_items: Path | None = setting(None, "A table of items that may not be listed.")
    candidates: Path | None = setting(None, "A table of the only (user, item) pairs to rank.")
    keep_seen: bool = setting(False, "List items that the user already holds, too.")
    explain: int = setting(0, "Add the held items that gave most to each score: so many.", ge=0)
    exclude: Path | None = setting(None, "A table of (user, item) pairs that are never listed.")
    items: Path | None = setting(None, "A table of items' attributes, for --match and --max-per.")
    match: Path | None = setting(
        None, "A column of --users and --items whose values must be equal."
    )
    max_per: Annotated[tuple[str, int] | None, BeforeValidator(values.cap)] = setting(
        None, "COL=N: at most N items of a list share a value in this column of --items."
    )
    value_separator: Annotated[str | None, BeforeValidator(values.separator)] = setting(
        None, "Splits the cells of a matched or capped column, such as '|'; none keeps them whole."
    )

    def check(self) -> None:
        super().check()
        has_items = bool(self.items)
        has_users = bool(self.users)
        check_attributes(
            self.match, self.max_per, self.value_separator, items=has_items, users=has_users
        )
        check_lists(self.chosen, self.top, self.neighbours, self.explain)
        check_keep_seen(self.chosen, self.keep_seen)
        check_objective(self.chosen, self.objective)


class SimilarSettings(ListSettings):
    """Write each item's most similar items."""

    job = "similar"

    def check(self) -> None:
        super().check()
        require_transfer_matrix(self.chosen, "similar items", one_pass=True)
        check_lists(self.chosen, self.top, self.neighbours)
        if self.history_half_life != ["none"]:
            raise SettingsError(
                "Similar items come from no history. Leave out --history-half-life."
            )


class AudienceSettings(SideTableSettings, ListSettings):
    """Write the users who should hear of each item."""

    job = "audience"
    items: Path | None = setting(None, "A table of the only items to find users for.")
    exclude: Path | None = setting(None, "A table of (user, item) pairs that are never listed.")
    keep_seen: bool = setting(False, "List users who already hold the item, too.")

    def check(self) -> None:
        super().check()
        check_audience(self.chosen, self.top, self.rule.weighted)
        if self.neighbours is not None:
            raise SettingsError(
                "Audiences cannot take --neighbours: it keeps the weights that leave an item, and "
                "an audience needs all that reach it. Leave it out."
            )


class SplitSettings(Settings):
    probe_share: float = setting(0.1, "The share of links that is held out.")


class EvaluateSettings(SplitSettings, RankerSettings):
    """Measure methods on held-out links. Parameters take lists and ranges: -1:0:0.05."""

    job = "evaluate"
    method: Several[str] = setting(["pd"], "Methods; each is compared with the first.")
    top: Tops = setting([50], "List lengths, such as 10,50.")
    runs: int = setting(1, "How many random splits, or successive windows of time.")
    split: SplitName = setting("random", "Hold out at random, the latest, or each user's latest.")
    probe: Path | None = setting(None, "A table of held-out links, in place of a split.")
    probe_period: Annotated[str | None, BeforeValidator(values.period)] = setting(
        None, "With --split time, the length of each window, such as 1d, in place of a share."
    )
    keep_seen: bool = setting(False, "Ask what each user takes next, whether new to them or not.")

    @property
    def ages(self) -> Literal["none", "auto", "given"]:
        return "given" if self.probe_period else super().ages

    @property
    def methods(self) -> list[Method]:
        return grid(self.method, self.grids)

    def check(self) -> None:
        super().check()
        period = in_days("--probe-period", self.probe_period) if self.probe_period else None
        has_probe = self.probe is not None
        Probing(self.split, self.probe_share, self.runs, has_probe, self.keep_seen, period)
        check(self.methods, self.top, self.objective, self.neighbours, self.keep_seen)


class StudySettings(SplitSettings):
    """Run the paper's experiments. A parameter's list or range takes the place of its grid."""

    job = "study"
    experiments: Several[Experiment] = setting(
        list(get_args(Experiment)), "The experiments to run."
    )
    method: Several[str] = setting(list(PAPERS_METHODS), "The methods of the table.")
    top: Tops = setting(
        [50, 10, 20, 30, 40, 60, 70, 80, 90, 100], "List lengths; the table's first."
    )
    runs: int = setting(5, "How many random splits.")
    objective: str = setting("ranking_score", "The metric that picks each method's best setting.")
    titles: Path | None = setting(None, "A table (item, title) that names items in the report.")
    side_item_col: Path | None = side_column("items")
    samples: int = setting(4, "How many users' lists the report shows; 0 for none.", ge=0, le=50)

    @property
    def design(self) -> Design:
        grids = {
            name: [v for v in given if isinstance(v, float)] for name, given in self.grids.items()
        }
        return Design(
            self.experiments, self.method, grids, list(dict.fromkeys(self.top)), self.runs,
            self.probe_share, self.objective, self.seed, self.neighbours,
        )  # fmt: skip

    def check(self) -> None:
        super().check()
        design = self.design
        names = [*design.names, *design.sparsity_names]
        if "method" in self.model_fields_set and "methods" not in self.experiments:
            raise SettingsError("--method is for the methods experiment. Add it to --experiments.")
        if self.rule.weighted:
            raise SettingsError("The paper's experiments have no weights. Use evaluate for those.")
        if self.titles and not (self.samples and "pd" in design.names):
            raise SettingsError(
                "--titles names the items of pd's sample lists, and there are none."
            )
        if design.grids != self.grids:
            raise SettingsError("In a study, auto is a parameter's whole grid. Give it alone.")
        grid(names, self.grids)
        Probing("random", self.probe_share, self.runs)
        check(design.settings(names), self.top, self.objective, self.neighbours)


JOBS: dict[str, type[Settings]] = {
    model.job: model
    for model in (
        RecommendSettings,
        EvaluateSettings,
        StudySettings,
        SimilarSettings,
        AudienceSettings,
    )
}
