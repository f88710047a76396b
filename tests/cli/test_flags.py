import shlex
import subprocess
import sys

import typer
from typer.testing import CliRunner

from dyadkey.cli.flags import SampleFlags, as_flags, sample_flags
from dyadkey.samples.options import ReadOptions


def parse(line):
    app, seen = typer.Typer(), []

    @app.command()
    @sample_flags("alice", "bob")
    def command(verbose: bool = False, *, reading: SampleFlags) -> None:
        seen.append(reading)

    CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    return seen[0] if seen else None


def test_a_side_overrides_single_flags_and_adds_to_repeated_ones():
    reading = parse("--column a --bob-column b --where x=0 --alice-where 1=3 --bob-iq")
    assert reading.options("alice") == ReadOptions(column="a", where=("x=0", "1=3"))
    assert reading.options("bob") == ReadOptions(column="b", where=("x=0",), iq=True)


def test_flags_that_were_not_given_leave_the_settings_alone():
    assert parse("--missing 0 --transpose").settings() == {"missing": "0", "transpose": True}


def test_an_unknown_format_is_refused():
    assert parse("--format docx") is None


def test_printed_flags_give_the_same_options():
    options = ReadOptions(
        "text", "mag*", "GW's id", "int8", ("1=a b", "2=$x"), "-1", True, True, "b", ("c", "d")
    )
    assert parse(as_flags(options)).options("alice") == options
    assert as_flags(ReadOptions()) == ""


def test_the_command_line_starts_without_numpy():
    code = "import sys, dyadkey.cli; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"
