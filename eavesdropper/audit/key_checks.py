"""The checks that need the keys themselves."""

from functools import partial

from eavesdropper.audit.findings import Findings
from eavesdropper.keys.file import KeySet
from eavesdropper.keys.guess import Guesser
from eavesdropper.keys.search import KeySearch
from eavesdropper.keys.uniformity import uniformity_tests
from eavesdropper.report.model import Keys
from eavesdropper.statistics import chance


class KeyChecks:
    def __init__(self, keys: KeySet, findings: Findings) -> None:
        self._keys, self._findings = keys, findings
        self.search = KeySearch(keys, partial(findings.fail, "leaks"))
        self.guesser = Guesser(keys)

    def check_released(self, released: int, key_bits: int) -> None:
        """A key's ID shows its number in the stream."""
        keys = self._keys
        if keys.bits != key_bits:
            problem = f"the keys have {keys.bits} bits, and the pair in the log makes {key_bits}"
            self._findings.fail("ledger", problem)
        elif beyond := int((keys.numbers() >= released).sum()):
            self._findings.fail(
                "ledger",
                f"more keys were handed out than the ledger allows: {beyond:,} lie beyond the "
                f"{released:,} that the log accounts for, such as {keys.ids[-1]}",
            )

    def finish(self) -> Keys:
        keys, findings = self._keys, self._findings
        self.search.flush()
        findings.ran("leaks", f"{len(keys.ids):,} keys sought as raw bytes, hex and base64")

        tests = uniformity_tests(keys)
        findings.ran("keys", f"{len(tests)} tests on {len(keys.ids):,} keys of {keys.bits} bits")
        for identifier in keys.disputed:
            findings.fail("keys", f"two different keys are listed under the ID {identifier}")
        for test in tests:
            if not test.passed:
                problem = f"the keys are not uniform. {test.name.title()}: {test.result}"
                findings.fail("keys", f"{problem} ({chance(test.p_value)})")

        guess = self.guesser.test()
        findings.ran("guess", guess.result)
        if not guess.passed:
            findings.fail("guess", f"Eve can predict key bits ({chance(guess.p_value)})")
        return Keys(count=len(keys.ids), bits=keys.bits, tests=[*tests, guess])
