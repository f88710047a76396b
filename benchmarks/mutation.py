"""Mutation testing of the accounting, privacy amplification and the commit, with mutmut.

mutmut names a module by its path, so it works on a copy in the installed layout. Every mutant that
survives must be listed, with its reason, in `surviving_mutants.toml`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
WORK = ROOT / "build/mutation"
MUTATED = [
    "protocol/accounting.py",
    "protocol/amplification.py",
    "protocol/commit.py",
    "protocol/hybrid.py",
    "alice/reconciliation.py",
    "service/agreement/commits.py",
]
TESTS = [
    "protocol/test_accounting.py",
    "protocol/test_commit.py",
    "protocol/test_steps.py",
    "protocol/test_transcripts.py",
    "service/agreement/test_commits.py",
    "service/agreement/test_secrecy.py",
    "service/test_released.py",
]
_SETTINGS = f"""
[tool.mutmut]
source_paths = ["dyadkey"]
only_mutate = {json.dumps([f"dyadkey/{name}" for name in MUTATED])}
pytest_add_cli_args_test_selection = {json.dumps([f"tests/{name}" for name in TESTS])}

[tool.pytest.ini_options]
pythonpath = ["."]
addopts = "--import-mode=importlib"
"""


def lay_out() -> None:
    shutil.rmtree(WORK, ignore_errors=True)
    for name in ("dyadkey", "protocol", "alice", "bob", "tests"):
        place = WORK if name in ("dyadkey", "tests") else WORK / "dyadkey"
        shutil.copytree(ROOT / name, place / name, ignore=shutil.ignore_patterns("__pycache__"))
    (WORK / "pyproject.toml").write_text(_SETTINGS)


def mutmut(*arguments: str) -> str:
    environment = {**os.environ, "PYTHONPATH": "", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "mutmut", *arguments]
    done = subprocess.run(command, cwd=WORK, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"mutmut {arguments[0]} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout


def change_of(mutant: str) -> str:
    """The function, and the lines that the mutant puts into it or takes out."""
    lines = mutmut("show", mutant).splitlines()
    added, removed = ([s for s in lines if s[:1] == sign != s[1:2]] for sign in "+-")
    function = mutant.rpartition("__mutmut")[0].replace("ǁ", ".").rpartition(".")[2]
    return f"{function.removeprefix('x_')}: {' '.join(' '.join(added or removed).split())}"


def main() -> None:
    lay_out()
    print("mutating, which takes several minutes", flush=True)
    mutmut("run", *sys.argv[1:])
    results = dict(
        line.strip().split(": ") for line in mutmut("results", "--all", "1").splitlines()
    )
    survivors = [name for name, result in results.items() if result not in ("killed", "timeout")]
    listed = tomllib.loads((ROOT / "benchmarks/surviving_mutants.toml").read_text())
    patterns = [re.compile(change) for group in listed["group"] for change in group["changes"]]
    unexplained = [
        change
        for change in map(change_of, survivors)
        if not any(pattern.search(change) for pattern in patterns)
    ]
    killed = len(results) - len(survivors)
    print(f"{killed} of {len(results)} mutants killed ({killed / len(results):.1%})")
    print(f"{len(survivors) - len(unexplained)} survivors are explained", *unexplained, sep="\n")
    sys.exit(bool(unexplained))


if __name__ == "__main__":
    main()
