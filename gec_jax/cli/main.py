"""The `gec` command: one subcommand for each function of the Python API, with a flag for each setting."""

import errno
import json
import logging
import sys
import threading
from collections.abc import Callable
from typing import Any

import click

import gec_jax
from gec_jax import api
from gec_jax.cli.hosts import join, membership
from gec_jax.cli.process import EXIT_INTERRUPTED, configure_jax, prompt_interrupts
from gec_jax.cli.terminal import Terminal, discard
from gec_jax.core.errors import InputError, flag
from gec_jax.settings.base import Setting, Settings, Values, declared
from gec_jax.settings.kinds import Output, Switch
from gec_jax.settings.nodes import RandomNodes, Sites, Tiering, Tiers
from gec_jax.settings.policy import Refitting, Timing
from gec_jax.settings.running import Bundling, Sampling
from gec_jax.settings.scenario import FileReading, Items, Radio, Requesters
from gec_jax.studies.compare_result import PolicySize
from gec_jax.studies.results import Result

_EXIT_INPUT = 2
# The rows of a comparison are printed as they finish, so its columns cannot be fitted to them.
_COLUMN_WIDTHS = {
    "policy": 13,
    "slots": 15,
    "over periods": 14,
    "mean items": 15,
    "mean stored": 18,
    "capped": 6,
    "coordination": 15,
}
_USUAL_WIDTH = 17
_REQUIRES_OUT = ("tune", "place")
_OUT_OR_ALTERNATIVE = declared("out", "start", "site_table", "user_table")
_SECTIONS = {
    "Random nodes": RandomNodes.table,
    "Real sites": Sites.table,
    "Nodes that differ": Tiering.table,
    "Coverage": Radio.table,
    "Demand": Items.table | Requesters.table,
    "Requests in time": Timing.table | Refitting.table,
    "Files": FileReading.table,
    "Effort": Bundling.table | Sampling.table,
}
_COMMANDS: dict[str, tuple[Callable[..., Result], type[Settings]]] = {
    function.__name__: (function, vars(function)["settings"])
    for function in (
        api.compare,
        api.simulate,
        api.tune,
        api.place,
        api.plan,
        api.replay,
        api.stats,
        api.sweep,
        api.paper,
        api.example,
    )
}
_EXAMPLES = {
    "compare": "gec compare --hit 0.7 --policies independent,hec,gec --plot sizes.png",
    "simulate": "gec simulate --policy gec --mark-mean 1.2",
    "tune": "gec tune --hit 0.7 --objective mean --out tuned.json",
    "place": "gec place --sites sites.csv --range 0.15 --policy best-response --capacity 20 --out placement.csv",
    "plan": "gec plan --sites sites.csv --range 0.15 --total 6250 --site-table sizes.csv --report plan.html",
    "replay": "gec replay --policy multi-lru-one --capacity 31 --plot replay.png",
    "stats": "gec stats --sites sites.csv --plot pattern.png",
    "sweep": "gec sweep study.toml --out study  # Flags replace the study's own settings.",
    "paper": "gec paper --out figures",
    "example": "gec example town",
}
_ARGUMENTS = {"study": "STUDY.toml", "folder": "DIR"}
# What `--help` shows of each command, in this order. `--help-all` has the rest.
_FILES = "sites range users trace location popularity bytes_column"
_RANDOM = "density side items zipf"
_MOST_USED = {
    "compare": f"hit policies serve {_FILES} weigh {_RANDOM} plot report save_rules precision seed",
    "simulate": f"policy capacity mark_mean radius params cut_to {_FILES} {_RANDOM} realizations precision seed",
    "tune": f"policy hit capacity objective out steps {_FILES} {_RANDOM} plot seed",
    "place": f"policy capacity params {_FILES} weigh size_column start changes out site_table user_table plot",
    "plan": f"total hit policy serve {_FILES} weigh step max_size max_sites max_load candidates add site_table report",
    "replay": f"policy capacity capacities evict warmup refit {_FILES} size_column {_RANDOM} site_table plot",
    "stats": "sites window r envelopes nodes density side policy capacity item realizations plot seed",
    "sweep": "out part plot realizations precision seed",
    "paper": "out realizations precision seed truncation",
    "example": "seed",
}


class _SectionedCommand(click.Command):
    """Lists the flags that most people need. On request it adds a command's others, and shared ones under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        # The last three are --json and the two kinds of help.
        most_used = _MOST_USED[str(self.name)].split() + [str(each.name) for each in self.get_params(ctx)[-3:]]
        tables = {"Most used": most_used, "More options": (), **_SECTIONS}
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in tables}
        place = {name: number for number, name in enumerate(most_used)}
        for parameter in sorted(self.get_params(ctx), key=lambda each: place.get(str(each.name), len(place))):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                title = next((title for title, names in tables.items() if parameter.name in names), "More options")
                sections[title].append(record)
        for title in sections if ctx.meta.get("help_all") else ["Most used"]:
            if sections[title]:
                with formatter.section(title):
                    formatter.write_dl(sections[title])


def _show_all_help(context: click.Context, option: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        context.meta["help_all"] = True
        click.echo(context.get_help())
        context.exit()


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().main(*args, **kwargs)
        except OSError as error:  # Click prints help by itself, and handles only a closed pipe.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            discard(sys.stdout)
            Terminal().note(f"Error: cannot write: {error.strerror}.")
            sys.exit(_EXIT_INPUT)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(gec_jax.__version__, prog_name="gec")
def main() -> None:
    """How large must each wireless cache be to reach a hit rate? Start with `gec compare`."""


def _parameter(name: str, setting: Setting) -> click.Parameter:
    """Values stay text here. The API checks them, so that both ways in give the same messages."""
    if name in _ARGUMENTS:
        return click.Argument([name], metavar=_ARGUMENTS[name])
    if isinstance(setting.kind, Switch):
        return click.Option([flag(name)], is_flag=True, help=setting.describe())
    if isinstance(setting.kind, Tiers):
        return click.Option(
            [flag(name)],
            metavar=setting.kind.metavar,
            help=setting.describe(),
            multiple=True,
            callback=lambda context, option, given: given or None,
        )
    return click.Option([flag(name)], metavar=setting.kind.metavar, help=setting.describe())


class _Run:
    """One command, from its settings to its exit status. Its files are written before its result is printed."""

    def __init__(self, command: str, as_json: bool, settings: Values) -> None:
        self._command = command
        self._as_json = as_json
        self._settings = settings
        self._function, self._group = _COMMANDS[command]
        self._terminal = Terminal()
        self._finished_rows: list[PolicySize] = []
        outputs = (name for name, setting in self._group.table.items() if isinstance(setting.kind, Output))
        self._streams_rows = not as_json and not any(map(settings.get, outputs))
        self._reporting = threading.Lock()
        self._is_reported = False

    def status(self) -> int:
        configure_jax()
        InputError.shows_flags = True
        # The first Ctrl-C only ends the descent of `tune`, which then scores and saves its best parameters.
        with prompt_interrupts(self._report_interruption, presses=2 if self._command == "tune" else 1):
            try:
                status = self._compute_and_show()
            except InputError as error:
                self._terminal.note(f"Error: {error}")
                return _EXIT_INPUT
            except KeyboardInterrupt:
                self._report_interruption()
                return EXIT_INTERRUPTED
        if (failure := self._terminal.output_error) is not None:
            self._terminal.note(f"Error: cannot write to standard output: {failure.strerror}. Any files were written.")
            return _EXIT_INPUT
        return status

    def _compute_and_show(self) -> int:
        settings = self._settings
        if self._command in _REQUIRES_OUT and not any(map(settings.get, _OUT_OR_ALTERNATIVE)):
            raise InputError(f"{self._command} needs --out. {self._group.table['out'].help}")
        member = membership()
        if member is not None and member.number > 0:
            # Only the first process prints. An error may be this one's alone, so that is still shown.
            logging.getLogger("gec_jax").addHandler(logging.NullHandler())
            join(member, self._group(**settings))
            return self._function(**settings).exit_status
        hooks = {"on_row": self._show_row} if "on_row" in self._group.table else {}
        with self._terminal.running() as progress:
            if member is not None:
                join(member, self._group(**settings))
            result = self._function(**settings, **hooks, progress=progress)
        if self._as_json:
            self._terminal.print_line(json.dumps(result.to_dict(), allow_nan=False))
        else:
            self._terminal.show(result)
            if "device" in result.to_dict():
                self._terminal.note(f"Device: {result.device}.")
        return result.exit_status

    def _show_row(self, row: PolicySize) -> None:
        self._finished_rows.append(row)
        if self._streams_rows:
            self._print_row(row)
        else:
            self._terminal.note(f"{row.policy}: {row.size()}{' slots' * (row.unit == 'items')}")

    def _print_row(self, row: PolicySize) -> None:
        header = row.header()
        self._terminal.stream_row(header, [_COLUMN_WIDTHS.get(title, _USUAL_WIDTH) for title in header], row.cells())

    def _report_interruption(self) -> None:
        """Print the rows that are finished. Two threads may call this, and only the first does so."""
        with self._reporting:
            if self._is_reported:
                return
            self._is_reported = True
            self._terminal.show_bar(False)
            self._terminal.note("Interrupted.")
            if self._as_json and self._finished_rows:
                rows = [row.to_dict() for row in self._finished_rows]
                self._terminal.print_line(json.dumps({"interrupted": True, "policies": rows}))
            elif not self._streams_rows:
                for row in self._finished_rows:
                    self._print_row(row)


def _command(name: str) -> click.Command:
    function, group = _COMMANDS[name]
    parameters = [_parameter(*entry) for entry in group.table.items() if entry[1].kind.metavar is not None]
    as_json = click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object in place of the table.")
    help_all = click.Option(
        ["--help-all"],
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=_show_all_help,
        help="Show every flag.",
    )
    summary = str(function.__doc__).split("\n")[0]
    return _SectionedCommand(
        name,
        callback=lambda as_json, **settings: sys.exit(_Run(name, as_json, settings).status()),
        params=[*parameters, as_json, help_all],
        help=f"{summary}\n\n\b\nExample: {_EXAMPLES[name]}",
        short_help=summary,
    )


for _name in _COMMANDS:
    main.add_command(_command(_name))
