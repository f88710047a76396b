"""Mutation testing, with mutmut, of the code whose faults would release too much key.

    python -m benchmarks.mutation [spending] [accounting] [--workers N]

mutmut names a module by its path, so it works on a copy in the installed layout. Every mutant that
survives must be listed, with its reason, in `surviving_mutants.toml`.
"""

import argparse
import ast
import fnmatch
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
WORK = ROOT / "build/mutation"


class Group(NamedTuple):
    files: list[str]
    tests: list[str]
    methods: dict[str, str]
    """The only methods to mutate in some of the files."""
    pytest_options: str = ""
    with_properties: bool = False
    timeout_multiplier: int = 15


GROUPS = {
    "spending": Group(
        files=[
            "service/intake/buffer.py",
            "service/intake/feed.py",
            "service/intake/recognition.py",
            "service/intake/screening.py",
            "service/intake/spans.py",
            "service/pool/recordings.py",
        ],
        tests=[
            "service/intake/test_buffer.py",
            "service/intake/test_feed.py",
            "service/intake/test_recognition.py",
            "service/intake/test_recordings.py",
            "service/intake/test_screening.py",
            "service/intake/test_spans.py",
        ],
        methods={
            "service/intake/feed.py": "cut store pass_over leave_file skip_to _set_aside _admit",
            "service/intake/screening.py": "screen _used own_symbols",
        },
        # pytest starts once for each mutant, and would take longer over that than over the tests.
        pytest_options="--noconftest --disable-plugin-autoload --assert=plain --tb=no "
        "-p no:cacheprovider -p no:unraisableexception -p no:threadexception",
        timeout_multiplier=5,
        with_properties=True,
    ),
    "accounting": Group(
        files=[
            "protocol/accounting.py",
            "protocol/amplification.py",
            "protocol/commit.py",
            "protocol/hybrid.py",
            "alice/reconciliation.py",
            "service/agreement/commits.py",
        ],
        tests=[
            "protocol/test_accounting.py",
            "protocol/test_commit.py",
            "protocol/test_steps.py",
            "protocol/test_transcripts.py",
            "service/agreement/test_commits.py",
            "service/agreement/test_secrecy.py",
            "service/test_released.py",
        ],
        methods={},
    ),
}
_SETTINGS = """
[tool.mutmut]
source_paths = ["dyadkey"]
only_mutate = {files}
pytest_add_cli_args_test_selection = {tests}
pytest_add_cli_args = {options}
timeout_multiplier = {multiplier}

[tool.pytest.ini_options]
pythonpath = ["."]
addopts = "--import-mode=importlib"
"""


def lay_out(group: Group, work: Path) -> None:
    shutil.rmtree(work, ignore_errors=True)
    for name in ("dyadkey", "protocol", "alice", "bob", "tests"):
        place = work if name in ("dyadkey", "tests") else work / "dyadkey"
        shutil.copytree(ROOT / name, place / name, ignore=shutil.ignore_patterns("__pycache__"))
    if group.with_properties:
        for name in group.files:
            path = work / "dyadkey" / name
            path.write_text(with_plain_properties(path.read_text()))
    settings = _SETTINGS.format(
        files=json.dumps([f"dyadkey/{name}" for name in group.files]),
        tests=json.dumps([f"tests/{name}" for name in group.tests]),
        options=json.dumps(group.pytest_options.split()),
        multiplier=group.timeout_multiplier,
    )
    (work / "pyproject.toml").write_text(settings)


def with_plain_properties(source: str) -> str:
    """Return the source with `x = property(x)` for `@property`, whose body mutmut would skip."""
    lines = source.splitlines(keepends=True)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef) and len(node.decorator_list) == 1:
            decorator = node.decorator_list[0]
            if (kind := ast.unparse(decorator)) in ("property", "cached_property"):
                indent = " " * node.col_offset
                lines[decorator.lineno - 1] = ""
                lines[node.end_lineno - 1] += f"{indent}{node.name} = {kind}({node.name})\n"
    return "".join(lines)


def patterns_of(group: Group) -> list[str]:
    """Return patterns for the names that mutmut gives to a group's mutants."""
    patterns = []
    for name in group.files:
        module = "dyadkey." + name.removesuffix(".py").replace("/", ".")
        if name in group.methods:
            patterns += [f"{module}.*ǁ{each}__mutmut_*" for each in group.methods[name].split()]
        else:
            patterns.append(f"{module}.*")
    return patterns


def mutmut(work: Path, *arguments: str) -> str:
    environment = {**os.environ, "PYTHONPATH": "", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "mutmut", *arguments]
    done = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"mutmut {arguments[0]} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout


def change_of(work: Path, mutant: str) -> str:
    """Return the mutant's function, and the lines that it puts in or takes out."""
    path = mutant.rpartition(".")[0].replace(".", "/") + ".py"
    with chdir(work):  # mutmut reads its settings there, and `mutmut show` is slow to start
        from mutmut.mutation.diff_apply import get_diff_for_mutant

        lines = get_diff_for_mutant(mutant, path=path).splitlines()
    added, removed = ([s for s in lines if s[:1] == sign != s[1:2]] for sign in "+-")
    function = mutant.rpartition("__mutmut")[0].replace("ǁ", ".").rpartition(".")[2]
    return f"{function.removeprefix('x_')}: {' '.join(' '.join(added or removed).split())}"


def report(name: str) -> bool:
    """Print a group's score, and return whether all its survivors are explained."""
    work = WORK / name
    lines = mutmut(work, "results", "--all", "1").splitlines()
    found, results = dict(line.strip().split(": ") for line in lines), {}
    for pattern in patterns_of(GROUPS[name]):
        if not (mutants := fnmatch.filter(found, pattern)):
            sys.exit(f"no mutant matches {pattern}")
        results |= {mutant: found[mutant] for mutant in mutants}
    survivors = [each for each, result in results.items() if result not in ("killed", "timeout")]
    listed = tomllib.loads((ROOT / "benchmarks/surviving_mutants.toml").read_text())[name]
    patterns = [re.compile(change) for entry in listed for change in entry["changes"]]
    changes = [change_of(work, mutant) for mutant in survivors]
    unexplained = [each for each in changes if not any(p.search(each) for p in patterns)]
    killed = len(results) - len(survivors)
    print(f"{name}: {killed} of {len(results)} mutants killed ({killed / len(results):.1%})")
    print(f"{len(survivors) - len(unexplained)} survivors are explained", *unexplained, sep="\n")
    return not unexplained


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mutation")
    parser.add_argument("groups", nargs="*", help=f"{' or '.join(GROUPS)}; by default, both")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.groups if name not in GROUPS]:
        parser.error(f"there is no group {unknown[0]}: choose {' or '.join(GROUPS)}")
    explained = []
    for name in arguments.groups or GROUPS:
        print(f"mutating {name}, which takes several minutes", flush=True)
        group, work = GROUPS[name], WORK / name
        lay_out(group, work)
        mutmut(work, "run", "--max-children", str(arguments.workers), *patterns_of(group))
        explained.append(report(name))
    sys.exit(not all(explained))


if __name__ == "__main__":
    main()
