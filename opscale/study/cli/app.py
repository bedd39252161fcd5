"""The command line. It imports the engine late, so that ``--help`` is quick."""

import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from opscale._version import __version__
from opscale.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _flag(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


Text = str | None
Texts = list[str] | None
File = Path | None
Files = list[Path] | None
Threshold = Annotated[Text, _flag("The amount from which losses were recorded: 1e6 or 1m.", "X")]
Banks = Annotated[
    Files, _flag("A table with a row per bank, and a row or column per year.", "FILE")
]
Column = Annotated[Texts, _flag("A header for one of our columns, in any file.", "amount=Gross")]
Unit = Annotated[Texts, _flag("The first file's amounts count in this; or assets=1e9.", "1e6")]
Sheet = Annotated[Texts, _flag("The first file's sheet. Repeat to stack, or give 'all'.", "NAME")]
BanksSheet = Annotated[Texts, _flag("The bank table's sheet.", "NAME")]
Wide = Annotated[Text, _flag("What a bank table's year columns hold, if not assets.", "NAME")]
Event = Annotated[Texts, _flag("Sum a ledger's postings by this identifier.", "HEADER")]
Net = Annotated[bool, _flag("Subtract recoveries.", None, "--net")]
Recovery = Annotated[Texts, _flag("A label of postings that are recoveries.", "HEADER=VALUE")]
Exclude = Annotated[Texts, _flag("Drop and list the rows with this value.", "HEADER=VALUE")]
Sizes = Annotated[Texts, _flag("Another column of money, to convert with the rest.", "COLUMN")]
Encoding = Annotated[Text, _flag("The encoding of text files, such as cp1252.", "NAME")]
Decimal = Annotated[Text, _flag("The decimal mark: a point or a comma.", "MARK")]
DayFirst = Annotated[bool, _flag("01/02/2024 is in February.", None, "--dayfirst")]
MonthFirst = Annotated[bool, _flag("01/02/2024 is in January.", None, "--monthfirst")]
Categories = Annotated[File, _flag("Your categories as Basel's: column, from, to.", "FILE")]
Currency = Annotated[Text, _flag("The currency of files that do not say.", "CODE")]
ToCurrency = Annotated[Text, _flag("Convert to this currency, with --rates.", "CODE")]
Rates = Annotated[File, _flag("Exchange rates: currency, rate and perhaps year.", "FILE")]
ThresholdCurrency = Annotated[Text, _flag("The thresholds' currency, or 'own'.", "CODE")]
Aliases = Annotated[File, _flag("Bank names as the bank table has them: name, bank.", "FILE")]
DropBelow = Annotated[
    bool, _flag("Drop and list losses below their threshold.", None, "--drop-below-threshold")
]
DropNonPositive = Annotated[
    bool, _flag("Drop and list empty, zero and negative amounts.", None, "--drop-non-positive")
]
DropUnmatched = Annotated[
    bool, _flag("Drop and list losses that have no bank-year.", None, "--drop-unmatched")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"opscale {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    """Scale other banks' operational losses to your bank, and test the result."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder to write.", metavar="DIR")] = Path(
        "opscale-demo"
    ),
    seed: Annotated[int, typer.Option(help="Another seed simulates another market.", min=0)] = 0,
    files: Annotated[
        bool,
        _flag(
            "Only write the simulated data: as clean tables, and as a ledger, a consortium "
            "extract and a bank table with a column for each year.",
            None,
            "--files",
        ),
    ] = False,
) -> None:
    """Run a whole study on a simulated market, where the truth is known."""
    if files:
        from opscale.study.cli.demo import write_files

        print(f"Wrote to {out}: {', '.join(write_files(out, seed))}")
        return
    from opscale.study.cli.console import execute
    from opscale.study.cli.demo import demo_study

    study, frames = demo_study(seed)
    execute(study, out, frames=frames)


@app.command()
def scale(
    external: Annotated[
        list[Path],
        typer.Argument(help="The other banks' losses. Several are stacked.", metavar="EXTERNAL"),
    ],
    out: Annotated[Path, _flag("The folder to write.", "DIR")],
    target: Annotated[
        Texts, _flag("A covariate of your bank. Repeat for more.", "assets=2e11")
    ] = None,
    threshold: Threshold = None,
    banks: Banks = None,
    internal: Annotated[Files, _flag("Your own losses. Repeat to stack.", "FILE")] = None,
    internal_threshold: Annotated[Text, _flag("Their threshold.", "X")] = None,
    internal_threshold_currency: Annotated[Text, _flag("Its currency, if another.", "CODE")] = None,
    internal_unit: Annotated[float | None, _flag("What their amounts count in.", "1e6")] = None,
    internal_sheet: Annotated[Texts, _flag("Their sheet, as --sheet.", "NAME")] = None,
    window: Annotated[Text, _flag("The years in which they were collected.", "2015-2024")] = None,
    method: Annotated[
        Texts,
        _flag(
            "hierarchical (the default), truncated, power-law, shih, random-effects, heckman, "
            "regimes, simitzis, gamlss, quantile or location-scale. Repeat to compare: the first "
            "one scales.",
            "NAME",
        ),
    ] = None,
    formula: Annotated[
        Text, _flag("By default, the logs of the target's sizes and the Basel categories.", "F")
    ] = None,
    option: Annotated[Texts, _flag("An option of the first method.", "family=lognormal")] = None,
    settings: Annotated[
        Texts, _flag("Any key of a study file.", "capital.level=0.99", "--set")
    ] = None,
    column: Column = None,
    drop_below_threshold: DropBelow = False,
    drop_non_positive: DropNonPositive = False,
    drop_unmatched: DropUnmatched = False,
    missing_sizes: Annotated[Text, _flag("Empty sizes: interpolate or drop.", "HOW")] = None,
    unit: Unit = None,
    sheet: Sheet = None,
    banks_sheet: BanksSheet = None,
    wide: Wide = None,
    event: Event = None,
    net: Net = False,
    recovery: Recovery = None,
    exclude: Exclude = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dayfirst: DayFirst = False,
    monthfirst: MonthFirst = False,
    categories: Categories = None,
    currency: Currency = None,
    to_currency: ToCurrency = None,
    rates: Rates = None,
    sizes: Sizes = None,
    threshold_currency: ThresholdCurrency = None,
    prices: Annotated[File, _flag("A price index: year, index.", "FILE")] = None,
    price_year: Annotated[int | None, _flag("Restate to this year's prices.", "YEAR")] = None,
    aliases: Aliases = None,
    mergers: Annotated[File, _flag("Mergers to undo: acquirer, acquired, date.", "FILE")] = None,
    firm: Annotated[Text, _flag("The column that names who had each loss.", "COLUMN")] = None,
    quick: Annotated[
        bool, _flag("Skip the bootstraps, the sensitivity and the leaderboard.", None, "--quick")
    ] = False,
    seed: Annotated[int, _flag("The seed of everything random. By default 0.", "N")] = 0,
    workers: Annotated[int | None, _flag("The number of processes.", "N")] = None,
) -> None:
    """Scale external losses to a target bank, test them, and find its capital."""
    flags = SimpleNamespace(**locals())
    from opscale.study.cli.console import execute
    from opscale.study.cli.flags import study_of

    execute(study_of(flags), out, fallback=not method)


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="The study file.", metavar="STUDY.toml")],
    out: Annotated[
        File, _flag("The folder to write. By default, the study's own 'out'.", "DIR")
    ] = None,
) -> None:
    """Run a study file."""
    from opscale.study.config import read_study

    wanted = read_study(study)
    from opscale.study.cli.console import execute

    execute(wanted, out or Path(wanted.out), study)


@app.command()
def check(
    file: Annotated[
        list[Path],
        typer.Argument(help="Losses or a bank table, in one file or more.", metavar="FILE"),
    ],
    threshold: Threshold = None,
    banks: Banks = None,
    column: Column = None,
    unit: Unit = None,
    sheet: Sheet = None,
    banks_sheet: BanksSheet = None,
    wide: Wide = None,
    event: Event = None,
    net: Net = False,
    recovery: Recovery = None,
    exclude: Exclude = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dayfirst: DayFirst = False,
    monthfirst: MonthFirst = False,
    categories: Categories = None,
    currency: Currency = None,
    to_currency: ToCurrency = None,
    rates: Rates = None,
    sizes: Sizes = None,
    threshold_currency: ThresholdCurrency = None,
    aliases: Aliases = None,
    drop_below_threshold: DropBelow = False,
    drop_non_positive: DropNonPositive = False,
    drop_unmatched: DropUnmatched = False,
) -> None:
    """Show how a file is read, and what is doubtful in it."""
    given = SimpleNamespace(**locals())
    from opscale.study.cli import flags
    from opscale.study.cli.check import check_file

    found = check_file(
        file,
        flags.amount("--threshold", threshold),
        banks=banks or None,
        banks_sheet=banks_sheet or None,
        wide=wide,
        aliases=aliases,
        shared_columns=flags.columns(column),
        unit=flags.units(unit) or None,
        sheet=sheet or None,
        event=event or None,
        net=net,
        recoveries=flags.labels("--recovery", recovery),
        exclude=flags.labels("--exclude", exclude),
        sizes=sizes or (),
        categories=categories,
        to_currency=to_currency,
        rates=rates,
        threshold_currency=threshold_currency,
        drop=flags.drop_rules(given),
        drop_unmatched=drop_unmatched,
        **flags.reading_options(given),
    )
    print(found.text)
    raise typer.Exit(0 if found.usable else 2)


def run_app(arguments: list[str] | None) -> None:
    """Run a command. Bad input exits with 2, after the warnings gathered so far and a message."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Windows console may lack a letter of a bank's name
            stream.reconfigure(errors="replace")
    try:
        app(arguments, prog_name="opscale")
    except InputError as error:
        for warning in error.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
