import subprocess
import sys

import pytest


class Process:
    """A running `dyadkey broker` or `dyadkey record`, once it has said that it is ready."""

    def __init__(self, arguments, options):
        command = [sys.executable, "-c", "from dyadkey.cli import main; main()"]
        self.popen = subprocess.Popen(
            command + [str(argument) for argument in arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self.ready = self.popen.stdout.readline().strip()
        self.address = self.ready.removeprefix("listening on ")
        self.url = f"mqtt://{self.address}"

    def wait(self):
        self.output, self.errors = self.popen.communicate(timeout=30)
        assert "Traceback" not in self.errors, self.errors
        return self.popen.returncode

    def stop(self):
        self.popen.terminate()
        return self.wait()


@pytest.fixture
def launch():
    started = []

    def start(*arguments, **options):
        started.append(Process(arguments, options))
        return started[-1]

    yield start
    for process in started:
        if process.popen.returncode is None:
            process.popen.kill()
            process.popen.communicate()
