"""The `polar` command. Each command imports what it needs when it runs, so that --help answers at once."""

import io
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, cast

import typer
from typer import Argument, Option

from flows.cli import options as o
from flows.runtime.faults import RESUME, RunError
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.api.arguments import Pessimism
    from pipeline.api.commands import Output

app = typer.Typer(
    name="polar",
    help="Learn treatment policies from ICU records with POLAR, and judge them. For research, not clinical advice.",
    epilog="Example: polar run --stays 2000 --splits 10 --out runs/first",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they print local variables, which may be patient rows
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"polar {version('polar-sepsis')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command(epilog="Example: polar run data/mimic-iii --out runs/mimic --splits 20 --methods polar,dtr_q")
def run(
    out: o.Out,
    source: Annotated[
        Path | None,
        Argument(metavar="SOURCE", help="A MIMIC folder or a trajectory table. Without one, a synthetic hospital."),
    ] = None,
    splits: o.Splits = None,
    methods: o.Methods = None,
    test_on: o.TestOn = None,
    hold_out: o.HoldOut = None,
    preset: o.Preset = None,
    config: o.Config = None,
    seed: o.Seed = None,
    stays: Annotated[
        int | None, Option(metavar="N", min=1, help="The size of the synthetic hospital. Default: the paper's 16,265.")
    ] = None,
    drop_incomplete: o.DropIncomplete = False,
    early_end: o.EarlyEnd = None,
    eligibility: o.Eligibility = None,
    stages: o.Stages = None,
    antibiotics: o.Antibiotics = None,
    action_edges: o.ActionEdges = None,
    alignment: o.Alignment = None,
    reward: o.Reward = None,
    workers: o.Workers = None,
    duckdb_memory: o.DuckdbMemory = None,
    dask: o.Dask = None,
    verbose: o.Verbose = False,
) -> None:
    """Learn policies and compare each with the clinicians.

    Repeat the command to resume a run that was stopped, or to add splits.
    """
    settings = o.settings_from(locals())
    from flows.cli import commands

    commands.run(source, out, settings, stays=stays, dask=dask, verbose=verbose)


@app.command(epilog="Example: polar extract data/mimic-iii --out runs/mimic --antibiotics names")
def extract(
    source: Annotated[Path, Argument(metavar="MIMIC_DIR", help="A folder of MIMIC-III or MIMIC-IV tables.")],
    out: o.Out,
    preset: o.Preset = None,
    config: o.Config = None,
    eligibility: o.Eligibility = None,
    stages: o.Stages = None,
    antibiotics: o.Antibiotics = None,
    action_edges: o.ActionEdges = None,
    alignment: o.Alignment = None,
    reward: o.Reward = None,
    workers: o.Workers = None,
    duckdb_memory: o.DuckdbMemory = None,
) -> None:
    """Build the sepsis cohort alone, into DIR/cohort."""
    settings = o.settings_from(locals())
    from flows.cli import commands

    commands.extract(source, out, settings)


@app.command(epilog="Example: polar synth --stays 2000 --out data/synthetic")
def synth(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the tables.")],
    stays: Annotated[int, Option(metavar="N", min=1, help="Stays that pass inclusion.")] = 16_265,
    seed: Annotated[int, Option(metavar="N", min=0, help="Seeds every random choice.")] = 0,
    deaths: Annotated[bool, Option("--deaths", help="Patients die and are discharged, for --preset trial.")] = False,
    population: Annotated[str, Option(metavar="NAME", help="first, or second: other patients and habits.")] = "first",
    reversed_effect: Annotated[bool, Option("--reversed-effect", help="Treatments do the opposite.")] = False,
) -> None:
    """Write a synthetic hospital as MIMIC-III tables."""
    from flows.cli.display import show
    from pipeline.io.progress import progress_bar
    from pipeline.synthetic import Hospital, write_hospital

    hospital = Hospital(deaths=deaths, population=cast("Any", population), reversed_effect=reversed_effect)
    with progress_bar() as update:
        write_hospital(out, stays=stays, seed=seed, hospital=hospital, progress=update)
    show(f"Wrote a synthetic hospital with {stays:,} sepsis stays to {out}.")


@app.command(epilog="Example: polar fit runs/mimic/cohort/trajectories.parquet --out runs/fit --c 10")
def fit(
    table: o.Table,
    out: o.Out,
    method: Annotated[str, Option(metavar="NAME", help="Any method of a run, such as boosted_q.")] = "polar",
    c: Annotated[str, Option("--c", metavar="NUMBER|auto", help="Pessimism; auto cross-validates.")] = "auto",
    preset: o.Preset = None,
    config: o.Config = None,
    seed: o.Seed = None,
    drop_incomplete: o.DropIncomplete = False,
    early_end: o.EarlyEnd = None,
    action_edges: o.ActionEdges = None,
    alignment: o.Alignment = None,
    reward: o.Reward = None,
) -> None:
    """Fit one policy on a whole table, into DIR/policy."""
    settings = o.settings_from(locals())
    from pipeline.api.commands import fit_to_folder

    _show(fit_to_folder(table, out, settings=settings, method=method, c=cast("Pessimism", c)))


@app.command(epilog="Example: polar recommend runs/fit/policy patients.csv --out recommendations.csv")
def recommend(
    policy: Annotated[Path, Argument(metavar="POLICY", help="The folder of a saved policy.")],
    table: o.Table,
    out: Annotated[Path, Option(metavar="FILE", help="The file to write: .parquet or .csv.")],
    config: o.Config = None,
    early_end: o.EarlyEnd = None,
    alignment: o.Alignment = None,
) -> None:
    """Give every action's probability for each row of a table.

    A trajectory may stop at any stage, with its last action and its rewards empty.
    """
    settings = o.settings_from(locals())
    from pipeline.api.commands import recommend_to_file

    _show(recommend_to_file(policy, table, out, settings=settings))


@app.command(epilog="Example: polar explain runs/fit/policy patients.csv --out explanations.csv")
def explain(
    policy: Annotated[Path, Argument(metavar="POLICY", help="The folder of a saved policy.")],
    table: o.Table,
    out: Annotated[Path, Option(metavar="FILE", help="The file to write: .parquet or .csv.")],
    config: o.Config = None,
    early_end: o.EarlyEnd = None,
    alignment: o.Alignment = None,
) -> None:
    """Say why the policy prefers its likeliest action to the next, for each row of a table.

    Each feature's contribution to the log-odds of the two describes the policy, not a cause.
    """
    settings = o.settings_from(locals())
    from pipeline.api.commands import explain_to_file

    _show(explain_to_file(policy, table, out, settings=settings))


@app.command(epilog="Example: polar evaluate held-out.csv --policy runs/fit/policy --out runs/evaluation")
def evaluate(
    table: o.Table,
    out: o.Out,
    policy: Annotated[
        list[Path] | None,
        Option(
            metavar="POLICY_OR_FILE",
            help="A saved policy, or probabilities in the form that recommend writes. Repeat it for several.",
        ),
    ] = None,
    reference: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="The policy or rule to compare the others with. Default: all pairs."),
    ] = None,
    report: Annotated[bool, Option(help="Write DIR/report.html too, unless you pass --no-report.")] = True,
    preset: o.Preset = None,
    config: o.Config = None,
    seed: o.Seed = None,
    drop_incomplete: o.DropIncomplete = False,
    early_end: o.EarlyEnd = None,
    action_edges: o.ActionEdges = None,
    alignment: o.Alignment = None,
    reward: o.Reward = None,
    verbose: o.Verbose = False,
) -> None:
    """Judge policies, and the rules of the settings, against the clinicians and against each other."""
    settings = o.settings_from(locals())
    from pipeline.api.commands import evaluate_to_folder

    _show(evaluate_to_folder(table, policy, out, settings=settings, report=report), verbose=verbose)


@app.command(epilog="Example: polar simulate --out runs/simulation --p 0.95 --n 50,200 --reps 10 --methods polar")
def simulate(
    out: o.Out,
    p: Annotated[
        list[str] | None,
        Option("--p", metavar="A,B", help="How often the behaviour policy acts best. Default: 0.95,0.75,0.55."),
    ] = None,
    n: Annotated[
        list[str] | None,
        Option("--n", metavar="A,B", help="Trajectories to learn from. Default: 50,200,1000,5000,20000."),
    ] = None,
    c: Annotated[
        list[str] | None, Option("--c", metavar="A,B", help="POLAR's pessimism. Default: 0,5,10,50,100.")
    ] = None,
    reps: Annotated[int | None, Option(metavar="N", help="Repetitions of each cell. Default: 100.")] = None,
    methods: o.Methods = None,
    dynamics: Annotated[
        str | None, Option(metavar="linear|gp", help="POLAR's transition model. Default: linear.")
    ] = None,
    behaviour: Annotated[
        str | None,
        Option(metavar="one-draw|exact", help="How the behaviour policy finds the best action. Default: one-draw."),
    ] = None,
    reward: Annotated[
        str | None,
        Option(metavar="figures|printed", help="Which of the paper's rewards. Default: figures."),
    ] = None,
    iterations: Annotated[int | None, Option(metavar="N", help="POLAR's iterations. Default: 20.")] = None,
    seed: o.Seed = None,
    workers: o.Workers = None,
    dask: o.Dask = None,
) -> None:
    """Run the paper's simulation study."""
    from pipeline.simulation.settings import simulation_settings

    settings = simulation_settings(
        p=o.listed(p),
        n=o.listed(n),
        c=o.listed(c),
        reps=reps,
        methods=o.listed(methods),
        dynamics=dynamics,
        behaviour=behaviour,
        reward=reward,
        iterations=iterations,
        seed=seed,
    )
    from flows.cli import commands

    commands.simulate(out, settings, workers=workers, dask=dask)


@app.command(epilog="Example: polar report runs/mimic")
def report(folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a finished run.")]) -> None:
    """Rebuild a run's report from its parquet files."""
    from flows.cli.display import show
    from pipeline.report.publishing import rebuild_report

    show(f"Wrote {rebuild_report(folder)}")


@app.command(epilog='Example: polar serve data/mimic-iii --out runs/weekly --cron "0 2 * * 1" --timezone Europe/London')
def serve(
    source: Annotated[Path, Argument(metavar="SOURCE", help="A MIMIC folder or a trajectory table.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder of all runs.")],
    cron: Annotated[str, Option(metavar="SCHEDULE", help="When to run: minute, hour, day, month, weekday.")],
    timezone: Annotated[str, Option(metavar="ZONE", help="The schedule's time zone.")] = "UTC",
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="The deployment's name. Default: the name of DIR.")
    ] = None,
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="The port of our own Prefect server.")] = 4200,
    splits: o.Splits = None,
    methods: o.Methods = None,
    test_on: o.TestOn = None,
    hold_out: o.HoldOut = None,
    preset: o.Preset = None,
    config: o.Config = None,
    seed: o.Seed = None,
    drop_incomplete: o.DropIncomplete = False,
    early_end: o.EarlyEnd = None,
    eligibility: o.Eligibility = None,
    stages: o.Stages = None,
    antibiotics: o.Antibiotics = None,
    action_edges: o.ActionEdges = None,
    alignment: o.Alignment = None,
    reward: o.Reward = None,
    workers: o.Workers = None,
    duckdb_memory: o.DuckdbMemory = None,
    dask: o.Dask = None,
) -> None:
    """Run the main job on a schedule.

    Each run gets a folder under DIR/runs, and DIR/latest points to the newest finished one. Uses the Prefect server in
    PREFECT_API_URL, or else starts one on loopback.
    """
    settings = o.settings_from(locals())
    from flows.cli import commands

    if settings.test_on:  # each run starts in a folder of Prefect's choosing
        settings = settings.model_copy(update={"test_on": str(Path(settings.test_on).absolute())})
    commands.serve(source, out, settings, cron=cron, timezone=timezone, name=name, port=port, dask=dask)


def _show(output: "Output", *, verbose: bool = False) -> None:
    from flows.cli.display import FILE_MEANINGS, show_files, show_notes, show_results

    if output.tables:
        from pipeline.runs.study import records
        from pipeline.study import brief, headline

        table, conclusions = (headline if verbose else brief)(output.tables)
        show_results(records(table), conclusions)
    show_notes(output.notes, output.warnings)
    show_files(
        {path: FILE_MEANINGS.get(path.name, name) if path.stem == name else name for name, path in output.files.items()}
    )


def _exit(status: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)


def main() -> None:
    """Exits with 0 on success, 2 on bad input, 130 when stopped, and 1 on any other failure."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack the letters of a user's names
    try:
        app()
    except InputError as error:
        _exit(2, f"Error: {error}")
    except (RunError, OSError) as error:
        _exit(1, f"Error: {error}")
    except SystemExit as stop:
        if stop.code == 130:  # Typer's answer to Ctrl-C
            _exit(130, f"Stopped. {RESUME}")
        raise
