"""A live source of noisy bits, which appends a few at a time to both sides' files."""

from asyncio import sleep

from tests.support.plans import noisy_bits, write_bits
from tests.support.simulation import Simulation

PIECE = 512


class Trickle:
    def __init__(self, folder, plan, samples, seed=1, **pairing):
        self.simulation = Simulation(folder, plan, seed, **pairing)
        self._folder, self._bits = folder, noisy_bits(samples, 0.02, seed)
        self.files = write_bits(folder, "live", [side[:0] for side in self._bits])
        self.written = 0
        self.first_key_after = None

    def serve(self, script, **settings):
        self.simulation.serve(*self.files, script, **settings)

    async def write(self, samples, pause=1.0, take_every=None):
        """Append samples, and return how often Alice's application got no key after the first.

        With `take_every`, it asks for a key once in so many samples.
        """
        simulation, stop, refused = self.simulation, self.written + samples, 0
        for start in range(self.written, stop, PIECE):
            self.written = min(start + PIECE, stop)
            piece = [side[start : self.written] for side in self._bits]
            write_bits(self._folder, "live", piece, "ab")
            await sleep(pause)
            if not self.first_key_after and simulation.agreed():
                self.first_key_after = self.written
            if self.first_key_after and take_every and not self.written % take_every:
                if simulation.status("alice").keys_available:
                    simulation.take("alice", 1)
                else:
                    refused += 1
        return refused

    def stretches(self):
        """Return the number of samples that were discussed in each stretch."""
        bodies = [p.body for p in self.simulation.packets("screened") if p.sender == "bob"]
        return [body.blocks * self.simulation.plan.block for body in bodies]
