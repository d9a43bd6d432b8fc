"""The options with which commands read a user's files, declared once for all of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lrbench.cli.display import note
from lrbench.errors import InputError

if TYPE_CHECKING:
    from lrbench.tables.pairs import Samples
    from lrbench.tables.table import Table

FILES = "A file, a quoted glob, a comma-separated list or a folder"
Text = str | None
Texts = list[str] | None


@dataclass(frozen=True)
class FileOptions:
    """What the user says of text files."""

    encoding: Annotated[Text, Option(help="Of text files, such as cp1251.")] = None
    delimiter: Annotated[Text, Option(help="Of text files: a character, or tab.")] = None
    decimal: Annotated[Text, Option(help="The decimal mark of text files.")] = None
    header: Annotated[bool | None, Option(help="Whether text files have a header.")] = None

    def open(self, files: str) -> list["Table"]:
        from lrbench.tables.files import open_sample
        from lrbench.tables.formats.layout import TextOptions

        delimiter = "\t" if self.delimiter in ("tab", r"\t") else self.delimiter
        return open_sample(files, TextOptions(self.encoding, delimiter, self.decimal, self.header))


@dataclass(frozen=True)
class SampleOptions:
    """Which rows and columns make up the two samples."""

    files: Annotated[
        list[str], Argument(help=f"NUMERATOR DENOMINATOR, or one sample with --label. {FILES}.")
    ]
    label: Annotated[
        Text, Option(metavar="COL", help="The column that tells the samples apart.")
    ] = None
    numerator: Annotated[Text, Option(metavar="VALUE", help="The numerator's label.")] = None
    denominator: Annotated[
        Text, Option(metavar="VALUE", help="The other's, if there are several.")
    ] = None
    columns: Annotated[
        Texts, Option(metavar="A,B", help="The features; by default all columns.")
    ] = None
    exclude: Annotated[Texts, Option(metavar="A,B", help="Columns that are no features.")] = None
    define: Annotated[Texts, Option(metavar="NAME=EXPR", help="A derived column; repeatable.")] = (
        None
    )
    cut: Annotated[
        Texts, Option(metavar="EXPR", help="Use only the rows that pass; repeatable.")
    ] = None
    categorical: Annotated[Texts, Option(metavar="A,B", help="Numbers that are categories.")] = None
    weight: Annotated[Texts, Option(metavar="EXPR", help="Each row's weight.")] = None
    numerator_weight: Annotated[Texts, Option(metavar="EXPR", help="That sample's own weight.")] = (
        None
    )
    denominator_weight: Annotated[
        Texts, Option(metavar="EXPR", help="That sample's own weight.")
    ] = None
    counts: Annotated[
        Texts, Option(metavar="EXPR", help="In a table of cells, the rows that each stands for.")
    ] = None
    numerator_counts: Annotated[Texts, Option(metavar="EXPR", help="That sample's own counts.")] = (
        None
    )
    denominator_counts: Annotated[
        Texts, Option(metavar="EXPR", help="That sample's own counts.")
    ] = None
    group: Annotated[Texts, Option(metavar="COL", help="Rows that share it stay in one fold.")] = (
        None
    )
    keep_missing: Annotated[bool, Option("--keep-missing", help="Learn from missing values.")] = (
        False
    )
    drop_bad_rows: Annotated[
        bool, Option("--drop-bad-rows", help="Pass over rows with NaN, infinity or text.")
    ] = False

    def read(self, sides: list[list["Table"]]) -> "Samples":
        from lrbench.tables.pairs import read_samples
        from lrbench.tables.selection import Selection

        selection = Selection(
            columns=listed(self.columns),
            definitions=self.define or [],
            cut=all_cuts(self.cut),
            categorical=listed(self.categorical),
            keep_missing=self.keep_missing,
            drop_bad_rows=self.drop_bad_rows,
            weights=_sides("weight", self.weight, self.numerator_weight, self.denominator_weight),
            counts=_sides("counts", self.counts, self.numerator_counts, self.denominator_counts),
            excluded=listed(self.exclude),
            groups=listed(self.group),
            label=self.label,
            numerator=self.numerator,
            denominator=self.denominator,
        )
        samples = read_samples(sides, selection)
        above = int(samples.y.sum())
        below = int((~samples.y).sum())
        if min(above, below) < 2 and samples.counts is None:
            raise InputError(f"too few rows: the numerator has {above} and the denominator {below}")
        names = ", ".join(samples.X.columns[:50]) + (", ..." if samples.X.shape[1] > 50 else "")
        note(f"{above:,} numerator and {below:,} denominator rows of {names}")
        return samples

    def vouched(self, samples: "Samples") -> list[str]:
        """The features that the user chose, and so did not include by oversight."""
        return list(samples.X) if self.columns else []


def listed(given: Texts) -> list[str]:
    from lrbench.tables.expressions import split_list

    return [item for text in given or [] for item in split_list(text)]


def all_cuts(given: Texts) -> Text:
    cuts = given or []
    return " and ".join(cuts if len(cuts) < 2 else [f"({cut})" for cut in cuts]) or None


def single_weight(given: Texts, option: str) -> Text:
    if given and len(given) > 1:
        raise InputError(
            f'{option} is given twice; for their product, write {option} "{"*".join(given)}"'
        )
    return given[0] if given else None


def _sides(role: str, both: Texts, numerator: Texts, denominator: Texts) -> tuple[Text, Text]:
    """The numerator's expression and the denominator's."""
    if both and (numerator or denominator):
        raise InputError(f"give --{role}, or else --numerator-{role} and --denominator-{role}")
    shared = single_weight(both, f"--{role}")
    return (
        shared or single_weight(numerator, f"--numerator-{role}"),
        shared or single_weight(denominator, f"--denominator-{role}"),
    )
